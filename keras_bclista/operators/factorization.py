"""The tables of the factored engine.

Echoes that arrive within a short window span few dimensions, so a small filter bank reduces
each window of an A-scan to a few coefficients. Points whose echoes share a window in each of
several neighbouring slices form a tile, and one dense matrix maps those windows' coefficients
to the tile. The same matrix serves every element pair of the slices, as the paper's kernels do.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_bclista.physics import rays, scattering
from keras_bclista.physics.setup import Setup

_TOLERANCE, _COARSE_TOLERANCE = 4e-5, 3e-2  # relative L2 error of an echo rebuilt from the bank
_HOP_PERIODS = 0.6  # from one window to the next
_SPREAD_PERIODS = 0.75  # how far apart the echoes of one tile may arrive
_CHANNEL_WEIGHTS = (1.0, 0.9)
_TILE_POINTS = 64
_SLICES_PER_GROUP = 8
_TABLE_STEPS_PER_PERIOD = 1024


@dataclass(frozen=True)
class FilterBank:
    """An orthonormal basis of the echoes centred `margin` to `margin + hop + spread` into a window.

    All lengths are in samples.
    """

    filters: np.ndarray  # (rank, window length)
    hop: int
    spread: int
    margin: int
    table: np.ndarray  # (arrival, channel, rank): the coefficients at evenly spaced arrivals
    coarse: bool = False

    @classmethod
    def design(cls, setup: Setup, coarse: bool = False) -> "FilterBank":
        tolerance = _COARSE_TOLERANCE if coarse else _TOLERANCE
        pulse, rate = setup.pulse, setup.sampling.rate
        period = rate / pulse.frequency
        hop, spread = round(_HOP_PERIODS * period), round(_SPREAD_PERIODS * period)
        margin = math.ceil(pulse.half_duration(tolerance / 2) * rate)
        samples = np.arange(hop + spread + 2 * margin + 1)
        steps = math.ceil((hop + spread) / period * _TABLE_STEPS_PER_PERIOD)
        arrivals = margin + np.linspace(0, hop + spread, steps + 1)
        atoms = pulse.waveform((samples - arrivals[:, None]) / rate, setup.channels).swapaxes(1, 2)
        # Learned banks are stored, so the basis must not depend on rounding. Equal channels would
        # give pairs of equal singular values, within which it is free to turn; signs are free too.
        weighted = atoms[::8] * np.array(_CHANNEL_WEIGHTS[: setup.channels])[:, None]
        _, values, basis = np.linalg.svd(weighted.reshape(-1, len(samples)), full_matrices=False)
        left_out = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1] / np.sum(values**2))
        filters = basis[left_out > tolerance]
        filters = filters * np.sign(filters @ np.exp(np.sin(samples**2.0)))[:, None]
        return cls(filters, hop, spread, margin, (atoms @ filters.T).astype(np.float32), coarse)

    @property
    def rank(self) -> int:
        return len(self.filters)

    @property
    def windows_per_block(self) -> int:
        """Enough windows that all which start in one block of samples end in the next."""
        return math.ceil(self.filters.shape[1] / self.hop) - 1

    def toeplitz_index(self) -> np.ndarray:
        """(window and filter, sample of two blocks): where each tap sits in the flat bank.

        Entries outside a window point one past the end, at a zero.
        """
        count, length = self.windows_per_block, self.filters.shape[1]
        tap = np.arange(2 * count * self.hop) - self.hop * np.arange(count)[:, None, None]
        index = tap + length * np.arange(self.rank)[:, None]
        index = np.where((tap >= 0) & (tap < length), index, self.filters.size)
        return index.reshape(count * self.rank, -1)

    def terms(self, arrival: np.ndarray, amplitude: np.ndarray) -> "Terms":
        """Of echoes that arrive `arrival` samples past the margin."""
        position = arrival * ((len(self.table) - 1) / (self.hop + self.spread))
        rows = np.clip(position + 0.5 * self.coarse, 0, len(self.table) - 1).astype(np.int16)
        tables = [self.table]
        factors = [amplitude]
        if not self.coarse:
            tables.append(np.diff(self.table, axis=0, append=self.table[-1:]))
            factors.append(amplitude * (position - rows))
        if np.iscomplexobj(amplitude):
            tables += [np.stack([-each[:, 1], each[:, 0]], axis=1) for each in tables]
            factors += [each.imag for each in factors]
        return Terms(np.array(tables), rows, np.real(factors).astype(np.float32))


class Terms(NamedTuple):
    """Echoes' (..., channel, rank) coefficients are the sum of `factors` times `tables[rows]`."""

    tables: np.ndarray  # (term, arrival, channel, rank)
    rows: np.ndarray  # (...)
    factors: np.ndarray  # (term, ...)


@dataclass(frozen=True)
class GroupTables:
    """One group of slices. A point is a (distance from the pair's midpoint, depth)."""

    first_sample: int
    num_blocks: int
    transmitters: np.ndarray  # (slice, midpoint)
    receivers: np.ndarray  # (slice, midpoint)
    recorded: np.ndarray  # (slice, midpoint): whether such a pair exists and is in the fit
    terms: Terms  # of each (tile, slot, slice); the last tile is zero
    windows: np.ndarray  # (tile, slice)
    points: np.ndarray  # (tile, slot): the point in each slot
    slots: np.ndarray  # (point,): the slot of each point, or an empty one


