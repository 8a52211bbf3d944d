"""Follows the back wall from frame to frame, and takes its echo out of the A-scans.

A wall is no sparse set of points, and as the strongest echo it would set the solver's threshold.
Each A-scan loses only its own best fit to the wall's pulse, so a flaw just above stays.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.imaging.echoes import close_pairs
from keras_bclista.imaging.subpixel import vertex
from keras_bclista.inspection.survey.wall import MIN_COHERENCE
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather, pick
from keras_bclista.layers.filters import TimeFilter, matched, sharpener
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import Wall, image_of_wall, mirror_echo

MAX_THICKENING = 1.4  # over the surveyed wall; the A-scans are kept only so far
_THINNEST_WAVELENGTHS = 2  # above that, its echo runs into the surface's
_MULTIPLES = (2, 3, 4)  # later ones are too weak to be taken for the wall
_OF_ITS_MULTIPLE = 10.0  # under half its depth, a wall must repeat, which ring-down does not
_SLOPE_STEPS = 3  # each way
_SAMPLES_PER_PERIOD = 32  # the nearest is then within 6 degrees of phase
_FRACTIONS = 32  # of a sample
_ELSEWHERE = 0.2  # how much less an echo counts where the survey saw no wall
_PULSE_LEVEL = 0.003  # of its peak, at the ends of what is taken out
_PLACES = 25  # along the wall
_SKIRT_LEFT = 0.1  # of the wall's pulse, if its shape changes
_STEADY = 0.65  # what is left varies less along the wall than noise of its level would
_NUM_STRETCHES = 8  # of the array: wide enough that one weak element does not pass for a lift-off
_MIN_EXPECTED = 0.3  # of the best stretch's echo; under a pipe's flanks the model expects less


class Plane(NamedTuple):
    """(1,) each."""

    depth: Tensor  # m, under the array's centre
    slope: Tensor
    amplitude: Tensor  # how bright it images; 0 where no wall is seen

    def depth_at(self, x: Tensor, curvature: float) -> Tensor:
        """A bore's `curvature` is the surveyed one."""
        depth = self.depth + self.slope * x
        if not curvature:
            return depth
        sine = ops.clip(curvature * x, -1, 1)
        return depth + sine * x / (1 + ops.sqrt(1 - ops.square(sine)))


class WallEcho(NamedTuple):
    plane: Plane
    amplitudes: Tensor  # (pair, 2): the I/Q amplitude that each A-scan lost
    arrivals: Tensor  # (pair,), in samples


