"""Follows the back wall from frame to frame, and takes its echo out of the A-scans.

A wall is no sparse set of points, and as the strongest echo it would set the solver's threshold.
Each A-scan loses only its own best fit to the wall's pulse, so a flaw just above stays.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.inspection.inspector.filters import TimeFilter, matched
from keras_bclista.inspection.inspector.peaks import Peaks
from keras_bclista.inspection.survey.echoes import close_pairs
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather, pick
from keras_bclista.layers.engines.pairs import Pairs
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import Wall, image_of_wall, mirror_echo

THICKNESS_RANGE = (0.5, 1.4)  # of the surveyed wall's
_SLOPE_STEPS = 3  # each way
_SAMPLES_PER_PERIOD = 32
_FRACTIONS = 32  # of a sample
_ELSEWHERE = 0.2  # how much less an echo counts where the survey saw no wall
_LEAST_COHERENCE = 0.15
_PLACES = 25  # along the wall
_SKIRT_LEFT = 0.1
_STEADY = 0.65  # it varies less along the wall than noise of its level would


class Plane(NamedTuple):
    """(batch,) each. `echo` is how bright it images, and 0 where no wall is seen."""

    depth: Tensor
    slope: Tensor
    echo: Tensor


class WallEcho(TableLayer):
    def __init__(self, setup: Setup, wall: Wall, pairs: Pairs, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        rate, surface = setup.sampling.rate, setup.medium.water_path
        self.step, self.surveyed = setup.wavelength / 4, wall
        self.slope_step = self.step / setup.probe.aperture
        least, most = (np.array(THICKNESS_RANGE) - 1) * (wall.depth - surface) / self.step
        rows = np.arange(math.floor(least) - 1, math.ceil(most) + 2)
        self.shallowest = wall.depth + self.step * rows[0]
        self.prior = self.add_table("prior", np.where(np.abs(rows[1:-1]) <= 2, 1, _ELSEWHERE))

        def samples(depth: Any, slope: float) -> np.ndarray:
            return mirror_echo(setup, pairs.first, pairs.second, depth, slope)[0] * rate

        arrivals = samples(wall.depth + self.step * rows, wall.slope)
        tilt = samples(wall.depth, wall.slope + self.slope_step) - samples(wall.depth, wall.slope)
        self.arrivals = self.add_table("arrivals", arrivals)
        self.tilt = self.add_table("tilt", tilt)

        count, (first, second) = setup.probe.num_elements, close_pairs(setup)
        close = np.searchsorted(pairs.first * count + pairs.second, first * count + second)
        self.close = self.add_table("close", close)
        upsampling = math.ceil(_SAMPLES_PER_PERIOD * setup.pulse.frequency / rate)
        self.analytic = TimeFilter(matched(setup.pulse, rate, upsampling), name="analytic")
        slopes = np.arange(-_SLOPE_STEPS, _SLOPE_STEPS + 1)[:, None]
        index = np.rint((arrivals[:, None, close] + slopes * tilt[close]) * upsampling).astype(int)
        length = upsampling * pairs.span[1]
        heard = (index >= 0) & (index < length)
        flat = np.where(heard, index + length * np.arange(len(close)), length * len(close))
        self.trials = self.add_table("trials", flat.reshape(-1, len(close)))

        self.half = math.ceil(setup.pulse.half_duration(0.003) * rate) + 1
        self.shapes = self.add_table("shapes", _echo_shapes(setup, self.half))
        under_array = np.linspace(-0.5, 0.5, _PLACES) * setup.probe.aperture
        self.gain = float(image_of_wall(setup, wall, under_array).max())
        self.setup = setup
        columns = np.rint((0.8 * under_array - setup.grid.x_start) / setup.grid.x_step)
        self.columns = self.add_table("columns", columns.clip(0, setup.grid.num_x - 1).astype(int))

    def find(self, traces: Tensor) -> Plane:
        """The strongest flat echo, with a preference for where the wall was."""
        analytic = self.analytic(gather(traces, self.close, axis=1))
        analytic = ops.reshape(analytic, (-1, math.prod(analytic.shape[1:]) // 2, 2))
        echoes = gather(ops.pad(analytic, [(0, 0), (0, 1), (0, 0)]), self.trials, axis=1)
        num_slopes, strength = 2 * _SLOPE_STEPS + 1, images.size(ops.mean(echoes, axis=2))
        by_depth = ops.reshape(strength, (-1, self.arrivals.shape[0], num_slopes))
        profile = ops.max(by_depth, axis=2)
        inner = profile[:, 1:-1]
        is_summit = (inner >= profile[:, :-2]) & (inner >= profile[:, 2:])
        row = images.argmax(ops.where(is_summit, inner * self.prior, 0.0)) + 1
        across = pick(by_depth, row)
        column = ops.clip(images.argmax(across), 1, num_slopes - 2)

        best = pick(echoes, row * num_slopes + column)
        power = ops.mean(ops.sum(ops.square(best), axis=-1), axis=1)
        is_flat = ops.square(pick(profile, row)) > _LEAST_COHERENCE * power
        # A wall that lies under only part of the array is as loud as that part.
        third = best.shape[1] // 3
        parts = ops.mean(ops.reshape(best[:, : 3 * third], (-1, 3, third, 2)), axis=2)
        return Plane(
            depth=self.shallowest + self.step * _vertex(profile, row),
            slope=self.surveyed.slope + self.slope_step * (_vertex(across, column) - _SLOPE_STEPS),
            echo=ops.where(is_flat, self.gain * ops.max(images.size(parts), axis=1), 0.0),
        )

    def remove(self, traces: Tensor, plane: Plane) -> Tensor:
        length, width = traces.shape[2], 2 * self.half + 1
        place = (plane.depth - self.shallowest) / self.step
        row = ops.clip(ops.cast(place, "int32"), 0, self.arrivals.shape[0] - 2)
        above, below = gather(self.arrivals, row), gather(self.arrivals, row + 1)
        arrival = above + (place - ops.cast(row, "float32"))[:, None] * (below - above)
        arrival += ((plane.slope - self.surveyed.slope) / self.slope_step)[:, None] * self.tilt

        fine = ops.cast(ops.round(ops.clip(arrival, 0, length + width) * _FRACTIONS), "int32")
        start = (fine // _FRACTIONS - self.half)[..., None]
        shapes = gather(self.shapes, fine % _FRACTIONS)  # (batch, pair, shape, time)
        samples = start + np.arange(width, dtype="int32")
        heard = (samples >= 0) & (samples < length) & (plane.echo > 0)[:, None, None]
        windows = ops.where(heard, pick(traces, ops.clip(samples, 0, length - 1), 2), 0.0)
        sizes = ops.sum(shapes * windows[:, :, None], axis=-1, keepdims=True)
        echoes = ops.pad(ops.sum(shapes * sizes, axis=2), [(0, 0), (0, 0), (1, 1)])
        within = ops.clip(np.arange(1, length + 1, dtype="int32") - start, 0, width + 1)
        return traces - pick(echoes, within, 2)

    def leftover(self, image: Tensor, plane: Plane, peaks: Peaks) -> Tensor:
        """The clutter at each peak that is due to the wall, whose echo never goes entirely.

        It is what `image` holds all along the wall at that height, and at least a share of the
        wall's own skirt, which a change in its shape would leave.
        """
        grid, (depth, slope, echo) = self.setup.grid, (value[:, None] for value in plane)
        height = depth + slope * peaks.x - peaks.z
        columns = ops.cast(self.columns, "int32")
        x = grid.x_start + grid.x_step * ops.cast(columns, "float32")
        z = peaks.z[..., None] + slope[..., None] * (x - peaks.x[..., None])
        rows = ops.cast(
            ops.clip((z - grid.z_start) / grid.z_step + 0.5, 0, grid.num_z - 1), "int32"
        )
        strip = pick(ops.reshape(image, (-1, grid.num_z * grid.num_x)), rows * grid.num_x + columns)
        along = ops.exp(ops.mean(ops.log(strip + 1e-20), axis=-1))
        lag = 2 * height / self.setup.medium.velocity
        skirt = ops.exp(-self.setup.pulse.alpha / 2 * ops.square(lag))
        level = ops.maximum(_STEADY * along, _SKIRT_LEFT * echo * skirt)
        return ops.where((echo > 0) & (skirt > 0.01), level, 0.0)


def _echo_shapes(setup: Setup, half: int) -> np.ndarray:
    """(fraction, shape, time): an orthonormal basis for the pulse at any phase."""
    lag = np.arange(-half, half + 1) - np.arange(_FRACTIONS)[:, None] / _FRACTIONS
    atoms = setup.pulse.waveform(lag / setup.sampling.rate, 2)
    return np.asarray(np.linalg.qr(atoms)[0].swapaxes(1, 2))


def _vertex(lines: Tensor, index: Tensor) -> Tensor:
    """Where the Gaussian through each line's value at `index` and its neighbours peaks."""
    before, top, after = (ops.log(pick(lines, index + side) + 1e-20) for side in (-1, 0, 1))
    shift = (after - before) / (2 * ops.maximum(2 * top - before - after, 1e-6))
    return ops.cast(index, "float32") + ops.clip(shift, -1, 1)
