"""What the A-scans would add up to at a peak if their phases were random.

Ring-down and surface waves are loud in few pairs and do not focus, so the image around a peak
says little of them. They are measured in a sample of the A-scans, less the fitted echoes.
"""

import math
from typing import Any

import numpy as np
from keras import ops

from keras_bclista.imaging.echoes import some_pairs
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather, pick
from keras_bclista.layers.filters import TimeFilter, matched
from keras_bclista.operators.traced.gram import Complex
from keras_bclista.operators.traced.rays import RayTable, RoundTrips, is_two_way
from keras_bclista.physics.setup import Setup

_MAX_PAIRS = 320  # ten of them fire and hear with one element, where ring-down is loudest
_NUM_SOURCES = 64  # the strongest fitted pixels
_NUM_CLEARED = 32  # peaks of each view; at later ones the fitted echoes count as stray waves


class StrayWaveLevel(TableLayer):
    """Input: the `analytic` A-scans, the (view, z, x, channels) maps, and (view, peak) pixels,
    counted through all views and with the most promising first.

    Output: (view, peak), an rms level in the units of the image.
    """

    def __init__(self, setup: Setup, ray_table: RayTable, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        pulse, rate, sample = setup.pulse, setup.sampling.rate, some_pairs(setup, _MAX_PAIRS)
        firings, receivers = setup.distinct_pairs[:, sample]
        self.ray_table, self.is_two_way = ray_table, is_two_way(setup)
        self.turn, self.alpha = 2 * math.pi * pulse.frequency / rate, pulse.alpha / rate**2
        self.sample = self.add_table("sample", sample)
        self.elements = self.add_table("elements", np.array([firings, receivers]))
        mirrored = (firings != receivers) & (not setup.firings)
        self.repeats = self.add_table("repeats", 1.0 + mirrored[:, None, None])
        self.num_traces = int(setup.pair_mask.sum())
        self.has_several_views = len(setup.views) > 1
        self.filter = TimeFilter(matched(pulse, rate))

    def analytic(self, traces: Tensor) -> Tensor:
        """From (1, pair, time) to (pair, time, 2) for the sampled pairs, matched to the pulse."""
        return self.filter(gather(traces, self.sample, axis=1))[0]

    def call(self, analytic: Tensor, maps: Tensor, pixels: Tensor) -> Tensor:
        echoes = self.ray_table(ops.reshape(pixels, (-1,))).of_pairs(self.elements)
        arrivals, gains = (ops.reshape(each, (-1, *pixels.shape)) for each in echoes[:2])
        samples = ops.clip(ops.round(arrivals), -1, analytic.shape[1])
        values = pick(ops.pad(analytic, [(0, 0), (1, 1), (0, 0)]), ops.cast(samples + 1, "int32"))
        first = samples[..., :_NUM_CLEARED]
        fitted = self._fitted(maps, ops.reshape(first, (first.shape[0], -1)))
        later = [(0, 0), (0, 0), (0, samples.shape[2] - first.shape[2]), (0, 0)]
        fitted = ops.pad(ops.reshape(fitted, (*first.shape, 2)), later)
        weights = self.repeats * ops.square(gains)
        values -= fitted * (_share(values, fitted, weights) if self.has_several_views else 1.0)
        variance = ops.sum(self.repeats * weights * ops.sum(ops.square(values), axis=3), axis=0)
        return ops.sqrt(variance / (self.num_traces * ops.sum(weights, axis=0) + 1e-20))

    def _fitted(self, maps: Tensor, samples: Tensor) -> Tensor:
        """(pair, peak, 2): the matched filter's output for the fitted echoes, at these samples."""
        flat = ops.reshape(images.as_iq(maps), (-1, 2))
        sources = ops.top_k(images.magnitude(flat), min(_NUM_SOURCES, flat.shape[0]))[1]
        trips, values = (
            self.ray_table(sources),
            Complex.of(gather(flat, sources)),
        )
        total = 0.0
        for way in [trips, RoundTrips(trips.back, trips.out)][: 1 + self.is_two_way]:
            arrivals, gains, phases = way.of_pairs(self.elements)
            echoes = values.times(Complex.turned_by(self.turn * arrivals - phases)).masked(gains)
            # Far tails are cut off, because denormal floats are slow.
            lags = ops.minimum(ops.square(samples[..., None] - arrivals[:, None]), 60 / self.alpha)
            total += ops.matmul(ops.exp(-self.alpha / 2 * lags), ops.stack(echoes, axis=2))
        fitted = Complex.of(total).times(Complex.turned_by(-self.turn * samples))
        return math.sqrt(self.num_traces) * ops.stack(fitted, axis=2)


def _share(values: Tensor, fitted: Tensor, weights: Tensor) -> Tensor:
    """(view, peak, 1): how much of the fitted echoes the A-scans hold, by least squares.

    Each view is solved alone, so several may have fitted the same echo.
    """
    held, whole = (ops.sum(weights[..., None] * fitted * each, (0, 3)) for each in (values, fitted))
    return ops.clip(held / (whole + 1e-20), 0, 1)[..., None]