class BackWall(TableLayer):
    """Input: (1, pair, `num_samples`) A-scans. Output: those without the wall; its `WallEcho`."""

    def __init__(self, setup: Setup, wall: Wall, num_samples: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        rate, surface = setup.sampling.rate, float(setup.top_z(0))
        self.setup, self.step, self.surveyed = setup, setup.wavelength / 4, wall
        self.slope_step = self.step / setup.probe.aperture
        thickness = (wall.depth - surface) / self.step
        thinnest = min(_THINNEST_WAVELENGTHS * setup.wavelength / self.step, thickness / 2)
        rows = np.arange(
            math.floor(thinnest - thickness) - 1, math.ceil((MAX_THICKENING - 1) * thickness) + 2
        )
        self.shallowest = wall.depth + self.step * rows[0]
        self.prior = self.add_table("prior", np.where(np.abs(rows[1:-1]) <= 2, 1, _ELSEWHERE))
        depths = thickness + rows[1:-1]
        related = np.rint(depths * np.array([2, *1 / np.array(_MULTIPLES)])[:, None] - depths[0])
        related = np.where((related >= 0) & (related < len(depths)), related, len(depths))
        related[0, depths >= thickness / 2] = np.flatnonzero(depths >= thickness / 2)
        self.related = self.add_table("related", related.astype(int))  # its repeat, its sources
        firings, receivers = setup.distinct_pairs

        def samples(surface: Wall, deeper: Any = 0.0) -> np.ndarray:
            return mirror_echo(setup, firings, receivers, surface, deeper)[0] * rate

        arrivals = samples(wall, self.step * rows)
        tilt = samples(wall.replace(slope=wall.slope + self.slope_step)) - samples(wall)
        self.arrivals = self.add_table("arrivals", arrivals)
        self.tilt = self.add_table("tilt", tilt)

        count, (first, second) = setup.probe.num_elements, close_pairs(setup)
        close = np.searchsorted(firings * count + receivers, first * count + second)
        self.close = self.add_table("close", close)
        expected = np.abs(mirror_echo(setup, first, second, wall)[1])
        self.stretches = self.add_table("stretches", _stretches(expected))
        upsampling = math.ceil(_SAMPLES_PER_PERIOD * setup.pulse.frequency / rate)
        self.sharpen = TimeFilter(sharpener(setup.pulse, rate))
        self.analytic = TimeFilter(matched(setup.pulse, rate, upsampling))
        slopes = np.arange(-_SLOPE_STEPS, _SLOPE_STEPS + 1)[:, None]
        index = np.rint((arrivals[:, None, close] + slopes * tilt[close]) * upsampling).astype(int)
        length = upsampling * num_samples
        is_heard = (index >= 0) & (index < length)
        flat = np.where(is_heard, index + length * np.arange(len(close)), length * len(close))
        self.trials = self.add_table("trials", flat.reshape(-1, len(close)))

        self.half = math.ceil(setup.pulse.half_duration(_PULSE_LEVEL) * rate) + 1
        lags = np.arange(-self.half, self.half + 1) - np.arange(_FRACTIONS)[:, None] / _FRACTIONS
        atoms = setup.pulse.waveform(lags / rate, 2)
        self.atoms = self.add_table("atoms", atoms.swapaxes(1, 2))  # (fraction, I or Q, time)
        self.duals = self.add_table("duals", np.linalg.pinv(atoms))
        under_array = np.linspace(-0.5, 0.5, _PLACES) * setup.probe.aperture
        self.gain = float(image_of_wall(setup, wall, under_array).max())
        columns = np.rint((0.8 * under_array - setup.grid.x_start) / setup.grid.x_step)
        self.columns = np.clip(columns, 0, setup.grid.num_x - 1).astype("int32")

    def call(self, traces: Tensor) -> tuple[Tensor, WallEcho]:
        plane, (_, num_pairs, length) = self._find(traces), traces.shape
        width = 2 * self.half + 1
        fine = ops.clip(self._arrivals(plane), -self.half - 1, length + self.half) * _FRACTIONS
        fine = ops.cast(ops.round(fine), "int32") + _FRACTIONS * width
        # Into A-scans with a window's width of zeros at each end.
        index = (fine // _FRACTIONS - self.half)[:, None] + np.arange(width, dtype="int32")
        windows = pick(ops.pad(traces[0], [(0, 0), (width, width)]), index)
        windows *= ops.cast(plane.amplitude > 0, "float32")
        atoms, duals = (gather(table, fine % _FRACTIONS) for table in (self.atoms, self.duals))
        amplitudes = ops.sum(duals * windows[:, None], axis=2)
        index += (length + 2 * width) * np.arange(num_pairs, dtype="int32")[:, None]
        echoes = ops.scatter(
            ops.reshape(index, (-1, 1)),
            ops.reshape(ops.sum(atoms * amplitudes[..., None], axis=1), (-1,)),
            (num_pairs * (length + 2 * width),),
        )
        echoes = ops.reshape(echoes, (1, num_pairs, -1))[..., width:-width]
        arrivals = ops.cast(fine, "float32") / _FRACTIONS - width
        return traces - echoes, WallEcho(plane, amplitudes, arrivals)

    def _find(self, traces: Tensor) -> Plane:
        """The strongest specular echo that is no multiple, preferring where the wall was."""
        analytic = self.analytic(self.sharpen(gather(traces, self.close, axis=1))[..., 0])
        analytic = ops.pad(ops.reshape(analytic, (1, -1, 2)), [(0, 0), (0, 1), (0, 0)])
        echoes = gather(analytic, self.trials, axis=1)  # (1, depth and slope, pair, 2)
        num_slopes, strength = 2 * _SLOPE_STEPS + 1, images.magnitude(ops.mean(echoes, axis=2))
        by_depth = ops.reshape(strength, (1, -1, num_slopes))
        profile = ops.max(by_depth, axis=2)
        inner = profile[:, 1:-1]
        is_peak = (inner >= profile[:, :-2]) & (inner >= profile[:, 2:])
        # A wall that lies under only part of the array is as bright as that part.
        third = echoes.shape[2] // 3
        parts = ops.reshape(echoes[:, :, : 3 * third], (1, -1, 3, third, 2))
        parts = images.magnitude(ops.mean(parts, axis=3))
        spanning = ops.max(ops.reshape(ops.min(parts, axis=2), by_depth.shape), axis=2)[:, 1:-1]
        nearby = images.nearby_max(ops.where(is_peak, spanning, 0.0)[..., None], 2, 0)[0, :, 0]
        sources = ops.max(gather(ops.pad(nearby, [(0, 1)]), self.related[1:]), axis=0)
        repeats = gather(
            ops.pad(images.nearby_max(inner[..., None], 2, 0)[0, :, 0], [(0, 1)]), self.related[0]
        )
        is_wall = is_peak & (inner > sources) & (inner < _OF_ITS_MULTIPLE * repeats)
        row = images.argmax(ops.where(is_wall, inner * self.prior, 0.0)) + 1
        across = pick(by_depth, row)
        column = ops.clip(images.argmax(across), 1, num_slopes - 2)

        best = pick(echoes, row * num_slopes + column)
        power = ops.mean(ops.sum(ops.square(best), axis=-1), axis=1)
        is_flat = ops.square(pick(profile, row)) > MIN_COHERENCE * power
        brightest = ops.max(pick(parts, row * num_slopes + column), axis=1)
        return Plane(
            depth=self.shallowest + self.step * _refined(profile, row),
            slope=self.surveyed.slope + self.slope_step * (_refined(across, column) - _SLOPE_STEPS),
            amplitude=ops.where(is_flat, self.gain * brightest, 0.0),
        )

    def coupling(self, echo: WallEcho) -> Tensor:
        """(1,): the wall's echo under the stretch of the array that hears it worst, over that
        under the best. It is 1 if they differ only as the model expects."""
        heard = images.magnitude(gather(echo.amplitudes, self.close))
        by_stretch = ops.sum(self.stretches * heard, axis=1)
        return (ops.min(by_stretch) / (ops.max(by_stretch) + 1e-30))[None]

    def _arrivals(self, plane: Plane) -> Tensor:
        """(pair,), in samples."""
        place = (plane.depth - self.shallowest) / self.step
        row = ops.clip(ops.cast(place, "int32"), 0, self.arrivals.shape[0] - 2)
        above, below = gather(self.arrivals, row)[0], gather(self.arrivals, row + 1)[0]
        level = above + (place - ops.cast(row, "float32")) * (below - above)
        return level + (plane.slope - self.surveyed.slope) / self.slope_step * self.tilt

    def leftover(self, image: Tensor, plane: Plane, x: Tensor, z: Tensor) -> Tensor:
        """The clutter at (view, peak) places that is due to the wall, which never goes entirely.

        It is what the (view, z, x) `image` holds all along the wall at that height, and at least
        a fraction of the wall's own skirt.
        """
        grid, curvature = self.setup.grid, self.surveyed.curvature
        height = plane.depth_at(x, curvature) - z
        level_with = plane.depth_at(np.float32(grid.x[self.columns]), curvature) - height[..., None]
        rows = ops.clip((level_with - grid.z_start) / grid.z_step + 0.5, 0, grid.num_z - 1)
        strip = pick(images.flat(image), ops.cast(rows, "int32") * grid.num_x + self.columns)
        along = ops.exp(ops.mean(ops.log(strip + 1e-20), axis=-1))
        lag = 2 * height / self.setup.medium.velocity
        skirt = ops.exp(-self.setup.pulse.alpha / 2 * ops.square(lag))
        level = ops.maximum(_STEADY * along, _SKIRT_LEFT * plane.amplitude * skirt)
        return ops.where((plane.amplitude > 0) & (skirt > 0.01), level, 0.0)


def _stretches(expected: np.ndarray) -> np.ndarray:
    """(stretch, pair): weights that give the echo of neighbouring pairs over the `expected` one."""
    runs = np.array_split(np.eye(len(expected)), min(_NUM_STRETCHES, len(expected)))
    means = np.array([run.mean(axis=0) for run in runs])
    levels = means @ expected + 1e-30
    return np.asarray((means / levels[:, None])[levels >= _MIN_EXPECTED * levels.max()])


def _refined(lines: Tensor, index: Tensor) -> Tensor:
    """Where the Gaussian through each line's value at `index` and its neighbours peaks."""
    offset, _ = vertex(*(ops.log(pick(lines, index + side) + 1e-20) for side in (-1, 0, 1)))
    return ops.cast(index, "float32") + ops.clip(offset, -1, 1)
