"""The paper's learned solver, and stronger forms of it."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, Self

import keras
from keras import ops

from keras_bclista.errors import InputError, require_count
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.threshold import frame_max, magnitude
from keras_bclista.layers.updates import VARIANTS, Update
from keras_bclista.layers.updates.proximal import ProximalUpdate
from keras_bclista.models import stored
from keras_bclista.models.base import marked
from keras_bclista.models.distributed import MultiWorkerFit
from keras_bclista.models.solver import EXPECTED_FRAMES, Solver, unit_of
from keras_bclista.operators import (
    Engine,
    GramEngine,
    Transposes,
    choose_engine,
    require_engine_memory,
)
from keras_bclista.physics.parameters import LEARNABLE
from keras_bclista.physics.setup import Setup

_TRAINABLE_PARTS = ("steps", "thresholds", "aggregator", "kernels", "forward_kernels", *LEARNABLE)


@keras.saving.register_keras_serializable("keras_bclista")
class BCLISTA(MultiWorkerFit, Solver):
    """ISTA unrolled into layers with learned values: equation (5) of the paper.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.
        num_layers: Each costs as much as an iteration of `BCFISTA`.
        engine: How the operator is computed: "conv" (the paper's convolutions), "factored", "gram",
            "tiled", "coarse", "spectral", or "auto" for the fastest exact one.
        variant: The update: "paper", "plain" (the same, for the paper's learning rate), "plus" or
            the stronger "neighbours" for reflectors on the grid, "gated" for realistic ones, or a
            subclass of `Update`.
        train: Any of "steps", "thresholds", "aggregator", "kernels" and "forward_kernels". The last
            two are those of Conv1DTranspose and of Conv1D on the conv engine, and the filter banks
            on the factored one. Or, on the spectral engine, the physics: "pulse", "velocity",
            "gains", "delays", "directivity" and "scattering", which `learned_setup()` returns.
        share_transpose: Without it, each layer has its own kernels and aggregator.
        regularization: The untrained threshold, as a fraction of each frame's `max |A^T y|`.
        folded: Is set by `fold`.
        prox: A Keras model from maps to maps, such as a denoiser, in place of the paper's soft
            threshold. It sees maps in which the strongest lone reflector is about 1.

    Input:
        (batch, time, receiver, transmitter or firing), A-scans in any unit. Or a dict of that `fmc`
        and a `mask`, (batch, receiver, transmitter or firing), which is 1 for a recorded pair.

    Output:
        (batch, z, x, channel), the reflectivity. It has two channels for I/Q, and one otherwise.
        A call with `return_iterates=True` gives each step's, as (batch, step, z, x, channel).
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
        prox: keras.layers.Layer | None = None,
        **kwargs: Any,
    ) -> None:
        num_layers = require_count("num_layers", num_layers)
        parts = {train} if isinstance(train, str) else set(train)
        if unknown := parts - set(_TRAINABLE_PARTS):
            raise InputError(
                f"cannot train {sorted(unknown)}; choose from {', '.join(_TRAINABLE_PARTS)}"
            )
        if prox is not None and variant != "paper":
            raise InputError("prox replaces the threshold of the paper's update; leave variant out")
        update = _update_class(variant) if prox is None else ProximalUpdate
        if not 0 < regularization < 1:
            raise InputError(f"regularization must lie between 0 and 1, not {regularization}")
        transposes = Transposes(
            1, "kernels" in parts, "aggregator" in parts, "forward_kernels" in parts
        )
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

        self.learn = tuple(part for part in LEARNABLE if part in parts)
        name = choose_engine(setup, engine, num_steps, self.learn)
        operator = self._make_operator(name, transposes)
        self.operator = _frozen_in_gram(operator) if folded else operator
        self.update = update(num_layers, setup.channels, regularization, parts)
        self._take_prox(prox)
        if prox is not None:
            self.update.prox = self.prox.__call__  # as a layer, its weights would be saved twice
        elif update not in VARIANTS.values():
            self.update.build_layers(setup.map_shape)
        self.num_layers = self.num_steps = num_layers
        self.variant = variant
        self.train = tuple(part for part in _TRAINABLE_PARTS if part in parts)
        self.share_transpose = share_transpose
        self.regularization = regularization
        self.folded = folded
        self.takes_backprojection = not (transposes.learned or self.learn)
        self._one_transpose = transposes.count == 1
        self._trains_large_kernels = name == "conv" and bool(parts & {"kernels", "forward_kernels"})
        self._first_contents = self._contents()

    def call(self, inputs: Tensor, training: bool = False, return_iterates: bool = False) -> Tensor:
        problem = self.problem(inputs, training)
        unit, overlap = unit_of(problem.image), problem.overlap
        peak = frame_max(magnitude(problem.image / unit))
        image = problem.image / unit / peak

        def residual_of(maps: Tensor, layer: Tensor) -> Tensor:
            if self._one_transpose:
                return image - overlap * problem.normal(maps)
            return problem.image_by(layer) / unit / peak - overlap * problem.normal(maps, layer)

        def reflectivity(maps: Tensor) -> Tensor:
            maps *= (peak * overlap) * unit * problem.gain
            # Written so that a NaN, as from an overflow, does not read as an empty frame.
            return ops.where(peak <= 1e-6, ops.zeros_like(maps), maps)

        # Unrolled, each layer's gradient of the kernels is held to the end, unless XLA fuses it.
        saves_memory = self._trains_large_kernels and not self.jit_compile
        unroll = (bool(training) and not saves_memory) or not self._one_transpose
        iterates: list[Tensor] | None = [] if return_iterates else None
        last = self.update.run(image, residual_of, overlap, unroll, iterates=iterates)
        maps = ops.stack(list(map(reflectivity, iterates)), 1) if iterates else reflectivity(last)
        return marked(maps, inputs)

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
        if self.takes_backprojection or self.learn:
            return self.bound_to(self.learned_setup(), "gram")
        copy = self.rebuilt(folded=True)
        unfolded: Any = getattr(self.operator, "inner", self.operator)
        copy.operator.inner.set_weights(unfolded.get_weights())
        copy.operator.fold()
        return copy

    def bound_to(self, setup: Setup, engine: str = "auto") -> "BCLISTA":
        """A model with this one's learned values, for another setup.

        Its physics is that of `setup`, and fixed. To keep what was learned, give `learned_setup()`.
        """
        if not (self.takes_backprojection or self.learn):
            raise InputError(
                "learned kernels and aggregators belong to one setup; train a new model"
            )
        if self.variant in ("plus", "neighbours") and setup.channels != self.setup.channels:
            kind = "I/Q" if self.setup.quadrature else "real"
            raise InputError(
                f"this model was trained on {kind} maps; set quadrature={self.setup.quadrature}"
            )
        train = [part for part in self.train if part not in self.learn]
        return self.rebuilt(setup=setup, engine=engine, train=train)

    def rebuilt(self, **changes: Any) -> Self:
        return super().rebuilt(variant=self.variant, **changes)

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


def _frozen_in_gram(operator: Engine) -> GramEngine:
    require_engine_memory(operator.setup, "gram")
    operator.trainable = False
    return GramEngine(operator, folded=True)
