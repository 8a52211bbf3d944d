"""A frame's specular echoes, over the whole recording: close pairs, summed along trial surfaces."""

import math
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.imaging.echoes import (
    RINGING_PERIODS,
    SAMPLES_PER_PERIOD,
    STEP_WAVELENGTHS,
    close_pairs,
)
from keras_bclista.imaging.subpixel import vertex
from keras_bclista.inspection.frame.mirrors import MAX_SINE, Mirror, Mirrors
from keras_bclista.inspection.survey.specular import MAX_ECHOES, NUM_SUBAPERTURES
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.layers.filters import TimeFilter, matched, sharpener
from keras_bclista.physics.setup import Setup

_GRAIN_OVER_NOISE = 1.25  # noise gives 0.83, and grain 1.7 to 3, as close pairs hear it alike


class SpecularEchoes(NamedTuple):
    """(echo,) each, unless stated. An unused entry's amplitudes are 0."""

    mirror: Mirror
    depth: Tensor  # below the top surface, in wavelengths
    as_surface: Tensor  # the close pairs' mean along its mirror
    as_point: Tensor  # the same along the echo of the best point that arrives with it
    is_under: Tensor  # the array, is that point; from beside it come the echoes of corners
    rms: Tensor  # of those pairs, whatever their phases
    magnitudes: Tensor  # (echo, pair)
    brightest: Tensor  # `as_surface` under the third of the array that hears it best
    by_subaperture: Tensor  # (echo, subaperture): likewise, under each part of the array
    rise: Tensor  # `as_surface`, over the lowest rms shortly before
    noise: Tensor  # a scalar: the typical trial's mean
    has_grain: Tensor  # a scalar: whether the pairs add up to more than noise would


