"""The one pass over the A-scans: the adjoint of the forward model.

Input: (1, pair, time). Output: (view, z, x, 2), the I/Q image, in which a lone reflector reads the
rms amplitude of its echoes.
"""

import math
from typing import Any

import numpy as np
from keras import ops

from keras_bclista import memory
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather, graph_when_eager
from keras_bclista.layers.filters import TimeFilter, matched
from keras_bclista.layers.loops import each_of
from keras_bclista.operators import NO_ENGINE, Engine, Transposes, exact_engine, make_engine
from keras_bclista.operators.factored import FactoredEngine, retime
from keras_bclista.operators.pairs import FactoredPairs, Pairs
from keras_bclista.operators.slice_group import add
from keras_bclista.operators.traced.gram import Complex
from keras_bclista.operators.traced.rays import Legs, RayTable, is_two_way
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.storage import storage_bytes

_MAX_TABLE_BYTES = 1.2 * memory.GIB  # of an exact engine; a coarse one has half
_MAX_PAIRS_WITHOUT_TILES = 1024  # up to here a plain sum is about as fast as the tiled engine
_SAMPLES_PER_BANDWIDTH = 14  # the nearest is then right to 5e-2, as a coarse engine is
_LOOKUPS_PER_PIECE = 2**21  # 24 MB while they are summed
_SLICES_PER_PIECE = 16  # about as much, for a thousand columns


def pays_for_tables(setup: Setup) -> bool:
    """Whether an engine is worth its building, and fits into a bounded memory."""
    is_quicker = setup.is_convolution or setup.pair_mask.size > _MAX_PAIRS_WITHOUT_TILES
    return is_quicker and storage_bytes(setup)[exact_engine(setup)] < _MAX_TABLE_BYTES


def engine_for_one_pass(setup: Setup, is_exact: bool) -> Engine:
    """For a solver without a fitting engine of its own. Only an exact one has a forward model."""
    name = "coarse" if setup.scattering or pays_for_tables(setup) else NO_ENGINE
    return make_engine(setup, exact_engine(setup) if is_exact else name, Transposes())


def on_pairs(engine: Engine, num_samples: int) -> Pairs:
    return (FactoredPairs if isinstance(engine, FactoredEngine) else Pairs)(engine, num_samples)


def beamformer(setup: Setup, pairs: Pairs, ray_table: RayTable) -> TableLayer:
    if pairs.engine().name != NO_ENGINE:
        return EngineBeamformer(setup, pairs)
    return (SliceSum if setup.is_convolution else DelayAndSum)(setup, pairs, ray_table)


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

    def apodisation(self, legs: Legs) -> Complex:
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
        self.focused = graph_when_eager(self._focused)

    def call(self, traces: Tensor) -> Tensor:
        samples = ops.reshape(gather(self.baseband(traces), self.places), (-1, 2))
        count = math.prod(self.views_shape)
        pieces = each_of(
            lambda start: self.focused(
                samples, ops.minimum(start + ops.arange(self.piece), count - 1)
            ),
            np.arange(0, count, self.piece, dtype="int32"),
            (self.piece, 2),
        )
        return self.gain * ops.reshape(ops.reshape(pieces, (-1, 2))[:count], (*self.views_shape, 2))

    def _focused(self, samples: Tensor, pixels: Tensor) -> Tensor:
        """(pixel, 2), from flat (firing, receiver, step) samples."""
        (out, back), baseband = self.ray_table(pixels), self.baseband
        scans = np.arange(baseband.places.size, dtype="int32").reshape(baseband.places.shape)
        starts = baseband.num_steps * scans
        sent = baseband.steps(out) + (starts[:, 0] - baseband.first_step)
        values = gather(samples, sent[:, :, None] + (baseband.steps(back) + starts[0])[:, None])
        heard = _weighted_sum(
            baseband.apodisation(out), ops.reshape(values, (*values.shape[:2], -1))
        )
        return ops.stack(
            [ops.sum(part, axis=1) for part in heard.times(baseband.apodisation(back))], 1
        )


