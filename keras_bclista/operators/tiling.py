"""The tables of the tiled engine, which needs nothing of a geometry but its rays.

The grid is cut into tiles. Once the delays to a tile's centre are taken out, its pixels' echoes
fill a short window, which few frequencies describe, and change slowly from element to element,
which few beams describe. So the matrix of pairs is projected on those beams from both sides,
cut to the window, and expanded to the pixels.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.rays import Route, turned
from keras_bclista.physics.setup import Setup

TOLERANCE, COARSE_TOLERANCE = 2e-3, 3e-2  # of each of the three approximations
_FAINT = 0.03  # a pixel this far below the best seen may be less exact
_TILES_AT_ONCE = 16


@dataclass(frozen=True)
class Side:
    """One way of a view. Complex values have their two parts on the axis before the last."""

    beams: np.ndarray  # (frequency, tile, beam, 2, element or firing)
    spots: np.ndarray  # (window's frequency, tile, beam, 2, pixel)


@dataclass(frozen=True)
class Tables:
    span: tuple[int, int]  # the samples that the view can reach
    waves: np.ndarray  # (frequency, 2, sample)
    window: np.ndarray  # (frequency, window's frequency)
    out: Side
    back: Side  # the same object as `out` in a symmetric view


class Tiling:
    """The plan for one view, which is cheap to make; `tables` carries it out."""

    def __init__(self, setup: Setup, route: Route, tolerance: float) -> None:
        self._setup, self._tolerance, grid = setup, tolerance, setup.grid
        pulse, rate = setup.pulse, setup.sampling.rate
        band = _band(pulse, tolerance)
        width, reach = band[1] - band[0], pulse.half_duration(tolerance)

        # Larger tiles make fewer beams but a longer window; this side balances the two tables.
        duration = np.ptp(route.out_time) + np.ptp(route.back_time) + 2 * reach
        across_pixel = 2 * math.hypot(grid.x_step, grid.z_step) / setup.slowest_velocity
        sources = (route.out_time.shape[-1] + route.back_time.shape[-1]) / 2
        side = (duration * sources / across_pixel) ** (1 / 3)
        self.counts = [math.ceil(length / side) for length in (grid.num_z, grid.num_x)]
        self.sides = [
            math.ceil(n / c) for n, c in zip((grid.num_z, grid.num_x), self.counts, strict=True)
        ]

        self._out = _Aligned(self._tiled(route.out_time, "edge"), self._tiled(route.out_gain))
        self._back = self._out
        if route.back_time is not route.out_time:
            self._back = _Aligned(
                self._tiled(route.back_time, "edge"), self._tiled(route.back_gain)
            )
        half = self._out.reach + self._back.reach + reach
        first = (self._out.centres.min(axis=1) + self._back.centres.min(axis=1)).min() - half
        last = (self._out.centres.max(axis=1) + self._back.centres.max(axis=1)).max() + half
        start = int(np.clip(math.ceil(first * rate), 0, setup.sampling.num_samples - 1))
        self.span = (
            start,
            int(np.clip(math.ceil(last * rate), start + 1, setup.sampling.num_samples)),
        )
        # Echoes repeat with this period, which keeps their copies out of the span.
        self._period = max(last - start / rate, self.span[1] / rate - first, 2 * half)
        self._window = 2 * half
        self._frequencies, self._local = (
            band[0] + (np.arange(math.ceil(width * length)) + 0.5) / length
            for length in (self._period, self._window)
        )

    def _tiled(self, values: np.ndarray, mode: str = "constant") -> np.ndarray:
        """From (z, x, source) to (tile, source, pixel)."""
        (down, across), (rows, columns) = self.counts, self.sides
        padding = [(0, down * rows - len(values)), (0, across * columns - values.shape[1]), (0, 0)]
        tiles = np.pad(values, padding, mode).reshape(down, rows, across, columns, -1)  # type: ignore[call-overload]
        return np.asarray(tiles.transpose(0, 2, 4, 1, 3).reshape(down * across, -1, rows * columns))

    def tables(self) -> Tables:
        time = np.arange(*self.span) / self._setup.sampling.rate
        apart = (self._frequencies[:, None] - self._local) * self._window
        out = self._side(self._out)
        return Tables(
            span=self.span,
            waves=_parts(np.exp(2j * np.pi * np.outer(self._frequencies, time))),
            window=np.sinc(apart) * self._window / self._period,
            out=out,
            back=out if self._back is self._out else self._side(self._back),
        )

    def _side(self, rays: "_Aligned") -> Side:
        spectrum = _spectrum(self._setup.pulse, self._local) / self._window
        basis = rays.basis(self._local[::3], np.abs(spectrum[::3]) ** 2, self._tolerance)
        (num_tiles, rank, sources), num_pixels = basis.shape, math.prod(self.sides)
        beams = np.empty((len(self._frequencies), num_tiles, rank, 2, sources), np.float32)
        for table, frequency in zip(beams, self._frequencies, strict=True):
            table[:] = _parts(basis * turned(-2 * np.pi * (frequency * rays.centres % 1))[:, None])
        spots = np.empty((len(self._local), num_tiles, rank, 2, num_pixels), np.float32)
        roots = np.sqrt(spectrum).astype(np.complex64)  # each side carries half of the pulse
        for start in range(0, num_tiles, _TILES_AT_ONCE):
            part = slice(start, start + _TILES_AT_ONCE)
            fields = rays.fields(self._local[0], part)
            step = turned(np.float32(-2 * np.pi / self._window) * rays.rests[part])
            for table, root in zip(spots, roots, strict=True):
                table[part] = _parts((root * basis[part].conj()) @ fields)
                fields *= step
        return Side(beams, spots)


class _Aligned:
    """(tile, source, pixel) rays, as a delay to each tile's centre and a small rest."""

    def __init__(self, time: np.ndarray, gain: np.ndarray) -> None:
        self.centres = (time.max(axis=2) + time.min(axis=2)) / 2
        self.rests = (time - self.centres[..., None]).astype(np.float32)
        self.gains = gain.astype(np.complex64)
        self.reach = float(np.abs(self.rests).max())

    def fields(self, frequency: float, tiles: slice = slice(None)) -> np.ndarray:
        return self.gains[tiles] * turned(np.float32(-2 * np.pi * frequency) * self.rests[tiles])

    def basis(self, frequencies: np.ndarray, powers: np.ndarray, tolerance: float) -> np.ndarray:
        """(tile, beam, source): the fewest beams that span the fields of all pixels alike."""
        norms = np.linalg.norm(self.gains, axis=1, keepdims=True)
        weights = 1 / np.maximum(norms, _FAINT * norms.max() + 1e-30)
        covariance = np.zeros((*self.centres.shape, self.centres.shape[1]), complex)
        for frequency, power in zip(frequencies, powers / powers.sum(), strict=True):
            fields = self.fields(frequency) * weights
            covariance += power * (fields @ fields.conj().swapaxes(1, 2))
        values, vectors = np.linalg.eigh(covariance)
        left_out = np.cumsum(values.sum(axis=0))
        rank = max(int(np.sum(left_out > tolerance**2 / 2 * left_out[-1])), 1)
        return np.asarray(vectors[..., -rank:].swapaxes(1, 2), np.complex64)


