"""The one pass over the A-scans: the adjoint of the forward model.

Input: (1, pair, time). Output: (view, z, x, 2), the I/Q image, in which a lone reflector reads the
rms amplitude of its echoes.
"""

import math
from typing import Any

import numpy as np
from keras import ops

from keras_bclista import memory
from keras_bclista.inspection.inspector.filters import TimeFilter, matched
from keras_bclista.inspection.inspector.gram import Complex
from keras_bclista.inspection.inspector.rays import Legs, RayTable, is_two_way
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.layers.engines import exact_engine
from keras_bclista.layers.engines.factored import retime
from keras_bclista.layers.engines.pairs import Pairs
from keras_bclista.layers.loops import each_of
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.storage import storage_bytes

_MAX_TABLE_BYTES = 1.2 * memory.GIB  # of an exact engine; a coarse one has half
_MAX_PAIRS_WITHOUT_TILES = 1024  # up to here a plain sum is about as fast as the tiled engine
_SAMPLES_PER_BANDWIDTH = 14  # the nearest is then right to 5e-2, as a coarse engine is
_LOOKUPS_PER_PIECE = 2**21  # 24 MB while they are summed


def pays_for_tables(setup: Setup) -> bool:
    """Whether an engine is worth its building, and fits into a bounded memory."""
    is_quicker = setup.is_convolution or setup.pair_mask.size > _MAX_PAIRS_WITHOUT_TILES
    return is_quicker and storage_bytes(setup)[exact_engine(setup)] < _MAX_TABLE_BYTES


class EngineBeamformer(TableLayer):
    """By the matrix products of an engine."""

    def __init__(self, setup: Setup, pairs: Pairs, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.adjoint = pairs.adjoint
        norms = rays.sensitivity(setup) * rays.column_energy(setup)
        self.scales = self.add_table("scales", 1 / norms.reshape(*setup.views_shape, 1))

    def call(self, traces: Tensor) -> Tensor:
        return ops.reshape(self.adjoint(traces), (*self.scales.shape[:3], 2)) * self.scales


class Baseband(TableLayer):
    """Input: (1, pair, time). Output: (pair + 1, step, 2), matched, upsampled, and without the
    carrier, whose phase then is a factor for each element. The last A-scan is silent."""

    def __init__(self, setup: Setup, pairs: Pairs, ray_table: RayTable, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        pulse, rate, mask = setup.pulse, setup.sampling.rate, setup.pair_mask
        self.turn = 2 * math.pi * pulse.frequency / rate  # radians in a sample
        self.upsampling = math.ceil(
            _SAMPLES_PER_BANDWIDTH * pulse.bandwidth * pulse.frequency / rate
        )
        self.filter = TimeFilter(matched(pulse, rate, self.upsampling))
        first, last = math.floor(ray_table.earliest) - 2, math.ceil(ray_table.latest) + 2
        self.first_step, self.num_steps = self.upsampling * first, self.upsampling * (last - first)
        angles = self.turn * np.arange(self.upsampling * pairs.span[1]) / self.upsampling
        self.carrier = self.add_table("carrier", np.array([np.cos(angles), np.sin(angles)]))
        # (firing, receiver): which of the output's A-scans is theirs
        self.places = np.where(mask, pairs.places.numpy().reshape(mask.shape), len(pairs.first)).T

    def call(self, traces: Tensor) -> Tensor:
        analytic = ops.reshape(self.filter(traces), (traces.shape[1], -1, 2))
        baseband = Complex.of(analytic).times(Complex(self.carrier[0], self.carrier[1]))
        span = self.first_step, self.first_step + self.num_steps
        baseband = retime(ops.stack(baseband, axis=2), (0, analytic.shape[1]), span, axis=1)
        return ops.pad(baseband, [(0, 1), (0, 0), (0, 0)])

    def steps(self, legs: Legs) -> Tensor:
        return ops.cast(ops.round(self.upsampling * legs.delays), "int32")

    def weights(self, legs: Legs) -> Complex:
        return Complex.turned_by(legs.phases - self.turn * legs.delays).masked(legs.gains)


class DelayAndSum(TableLayer):
    """A piece of the grid at a time, with no tables but the rays."""

    def __init__(self, setup: Setup, pairs: Pairs, ray_table: RayTable, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.ray_table, self.views_shape, mask = ray_table, setup.views_shape, setup.pair_mask
        self.baseband = Baseband(setup, pairs, ray_table)
        self.places = self.add_table("places", self.baseband.places.ravel())
        self.gain = (1 + is_two_way(setup)) / math.sqrt(mask.sum())
        self.piece = min(max(_LOOKUPS_PER_PIECE // mask.size, 1), math.prod(self.views_shape))

    def call(self, traces: Tensor) -> Tensor:
        samples = ops.reshape(gather(self.baseband(traces), self.places), (-1, 2))
        count = math.prod(self.views_shape)
        pieces = each_of(
            lambda start: self._focused(
                samples, ops.minimum(start + ops.arange(self.piece), count - 1)
            ),
            np.arange(0, count, self.piece, dtype="int32"),
            (self.piece, 2),
        )
        return self.gain * ops.reshape(ops.reshape(pieces, (-1, 2))[:count], (*self.views_shape, 2))

    def _focused(self, samples: Tensor, pixels: Tensor) -> Tensor:
        """(pixel, 2), from flat (firing, receiver, step) samples."""
        out, back, baseband = *self.ray_table(pixels), self.baseband
        starts = baseband.num_steps * np.arange(baseband.places.size, dtype="int32")
        starts = starts.reshape(baseband.places.shape)
        sent = baseband.steps(out) + (starts[:, 0] - baseband.first_step)
        values = gather(samples, sent[:, :, None] + (baseband.steps(back) + starts[0])[:, None])
        heard = _weighted_sum(baseband.weights(out), ops.reshape(values, (*values.shape[:2], -1)))
        return ops.stack([ops.sum(part, axis=1) for part in heard.times(baseband.weights(back))], 1)


def _weighted_sum(weights: Complex, values: Tensor) -> Complex:
    """(point, column), from (point, term) weights and (point, term, column and I/Q) values."""
    sums = ops.matmul(ops.stack(weights, axis=1), values)
    by_real, by_imag = ops.unstack(ops.reshape(sums, (sums.shape[0], 2, -1, 2)), axis=1)
    return Complex(by_real[..., 0] - by_imag[..., 1], by_real[..., 1] + by_imag[..., 0])
