"""The spectral engine, whose physics is computed in the graph.

At each frequency the capture is `P(f) E_back diag(x) E_out^T`, where each E holds the one-way
phases and amplitudes between the elements and the pixels. So it is differentiable in whatever E and
P depend on, and a firing that is left out is a column less.
"""

from collections.abc import Callable, Collection

import numpy as np
from keras import ops

from keras_bclista import memory
from keras_bclista.layers.band import Band
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import gather, pick, product
from keras_bclista.layers.loops import is_unrolled, repeat_while
from keras_bclista.operators.base import Engine
from keras_bclista.operators.factored import retime
from keras_bclista.operators.learned_physics import LearnedPhysics, Legs
from keras_bclista.operators.masked import relative_loudness
from keras_bclista.operators.slice_group import add
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup

Pair = tuple[Tensor, Tensor]  # the real and the imaginary part
_FIRINGS_AT_ONCE = 4  # the least work that a masked frame costs
_COPIES_OF_THE_FIELDS = 4  # while they are computed


class SpectralEngine(Engine):
    """The model to 1e-3, from tables of (element, pixel) alone. `learn` makes physics train."""

    def __init__(self, setup: Setup, learn: Collection[str] = ()) -> None:
        super().__init__(setup, name="spectral")
        self.band = band = Band.of(setup)
        routes = zip(setup.views, rays.grid_routes(setup), strict=True)
        self.two_way_views = tuple(
            index for index, pair in enumerate(routes) if len(rays.both_ways(setup, *pair)) > 1
        )
        num_terms = 5 if setup.scattering or "scattering" in learn else 1
        num_pixels = (len(setup.views) + len(self.two_way_views)) * np.prod(setup.views_shape[1:])
        fields = 8 * len(band.frequencies) * setup.probe.num_elements * num_terms * num_pixels
        memory.require_memory(
            _COPIES_OF_THE_FIELDS * float(fields),
            f"the spectral engine for {setup.grid.num_z} x {setup.grid.num_x} pixels",
            "image a smaller region or use larger pixels",
        )
        self.physics = LearnedPhysics(setup, band, learn, name="physics")
        self.turns = (2 * np.pi * band.frequencies / setup.sampling.rate).astype("float32")
        self.pair_mask = self.add_table("pair_mask", setup.pair_mask[None])

    def at(
        self, mask: Tensor = None, frequency_mask: Tensor = None, training: bool = False
    ) -> "SpectralOperator":
        return SpectralOperator(self, mask, frequency_mask, training)

    def forward(self, maps: Tensor) -> Tensor:
        return self.at().forward(maps)

    def adjoint(self, fmc: Tensor, transpose: int = 0) -> Tensor:
        return self.at().adjoint(fmc)

    def normal(self, maps: Tensor, transpose: int = 0) -> Tensor:
        return self.at().normal(maps)