def _parts(values: np.ndarray) -> np.ndarray:
    return np.stack([values.real, values.imag], axis=-2)


def _samples(pulse: Pulse) -> tuple[np.ndarray, np.ndarray]:
    step = 1 / (16 * pulse.frequency)
    half = math.ceil(pulse.half_duration(1e-6) / step)
    time = np.arange(-half, half + 1) * step
    return time, pulse.analytic(time) * step


def _spectrum(pulse: Pulse, frequencies: np.ndarray) -> np.ndarray:
    time, values = _samples(pulse)
    return np.asarray(np.exp(-2j * np.pi * np.outer(frequencies, time)) @ values)


def _band(pulse: Pulse, tolerance: float) -> tuple[float, float]:
    """The frequencies outside which the analytic pulse has a `tolerance` of its norm."""
    time, values = _samples(pulse)
    frequencies = scipy.fft.fftshift(scipy.fft.fftfreq(16 * len(time), time[1] - time[0]))
    power = np.abs(scipy.fft.fftshift(scipy.fft.fft(values, len(frequencies)))) ** 2
    ends = np.searchsorted(np.cumsum(power) / power.sum(), [tolerance**2 / 2, 1 - tolerance**2 / 2])
    return float(frequencies[max(ends[0] - 1, 0)]), float(frequencies[ends[1]])
