"""The paper's learned solver, and stronger forms of it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, Self

import keras
from keras import ops

from keras_bclista.errors import InputError, require_count
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.engines import (
    Engine,
    GramEngine,
    Transposes,
    choose_engine,
    require_engine_memory,
)
from keras_bclista.layers.physics_weights import is_physics
from keras_bclista.layers.threshold import frame_max, magnitude
from keras_bclista.layers.updates import VARIANTS, Update
from keras_bclista.models import stored
from keras_bclista.models.base import marked
from keras_bclista.models.distributed import MultiWorkerFit
from keras_bclista.models.solver import EXPECTED_FRAMES, Solver, unit_of
from keras_bclista.physics.setup import Setup

_TRAINABLE_PARTS = ("steps", "thresholds", "aggregator", "kernels")


@keras.saving.register_keras_serializable("keras_bclista")
class BCLISTA(MultiWorkerFit, Solver):
    """ISTA unrolled into layers with learned values: equation (5) of the paper.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.
        num_layers: Each costs as much as an iteration of `BCFISTA`.
        engine: How the operator is computed: "conv" (the paper's convolutions), "factored", "gram",
            "tiled", "coarse", or "auto" for the fastest exact one.
        variant: The update: "paper", "plain" (the same, for the paper's learning rate), "plus" or
            the stronger "neighbours" for reflectors on the grid, "gated" for realistic ones, or a
            subclass of `Update`.
        train: Any of "steps", "thresholds", "aggregator" and "kernels". The last are the
            Conv1DTranspose kernels on the conv engine, and the filter bank on the factored one. The
            forward model never trains.
        share_transpose: Without it, each layer has its own kernels and aggregator.
        regularization: The untrained threshold, as a fraction of each frame's `max |A^T y|`.
        folded: Is set by `fold`.

    Input:
        (batch, time, receiver, transmitter or firing), A-scans in any unit.

    Output:
        (batch, z, x, channel), the reflectivity. It has two channels for I/Q, and one otherwise.
    """

    needs_exact_norm = False  # the layers' own steps are only scaled by it

    def __init__(
        self,
        setup: Setup,
        num_layers: int = 5,
        engine: str = "auto",
        *,
        variant: str | type[Update] = "paper",
        train: Collection[str] = ("steps", "thresholds"),
        share_transpose: bool = True,
        regularization: float = 0.03,
        folded: bool = False,
        **kwargs: Any,
    ) -> None:
        num_layers = require_count("num_layers", num_layers)
        parts = {train} if isinstance(train, str) else set(train)
        if unknown := parts - set(_TRAINABLE_PARTS):
            raise InputError(
                f"cannot train {sorted(unknown)}; choose from {', '.join(_TRAINABLE_PARTS)}"
            )
        update = _update_class(variant)
        if not 0 < regularization < 1:
            raise InputError(f"regularization must lie between 0 and 1, not {regularization}")
        transposes = Transposes(1, "kernels" in parts, "aggregator" in parts)
        if transposes.learned and engine in ("gram", "coarse"):
            raise InputError(
                f"kernels and aggregator cannot train on the {engine} engine; "
                "train on factored or conv, then call fold()"
            )
        if transposes.learned and not share_transpose:
            transposes = replace(transposes, count=num_layers)
        if folded and transposes.count > 1:
            raise InputError("only a transpose that the layers share folds into one matrix")
        num_steps = 0 if transposes.learned else (num_layers - 1) * EXPECTED_FRAMES
        super().__init__(setup, engine, **kwargs)

        operator = self._make_operator(choose_engine(setup, engine, num_steps), transposes)
        self.operator = _frozen_in_gram(operator) if folded else operator
        self.update = update(num_layers, setup.channels, regularization, parts)
        if update not in VARIANTS.values():
            self.update.build_layers(setup.map_shape)
        self.num_layers = self.num_steps = num_layers
        self.variant = variant
        self.train = tuple(part for part in _TRAINABLE_PARTS if part in parts)
        self.share_transpose = share_transpose
        self.regularization = regularization
        self.folded = folded
        self.takes_backprojection = not transposes.learned
        self._one_transpose = transposes.count == 1
        self._first_contents = self._contents()

    def call(self, inputs: Tensor, training: bool = False) -> Tensor:
        if isinstance(inputs, Mapping) and not self.takes_backprojection:
            raise InputError(
                "a model that learns its transpose needs captures, not back-projections"
            )
        image = self.backprojection(inputs)
        unit = unit_of(image)
        peak = frame_max(magnitude(image / unit))
        image = image / unit / peak

        def residual_of(maps: Tensor, layer: Tensor) -> Tensor:
            if self._one_transpose:
                return image - self.overlap * self.normal(maps)
            own_image = self.backprojection(inputs, layer) / unit / peak
            return own_image - self.overlap * self.normal(maps, layer)

        unroll = bool(training) or not self._one_transpose
        maps = self.update.run(image, residual_of, self.overlap, unroll)
        maps *= (peak * self.overlap) * unit * self.gain
        # Written so that a NaN, as from an overflow, does not read as an empty frame.
        return marked(ops.where(peak <= 1e-6, ops.zeros_like(maps), maps), inputs)

    def on_image(
        self,
        image: Tensor,
        normal: Callable[[Tensor], Tensor],
        overlap: Tensor,
        support: Tensor = None,
    ) -> Tensor:
        peak = frame_max(magnitude(image))
        image = image / peak
        return peak * self.update.run(
            image, lambda maps, _: image - normal(maps), overlap, False, support
        )

    def fold(self) -> "BCLISTA":
        """A copy for inference with the same output, whose layers each use one Gram matrix."""
        if self.takes_backprojection:
            return self.bound_to(self.setup, "gram")
        copy = self.rebuilt(folded=True)
        copy.operator.inner.take_transposes(getattr(self.operator, "inner", self.operator))
        copy.operator.fold()
        return copy

    def bound_to(self, setup: Setup, engine: str = "auto") -> "BCLISTA":
        """A model with this one's learned values, for another setup."""
        if not self.takes_backprojection:
            raise InputError(
                "learned kernels and aggregators belong to one setup; train a new model"
            )
        if self.variant in ("plus", "neighbours") and setup.channels != self.setup.channels:
            kind = "I/Q" if self.setup.quadrature else "real"
            raise InputError(
                f"this model was trained on {kind} maps; set quadrature={self.setup.quadrature}"
            )
        return self.rebuilt(setup=setup, engine=engine)

    def rebuilt(self, **changes: Any) -> Self:
        """A model with some arguments changed, and this one's values outside the operator."""
        copy = super().rebuilt(variant=self.variant, **changes)
        if self.built and not copy.built:
            copy.build_from_config(self.get_build_config())
        for target, source in zip(*map(_outside_operator, (copy, self)), strict=True):
            target.assign(source)
        return copy

    def _contents(self) -> str:
        return f"{type(self.update).__qualname__} {stored.num_learned(self.weights)}"

    def get_config(self) -> dict[str, Any]:
        if type(self) is BCLISTA and self._contents() != self._first_contents:
            raise InputError(
                "this model was given other layers or weights after it was made, which loading "
                "could not make again; put them in an Update that you give as variant, or in a "
                "subclass"
            )
        names = ("num_layers", "variant", "share_transpose", "regularization", "folded")
        config = {name: getattr(self, name) for name in names}
        if not isinstance(self.variant, str):
            config["variant"] = keras.saving.get_registered_name(self.variant)
        return {**super().get_config(), **config, "train": list(self.train)}


def _update_class(variant: Any) -> type[Update]:
    found = variant
    if isinstance(variant, str):
        found = VARIANTS.get(variant) or keras.saving.get_registered_object(variant)
    if not (isinstance(found, type) and issubclass(found, Update)):
        raise InputError(
            f"unknown variant {variant!r}; choose from {', '.join(VARIANTS)}, or give an Update "
            "class. To load a model with its own update, first import the code that registers it"
        )
    return found


def _outside_operator(model: BCLISTA) -> list[keras.Variable]:
    inside = {id(weight) for weight in model.operator.weights}
    return [each for each in model.weights if id(each) not in inside and not is_physics(each)]


def _frozen_in_gram(operator: Engine) -> GramEngine:
    require_engine_memory(operator.setup, "gram")
    operator.trainable = False
    return GramEngine(operator, folded=True)