class SpectralOperator:
    """The engine in one call, which computes the fields E once for all its passes.

    Firings are taken a few at a time, those that some receiver recorded first, until none is left.
    In `training` they are taken at once, since a mask's zeros have gradients too.
    """

    def __init__(
        self, engine: SpectralEngine, mask: Tensor, frequency_mask: Tensor, training: bool
    ) -> None:
        self._engine, self._setup, physics = engine, engine.setup, engine.physics
        self.mask = engine.pair_mask * (1.0 if mask is None else mask)
        self._weights = (
            ops.ones((1, len(engine.turns)), "float32")
            if frequency_mask is None
            else frequency_mask
        )
        self._legs = physics.legs()
        self._at_once = training or is_unrolled() or self.mask.shape[2] <= _FIRINGS_AT_ONCE
        back = self._fields(1)
        self._out = back if physics.is_symmetric else self._fields(0)
        self._back = ops.concatenate(back, axis=1)  # (frequency, 2 x receiver, column)

        # The pulse, and the sum over frequencies: (batch or 1, time, 2 x frequency).
        start, stop = engine.band.span
        angles = ops.arange(stop - start, dtype="float32")[:, None] * engine.turns
        real, imag = _times((ops.cos(angles), ops.sin(angles)), physics.pulse())
        weights = ops.concatenate([self._weights] * 2, axis=1)
        self._waves = ops.concatenate([real, -imag], axis=1) * weights[:, None]

    def forward(self, maps: Tensor) -> Tensor:
        values, (_, receivers, firings) = self._columns(maps), self._setup.fmc_shape

        def part(out: Pair, mask: Tensor, chosen: Tensor) -> Tensor:
            traces = self._project(values, out) * mask[:, None]
            if chosen is None:
                return traces
            places = ops.cast(ops.equal(chosen[..., None], ops.arange(firings)), "float32")
            return ops.matmul(traces, places[:, None])

        span = self._engine.band.span
        blank = 0 * maps[:, :1, :1, :1] * np.zeros((span[1] - span[0], 1, 1), "float32")
        traces = self._over_firings(part, ops.tile(blank, (1, 1, receivers, firings)))
        return retime(traces, span, (0, self._setup.sampling.num_samples), axis=1)

    def adjoint(self, fmc: Tensor, transpose: int = 0) -> Tensor:
        by_firing = ops.transpose(fmc[:, slice(*self._engine.band.span)], (0, 3, 1, 2))

        def part(out: Pair, mask: Tensor, chosen: Tensor) -> Tensor:
            traces = by_firing
            if chosen is not None:
                traces = (
                    pick(by_firing, chosen)
                    if self._is_per_frame
                    else gather(by_firing, chosen[0], 1)
                )
            return self._backproject(ops.transpose(traces, (0, 2, 3, 1)) * mask[:, None], out)

        blank = ops.zeros_like(fmc[:, :1, :1, :1]) * np.zeros(self._setup.map_shape[2:], "float32")
        return self._over_firings(part, ops.tile(blank, (1, *self._setup.map_shape[:2], 1)))

    def normal(self, maps: Tensor, transpose: int = 0) -> Tensor:
        values = self._columns(maps)
        return self._over_firings(
            lambda out, mask, _: self._backproject(self._project(values, out) * mask[:, None], out),
            ops.zeros_like(maps),
        )

    def energy_share(self) -> Tensor:
        """As in `MaskedOperator`, as is the next."""
        pairs = ops.sum(self.mask, axis=(1, 2)) / float(self._setup.pair_mask.sum())
        return ops.reshape(pairs * self._engine.physics.pulse_energy(self._weights), (-1, 1, 1, 1))

    def loudness(self) -> Tensor:
        physics = self._engine.physics
        out, back = (
            add([ops.square(each) for each in legs[1:] if each is not None]) for legs in self._legs
        )
        stated = physics.out.stated_power(), physics.back.stated_power()
        return relative_loudness(self._setup, self.mask, (out, back), stated)

    @property
    def _is_per_frame(self) -> bool:
        return bool(self.mask.shape[0] != 1)

    def _over_firings(
        self, part: Callable[[Pair, Tensor, Tensor], Tensor], zeros: Tensor
    ) -> Tensor:
        """The sum of `part(fields out, mask, chosen)` over some (batch or 1, few) chosen firings.

        The fields are (frequency, batch or 1, few, column). If all are chosen, `chosen` is None.
        """
        if self._at_once:
            return part((self._out[0][:, None], self._out[1][:, None]), self.mask, None)
        count = self.mask.shape[2]
        is_used = ops.cast(ops.max(ops.abs(self.mask), axis=1) > 0, "float32")
        order = ops.top_k(is_used - np.arange(count, dtype="float32") / (2 * count), count)[1]
        num_used = ops.cast(ops.max(ops.sum(is_used, axis=1)), "int32")
        by_firing = ops.transpose(self.mask, (0, 2, 1))

        def step(state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            places = state[0] + ops.arange(_FIRINGS_AT_ONCE)
            chosen = gather(order, ops.minimum(places, count - 1), axis=1)
            mask = ops.transpose(pick(by_firing, chosen), (0, 2, 1)) * ops.cast(
                places < count, "float32"
            )
            out = gather(self._out[0], chosen, axis=1), gather(self._out[1], chosen, axis=1)
            total = state[1] + part(out, mask, chosen)
            return state[0] + _FIRINGS_AT_ONCE, ops.reshape(total, (-1, *zeros.shape[1:]))

        state = (ops.zeros((), "int32"), ops.reshape(zeros, (-1, *zeros.shape[1:])))
        return repeat_while(lambda state: state[0] < num_used, step, state, count)[1]

    def _fields(self, side: int) -> Pair:
        """(frequency, element or firing, column). The columns are each term's pixels, followed by
        those of the views that are also heard the other way round."""
        physics = self._engine.physics
        sides = [physics.out, physics.back]

        def both_ways(own: Tensor, other: Tensor) -> Tensor:
            views = (
                ops.split(other, len(self._setup.views), axis=-1)
                if self._engine.two_way_views
                else []
            )
            return ops.concatenate([own, *(views[at] for at in self._engine.two_way_views)], -1)

        own, other = (
            _with_imaginary(self._legs[at], any(each.is_complex for each in sides))
            for at in (side, 1 - side)
        )
        time, real, imag = (
            None if one is None else both_ways(one, two)
            for one, two in zip(own, other, strict=True)
        )
        angles = -self._engine.turns[:, None, None] * time
        waves = ops.cos(angles), ops.sin(angles)
        fields = (waves[0] * real, waves[1] * real) if imag is None else _times(waves, (real, imag))
        if not physics.has_pattern:
            return fields
        factors = both_ways(*(sides[at].factors for at in (side, 1 - side)))
        factors = ops.transpose(factors, (1, 0, 2))
        real, imag = (
            ops.reshape(each[:, :, None] * factors, (*each.shape[:2], -1)) for each in fields
        )
        return real, imag

    def _columns(self, maps: Tensor) -> Pair:
        """(batch, 1, column): each column's complex amplitude."""
        views = ops.split(maps, len(self._setup.views), axis=1)
        maps = ops.concatenate([maps, *(views[at] for at in self._engine.two_way_views)], axis=1)
        flat = ops.reshape(maps, (-1, 1, maps.shape[1] * maps.shape[2], maps.shape[3]))
        # The sine atom is the imaginary part of the pulse, so its amplitude is conjugated.
        values = (
            flat[..., 0],
            -flat[..., 1] if self._setup.quadrature else ops.zeros_like(flat[..., 0]),
        )
        if not self._engine.physics.has_pattern:
            return values
        weights = self._engine.physics.term_weights()
        real, imag = _times(values, (weights[0][:, None], weights[1][:, None]))
        shape = (-1, 1, real.shape[1] * real.shape[2])
        return ops.reshape(real, shape), ops.reshape(imag, shape)

    def _maps(self, real: Tensor, imag: Tensor) -> Tensor:
        """The transpose of `_columns`, from (batch, column) values."""
        physics, (num_views, num_z, num_x) = self._engine.physics, self._setup.views_shape
        if physics.has_pattern:
            weights = physics.term_weights()
            shape = (-1, len(weights[0]), real.shape[1] // len(weights[0]))
            terms = ops.reshape(real, shape), ops.reshape(imag, shape)
            real, imag = (
                ops.sum(each, axis=1)
                for each in _times(terms, (weights[0][:, None], -weights[1][:, None]))
            )
        maps = ops.stack([real, -imag][: self._setup.channels], axis=-1)
        num_images = num_views + len(self._engine.two_way_views)
        images = ops.split(
            ops.reshape(maps, (-1, num_images * num_z, num_x, maps.shape[-1])), num_images, axis=1
        )
        for view, reverse in zip(self._engine.two_way_views, images[num_views:], strict=True):
            images[view] += reverse
        return ops.concatenate(images[:num_views], axis=1)

    def _project(self, values: Pair, out: Pair) -> Tensor:
        """(batch, time, receiver, few)"""
        (count, rows, columns), few = self._back.shape, out[0].shape[2]
        sent = ops.reshape(ops.concatenate(_times(out, values), axis=2), (count, -1, columns))
        sums = product(sent, self._back, transpose_b=True)
        sums = ops.reshape(sums, (count, -1, 2 * few, rows))
        (first, second), (third, fourth) = (
            ops.split(each, 2, axis=3) for each in ops.split(sums, 2, axis=2)
        )
        spectra = ops.transpose(ops.concatenate([first - fourth, second + third]), (1, 0, 3, 2))
        traces = ops.matmul(self._waves, ops.reshape(spectra, (-1, 2 * count, rows // 2 * few)))
        return ops.reshape(traces, (-1, self._waves.shape[1], rows // 2, few))

    def _backproject(self, traces: Tensor, out: Pair) -> Tensor:
        """The transpose of `_project`, as maps."""
        (count, rows, columns), (_, length, receivers, few) = self._back.shape, traces.shape
        spectra = product(self._waves, ops.reshape(traces, (-1, length, receivers * few)), True)
        spectra = ops.transpose(ops.reshape(spectra, (-1, 2 * count, receivers, few)), (1, 0, 3, 2))
        real, imag = ops.split(spectra, 2)
        halves = [ops.concatenate(each, axis=3) for each in [(real, imag), (imag, -real)]]
        heard = (
            ops.reshape(
                product(ops.reshape(half, (count, -1, rows)), self._back), (count, -1, few, columns)
            )
            for half in halves
        )
        images = _times((next(heard), next(heard)), (out[0], -out[1]))
        return self._maps(*(ops.sum(ops.sum(each, axis=0), axis=1) for each in images))


def _times(first: Pair, second: Pair) -> Pair:
    return (
        first[0] * second[0] - first[1] * second[1],
        first[0] * second[1] + first[1] * second[0],
    )


def _with_imaginary(legs: Legs, is_needed: bool) -> Legs:
    return (
        legs._replace(imag=ops.zeros_like(legs.real)) if is_needed and legs.imag is None else legs
    )