class SliceSum(TableLayer):
    """The same sum for a convolution, a row of the grid at a time.

    In a slice, a pair's delay depends only on the pixel's offset from its transmitter. So one
    lookup fetches a sample of all the slice's A-scans, which is 30 x faster than one for each.
    """

    def __init__(self, setup: Setup, pairs: Pairs, ray_table: RayTable, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.ray_table, self.grid, count = ray_table, setup.grid, setup.probe.num_elements
        self.baseband = Baseband(setup, pairs, ray_table)
        lateral = setup.grid.x - setup.probe.element_x[:, None]
        _, offsets = rays.distinct_distances(lateral - lateral.min(), setup.grid.x_step)
        distances = ray_table.distances.numpy().T  # (element, x), as `offsets`
        to_receiver = np.zeros((offsets.max() + 1, count), int)
        places = np.full((count, count), len(pairs.first))
        for spacing in range(count):
            to_receiver[offsets[: count - spacing], spacing] = distances[spacing:]
            places[spacing, : count - spacing] = np.diagonal(self.baseband.places, spacing)
        self.to_receiver = self.add_table("to_receiver", to_receiver)  # (offset, slice)
        self.places = self.add_table("places", places)  # (slice, transmitter)
        self.of_pixels = self.add_table("of_pixels", offsets * count + np.arange(count)[:, None])
        self.repeats = np.minimum(1 + np.arange(count), 2).astype("float32")
        self.gain = 1 / math.sqrt(setup.pair_mask.sum())
        self.focused = graph_when_eager(self._focused)

    def call(self, traces: Tensor) -> Tensor:
        baseband, count, groups = self.baseband(traces), len(self.repeats), {}
        for first in range(0, count, _SLICES_PER_PIECE):  # later slices have fewer pairs
            rows = gather(baseband, self.places[first : first + _SLICES_PER_PIECE, : count - first])
            groups[first] = ops.reshape(
                ops.transpose(rows, (0, 2, 1, 3)), (-1, 2 * (count - first))
            )
        rows = np.arange(self.grid.num_z, dtype="int32")
        image = each_of(lambda row: self.focused(groups, row), rows, (self.grid.num_x, 2))
        scales = ops.reshape(self.ray_table.scales, (1, *image.shape[:2], 1))
        return image * (self.gain * ops.square(scales))

    def _focused(self, groups: dict[int, Tensor], row: Tensor) -> Tensor:
        """(x, 2), from each group's (slice and step, transmitter and I/Q) samples."""
        baseband, legs, parts = self.baseband, self.ray_table.at_each_distance(row), []
        steps, *of_legs = (
            gather(each, self.to_receiver)
            for each in (baseband.steps(legs), *baseband.apodisation(legs))
        )
        sent = Complex(*(each[:, :1] for each in of_legs))
        weights = Complex(*of_legs).times(sent).masked(self.repeats)
        starts = baseband.num_steps * (np.arange(steps.shape[1], dtype="int32") % _SLICES_PER_PIECE)
        steps += steps[:, :1] + (starts - baseband.first_step)
        for first, samples in groups.items():
            own = np.s_[:, first : first + _SLICES_PER_PIECE]
            own_weights = Complex(*(each[own] for each in weights))
            sums = ops.stack(_weighted_sum(own_weights, gather(samples, steps[own])), axis=2)
            parts.append(ops.pad(sums, [(0, 0), (0, first), (0, 0)]))
        return ops.sum(gather(ops.reshape(add(parts), (-1, 2)), self.of_pixels), axis=0)


def _weighted_sum(weights: Complex, values: Tensor) -> Complex:
    """(point, column), from (point, term) weights and (point, term, column and I/Q) values."""
    sums = ops.matmul(ops.stack(weights, axis=1), values)
    by_real, by_imag = ops.unstack(ops.reshape(sums, (sums.shape[0], 2, -1, 2)), axis=1)
    return Complex(by_real[..., 0] - by_imag[..., 1], by_real[..., 1] + by_imag[..., 0])
