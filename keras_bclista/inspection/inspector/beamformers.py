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


class DelayAndSum(TableLayer):
    """A piece of the grid at a time, with no tables but the rays.

    It looks the A-scans up without their carrier, whose phase then is a factor for each element.
    """

    def __init__(self, setup: Setup, pairs: Pairs, ray_table: RayTable, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        pulse, rate, mask = setup.pulse, setup.sampling.rate, setup.pair_mask
        self.ray_table, self.views_shape = ray_table, setup.views_shape
        self.turn = 2 * math.pi * pulse.frequency / rate  # radians in a sample
        self.upsampling = math.ceil(
            _SAMPLES_PER_BANDWIDTH * pulse.bandwidth * pulse.frequency / rate
        )
        self.filter = TimeFilter(matched(pulse, rate, self.upsampling))
        first, last = math.floor(ray_table.earliest) - 2, math.ceil(ray_table.latest) + 2
        self.span = self.upsampling * first, self.upsampling * last
        angles = self.turn * np.arange(self.upsampling * pairs.span[1]) / self.upsampling
        self.carrier = self.add_table("carrier", np.array([np.cos(angles), np.sin(angles)]))
        places = np.where(mask, pairs.places.numpy().reshape(mask.shape), len(pairs.first))
        self.places = self.add_table("places", places.T.ravel())
        self.gain = (1 + is_two_way(setup)) / math.sqrt(mask.sum())
        self.piece = min(max(_LOOKUPS_PER_PIECE // mask.size, 1), math.prod(self.views_shape))

    def call(self, traces: Tensor) -> Tensor:
        analytic = ops.reshape(self.filter(traces), (traces.shape[1], -1, 2))
        baseband = Complex.of(analytic).times(Complex(self.carrier[0], self.carrier[1]))
        baseband = retime(ops.stack(baseband, axis=2), (0, analytic.shape[1]), self.span, axis=1)
        rows = gather(ops.pad(baseband, [(0, 1), (0, 0), (0, 0)]), self.places)
        samples, count = ops.reshape(rows, (-1, 2)), math.prod(self.views_shape)
        pieces = each_of(
            lambda start: self._focused(
                samples, ops.minimum(start + ops.arange(self.piece), count - 1)
            ),
            np.arange(0, count, self.piece, dtype="int32"),
            (self.piece, 2),
        )
        return self.gain * ops.reshape(ops.reshape(pieces, (-1, 2))[:count], (*self.views_shape, 2))

    def _focused(self, samples: Tensor, pixels: Tensor) -> Tensor:
        """(pixel, 2), from flat (firing, receiver, time) samples."""
        out, back = self.ray_table(pixels)
        length, num_receivers = self.span[1] - self.span[0], back.delays.shape[1]
        index = self._steps(out, length * num_receivers)[:, :, None] - self.span[0]
        values = gather(samples, index + self._steps(back, length)[:, None])
        sent = ops.matmul(
            ops.stack(self._weights(out), axis=1), ops.reshape(values, (*values.shape[:2], -1))
        )
        by_real, by_imag = ops.unstack(ops.reshape(sent, (-1, 2, num_receivers, 2)), axis=1)
        heard = Complex(by_real[..., 0] - by_imag[..., 1], by_real[..., 1] + by_imag[..., 0])
        return ops.stack([ops.sum(part, axis=1) for part in heard.times(self._weights(back))], 1)

    def _steps(self, legs: Legs, stride: int) -> Tensor:
        starts = stride * np.arange(legs.delays.shape[1], dtype="int32")
        return ops.cast(ops.round(self.upsampling * legs.delays), "int32") + starts

    def _weights(self, legs: Legs) -> Complex:
        return Complex.turned_by(legs.phases - self.turn * legs.delays).masked(legs.gains)