def slice_groups(num_elements: int) -> list[np.ndarray]:
    """Runs of neighbouring slices that are all even or all odd, and so share their midpoints."""
    size = max(_SLICES_PER_GROUP, num_elements // 16)
    slices = np.arange(num_elements)
    runs = [slices[start : start + 2 * size] for start in range(0, num_elements, 2 * size)]
    return [run[parity::2] for run in runs for parity in (0, 1) if len(run) > parity]


def midpoint_distances(setup: Setup, parity: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances along x between the pixels and the midpoints of the even or the odd slices;
    and (midpoint, x), which of them lies between the two."""
    probe = setup.probe
    midpoints = probe.element_x[: probe.num_elements - parity] + parity * probe.pitch / 2
    return rays.distinct_distances(setup.grid.x - midpoints[:, None], setup.grid.x_step)


def group_tables(setup: Setup, bank: FilterBank, slices: np.ndarray) -> GroupTables:
    probe, grid = setup.probe, setup.grid
    num_midpoints = probe.num_elements - slices[0]
    transmitters = np.arange(num_midpoints) - (slices[:, None] - slices[0]) // 2
    receivers = transmitters + slices[:, None]
    exists = (transmitters >= 0) & (receivers < probe.num_elements)
    transmitters, receivers = transmitters * exists, receivers * exists

    first, parity = divmod(slices[0], 2)
    distances, index = midpoint_distances(setup, parity)
    used = np.unique(index[first : first + num_midpoints])
    lateral, half_offset = distances[used, None], slices * probe.pitch / 2
    # Many (distance, slice) share a leg, whose ray is traced once.
    legs, leg_index = rays.distinct_distances(
        np.stack([lateral + half_offset, lateral - half_offset]), grid.x_step
    )
    flight, gain = rays.one_way(setup, legs[:, None], grid.z)
    out, back = leg_index
    flight, gain = (
        (flight + rays.time_offset(setup) / 2) * setup.sampling.rate,
        gain.astype(np.float32),
    )
    arrival = (flight[out] + flight[back]).swapaxes(1, 2).reshape(-1, len(slices))
    amplitude = (gain[out] * gain[back]).swapaxes(1, 2).reshape(arrival.shape)
    if setup.scattering:
        direction = rays.direction(setup, legs[:, None], grid.z)
        angle = direction[out] - np.sign(lateral - half_offset)[..., None] * direction[back]
        angle = angle.swapaxes(1, 2).reshape(arrival.shape)
        amplitude = amplitude * scattering.pattern(setup, angle)
    # An echo outside the recording needs no window of its own.
    heard = np.clip(arrival, -bank.margin, setup.sampling.num_samples + bank.margin)
    amplitude *= heard == arrival
    origin = math.floor(heard.min())
    heard -= origin

    points, filled = _tiles(heard, bank, _TILE_POINTS)
    windows = (heard[points].min(axis=1) // bank.hop).astype(int)
    terms = bank.terms(
        heard[points] - bank.hop * windows[:, None], amplitude[points] * filled[..., None]
    )
    points = used[points // grid.num_z] * grid.num_z + points % grid.num_z
    slots = np.full(len(distances) * grid.num_z, points.size - 1)
    slots[points[filled]] = np.flatnonzero(filled)
    return GroupTables(
        first_sample=origin - bank.margin,
        num_blocks=int(windows.max()) // bank.windows_per_block + 1,
        transmitters=transmitters,
        receivers=receivers,
        recorded=exists & setup.pair_mask[receivers, transmitters],
        terms=terms,
        windows=windows,
        points=points,
        slots=slots,
    )


def _tiles(arrival: np.ndarray, bank: FilterBank, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Pack points into tiles that fit one window per slice: (tile, slot) points and a mask."""
    # Points with a like delay and a like change of delay over the slices belong together.
    moveout = (arrival[:, -1] - arrival[:, 0]) // (1.5 * bank.spread)
    order = np.lexsort((arrival.mean(axis=1), moveout))
    bounds = [0]
    while bounds[-1] < len(order):
        candidates = arrival[order[bounds[-1] : bounds[-1] + size]]
        start = np.minimum.accumulate(candidates) // bank.hop * bank.hop
        fits = np.all(np.maximum.accumulate(candidates) - start <= bank.hop + bank.spread, axis=1)
        bounds.append(bounds[-1] + int(fits.sum()))
    starts, counts = np.array([*bounds[:-1], 0]), np.array([*np.diff(bounds), 0])
    slot = np.arange(counts.max())
    filled = slot < counts[:, None]
    return order[starts[:, None] + slot * filled], filled


def sources(targets: np.ndarray, num_targets: int, filler: int) -> np.ndarray:
    """Invert a gather: (copy, target) positions in flat `targets`, padded with `filler`."""
    order = np.argsort(targets, axis=None, kind="stable")
    ordered = targets.ravel()[order]
    copy = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    result = np.full((copy.max() + 1, num_targets), filler)
    result[copy, ordered] = order
    return result