class SpecularFinder(TableLayer):
    """Input: (1, pair, time), the whole muted A-scans of the `close_pairs`.

    Output: `SpecularEchoes`.
    """

    def __init__(self, setup: Setup, mirrors: Mirrors, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.setup = setup
        self.mirrors = mirrors
        pairs = close_pairs(setup)
        rate = setup.sampling.rate
        self.upsampling = math.ceil(SAMPLES_PER_PERIOD * setup.pulse.frequency / rate)
        self.sharpen = TimeFilter(sharpener(setup.pulse, rate))
        self.analytic = TimeFilter(matched(setup.pulse, rate, self.upsampling))
        self.arrivals = self.add_table("arrivals", mirrors.arrival_table(pairs))
        count = math.ceil(MAX_SINE * setup.probe.aperture / mirrors.step)
        self.tilts = np.linspace(-1, 1, 2 * (count // 2) + 3, dtype="float32")
        self.subapertures = images.run_means(pairs.shape[1], NUM_SUBAPERTURES)
        self.thirds = images.run_means(pairs.shape[1], 3)
        self.pair_x = setup.probe.element_x[pairs[1:] if setup.firings else pairs].astype("float32")
        num_places = int(np.clip(setup.probe.aperture / mirrors.step, 17, 129))
        self.places = np.linspace(self.pair_x.min(), self.pair_x.max(), num_places, dtype="float32")

    def call(self, traces: Tensor) -> SpecularEchoes:
        analytic = self.analytic(self.sharpen(traces)[..., 0])
        analytic = ops.pad(
            ops.reshape(analytic, (traces.shape[1], -1, 2)), [(0, 0), (1, 1), (0, 0)]
        )
        trials, rms = self._trials(analytic)
        mirror, height = self._peaks(trials)
        mirror = self._refined(analytic, mirror)

        arrivals = self.mirrors.arrivals(self.arrivals, mirror)
        values = self._at(analytic, arrivals) * ops.cast(height > 0, "float32")[:, None, None]
        distance = self.mirrors.first + self.mirrors.step * mirror.row
        bent = self._at(analytic, arrivals[:, None] + self._bends(distance))
        as_points = images.magnitude(ops.mean(bent, axis=2))
        x = gather(self.places, images.argmax(as_points)) - MAX_SINE * mirror.tilt * distance
        as_surface = images.magnitude(ops.mean(values, axis=1))
        num_lead = round(RINGING_PERIODS / STEP_WAVELENGTHS)  # twice the longest pulse's tail
        lead = ops.cast(mirror.row, "int32")[:, None] - np.arange(num_lead, dtype="int32")
        quietest = ops.min(gather(rms, ops.maximum(lead, 0)), axis=1)
        noise = images.median(ops.mean(trials, axis=(0, 2)))
        level = images.median(trials[0, :, len(self.tilts) // 2])
        magnitudes = images.magnitude(values)

        def by_part(weights: np.ndarray) -> Tensor:
            return images.magnitude(ops.sum(weights[..., None] * values[:, None], axis=2))

        return SpecularEchoes(
            mirror=mirror,
            depth=distance / self.setup.wavelength,
            as_surface=as_surface,
            as_point=ops.max(as_points, axis=1) * ops.sign(height),
            is_under=ops.abs(x) < self.setup.probe.aperture / 2,
            rms=ops.sqrt(ops.mean(ops.square(magnitudes), axis=1)),
            magnitudes=magnitudes,
            brightest=ops.max(by_part(self.thirds), axis=1),
            by_subaperture=by_part(self.subapertures),
            rise=as_surface / (ops.maximum(quietest, noise / 100) + 1e-20),
            noise=noise,
            has_grain=level * math.sqrt(traces.shape[1]) > _GRAIN_OVER_NOISE * images.median(rms),
        )

    def _at(self, analytic: Tensor, arrivals: Tensor) -> Tensor:
        """(..., pair, 2) at (..., pair) arrivals, in samples."""
        num_pairs, length, _ = analytic.shape
        index = ops.cast(ops.clip(self.upsampling * arrivals + 1.5, 0, length - 1), "int32")
        starts = length * np.arange(num_pairs, dtype="int32")
        return gather(ops.reshape(analytic, (-1, 2)), index + starts)

    def _trials(self, analytic: Tensor) -> tuple[Tensor, Tensor]:
        """The (shape, row, tilt) magnitudes of the pairs' means; and their (row,) level rms."""
        num_shapes = self.arrivals.shape[0]
        powers = [ops.matmul(self.mirrors.basis, self.arrivals[at]) for at in range(num_shapes)]
        powers = ops.reshape(ops.stack(powers), (-1, 3, 1, analytic.shape[0]))
        tilts = self.tilts[:, None]
        values = self._at(analytic, powers[:, 0] + tilts * (powers[:, 1] + tilts * powers[:, 2]))
        level = values[: self.mirrors.num_rows, len(tilts) // 2]
        rms = ops.sqrt(ops.mean(ops.sum(ops.square(level), axis=2), axis=1))
        means = images.magnitude(ops.mean(values, axis=2))
        return ops.reshape(means, (num_shapes, -1, len(tilts))), rms

    def _peaks(self, trials: Tensor) -> tuple[Mirror, Tensor]:
        """The highest local maxima along the depth, and their heights."""
        _, num_rows, num_tilts = trials.shape
        by_shape = ops.transpose(ops.max(trials, axis=2))
        profile = ops.max(by_shape, axis=1)
        is_peak = profile >= images.nearby_max(profile[None, :, None], 2, 0)[0, :, 0]
        # A wave spreads, so a deep wall must not give way to shallow grain.
        spread = np.sqrt(self.mirrors.distances).astype("float32")
        spread[[0, -1]] = 0
        height, row = ops.top_k(
            ops.where(is_peak, profile * spread, 0.0), min(MAX_ECHOES, num_rows)
        )
        shape = images.argmax(gather(by_shape, row))
        column = images.argmax(gather(ops.reshape(trials, (-1, num_tilts)), shape * num_rows + row))
        return Mirror(ops.cast(row, "float32"), gather(self.tilts, column), shape), height

    def _refined(self, analytic: Tensor, mirror: Mirror) -> Mirror:
        """Between the trials, by a Gaussian through three nearby ones: first the tilt, and then the
        distance."""
        row, tilt, shape = (ops.concatenate([each] * 3) for each in mirror)
        sides = np.repeat([-1, 0, 1], mirror.row.shape[0]).astype("float32")

        def offset(trials: Mirror) -> Tensor:
            values = self._at(analytic, self.mirrors.arrivals(self.arrivals, trials))
            heights = ops.log(images.magnitude(ops.mean(values, axis=1)) + 1e-20)
            return ops.clip(vertex(*ops.split(heights, 3))[0], -1, 1)

        step = float(self.tilts[1] - self.tilts[0]) / 2
        best = mirror.tilt + step * offset(Mirror(row, tilt + step * sides, shape))
        moved = offset(Mirror(row + sides, ops.concatenate([best] * 3), shape))
        return Mirror(mirror.row + moved, best, mirror.shape)

    def _bends(self, distance: Tensor) -> Tensor:
        """(echo, place, pair): how many samples later than a plane's the echo of a point arrives,
        if it touches that plane."""
        medium = self.setup.medium
        apparent = distance + medium.water_path * medium.couplant_velocity / medium.velocity

        def paths(offsets: np.ndarray) -> Tensor:
            squares = ops.square(apparent)[:, None, None, None] + np.square(offsets)
            return ops.sum(ops.sqrt(squares), axis=2)

        to_point = paths(self.pair_x - self.places[:, None, None])
        to_plane = paths((self.pair_x - self.pair_x.mean(axis=0))[None])
        return (to_point - to_plane) * (self.setup.sampling.rate / medium.velocity)
