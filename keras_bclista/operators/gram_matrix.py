"""The Gram matrix `A^T A`, from the shift structure of a uniform array.

Moving two pixels one pitch to the right is the same as moving the array one pitch to the left,
which only swaps the pairs at one end for pairs at the other. So each entry follows from its
neighbour up the diagonal and a sum over about 2 Nc pairs, not Nc^2 / 2.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from keras_bclista.physics import rays, scattering
from keras_bclista.physics.setup import Setup

_PAIRS_AT_ONCE = 32
_BLOCK_PERIODS = 5


def fill_gram_matrix(
    matrix: np.ndarray, setup: Setup, leading_rows: Callable[[int], np.ndarray]
) -> None:
    """Fill zeros, for maps flattened as (x, z, channel). `leading_rows(count)` starts it off."""
    size = len(matrix)
    shift = min(setup.lateral_period[0] * size // setup.grid.num_x, size)
    with ThreadPoolExecutor(1) as background:
        changes = background.submit(_add_changes, setup, matrix[shift:, shift:])
        rows = leading_rows(shift)
        changes.result()
    matrix[:shift], matrix[:, :shift] = rows, rows.T
    for row in range(shift, size):
        matrix[row, shift:] += matrix[row - shift, :-shift]


def _add_changes(setup: Setup, target: np.ndarray) -> None:
    """Add what each entry gains when both of its pixels move right by one lateral period."""
    if not target.size:
        return
    channels, rate = setup.channels, setup.sampling.rate
    x = setup.grid.x[: -setup.lateral_period[0], None]
    reach = setup.pulse.half_duration(1e-6)
    block = math.ceil(_BLOCK_PERIODS * rate / setup.pulse.frequency)
    for transmitter_x, receiver_x, counts in _changed_pairs(setup):
        arrival, amplitude = rays.echo(
            setup, x - transmitter_x[:, None, None], x - receiver_x[:, None, None], setup.grid.z
        )
        arrival, amplitude = arrival.reshape(len(counts), -1), amplitude.reshape(len(counts), -1)
        precision = np.complex64 if np.iscomplexobj(amplitude) else np.float32
        amplitude = (amplitude * np.sqrt(np.abs(counts))[:, None]).astype(precision)
        # Following each pair's own delay keeps the set of pixels heard in a block small.
        lag = np.rint((arrival - arrival[0]).mean(axis=1, keepdims=True) * rate).astype(int)
        arrival -= lag / rate
        earliest, latest = arrival.min(axis=0) - reach, arrival.max(axis=0) + reach
        first = max(math.floor(earliest.min() * rate), -lag.max())
        last = min(math.ceil(latest.max() * rate), setup.sampling.num_samples - lag.min())
        for start in range(first, last, block):
            pixels = np.flatnonzero((earliest < (start + block) / rate) & (latest > start / rate))
            samples = start + np.arange(block) + lag
            recorded = (samples >= 0) & (samples < setup.sampling.num_samples)
            late = (arrival[:, pixels] - start / rate).astype(np.float32)
            columns = (pixels[:, None] * channels + np.arange(channels)).ravel()
            atoms = np.empty((len(counts), block, len(pixels), channels), np.float32)
            times = np.arange(block, dtype=np.float32)[:, None] / rate
            for pair, out in enumerate(atoms):
                gain = amplitude[pair, pixels] * recorded[pair, :, None]
                out[:] = scattering.scaled(setup.pulse.waveform(times - late[pair], channels), gain)
            flat = atoms.reshape(len(counts) * block, len(columns))
            product = flat.T @ flat
            product *= np.sign(counts[0])
            for column, values in zip(columns, product, strict=True):
                target[column][columns] += values


def _changed_pairs(setup: Setup) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of pairs that the moved array gains, then loses: positions and trace counts."""
    shift = setup.lateral_period[1]
    counts = np.triu(setup.pair_mask) + np.triu(setup.pair_mask, 1).astype(int)
    change = np.pad(counts, (0, shift)) - np.pad(counts, (shift, 0))
    element_x = setup.probe.element_x[0] + (np.arange(len(change)) - shift) * setup.probe.pitch
    for sign in (1, -1):
        first, second = np.nonzero(sign * change > 0)
        order = np.argsort(first + second, kind="stable")
        for start in range(0, len(order), _PAIRS_AT_ONCE):
            batch = order[start : start + _PAIRS_AT_ONCE]
            yield element_x[first[batch]], element_x[second[batch]], change[first, second][batch]
