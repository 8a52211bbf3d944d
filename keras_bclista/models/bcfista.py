"""Algorithm 1 of the paper."""

import math
from collections.abc import Callable
from typing import Any

import keras
from keras import ops

from keras_bclista.errors import InputError, require_count
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.engines import Transposes, choose_engine
from keras_bclista.layers.loops import repeat
from keras_bclista.layers.threshold import frame_max, magnitude, soft_threshold
from keras_bclista.models.base import marked
from keras_bclista.models.solver import EXPECTED_FRAMES, Solver, unit_of
from keras_bclista.physics.setup import Setup


@keras.saving.register_keras_serializable("keras_bclista")
class BCFISTA(Solver):
    """Minimises the LASSO `|A x - y|^2 / 2 + lambda |w x|_1` with a step of `1 / lipschitz`.

    The weights w are the `column_norms`, so that a deep flaw is shrunk no more than a shallow one
    with an equally strong echo. They are 1 in the paper's problem.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.
        num_iterations: Of FISTA.
        regularization: lambda, as a fraction of each frame's `max |A^T y / w|`.
        engine: How the operator is computed: "conv" (the paper's convolutions), "factored", "gram",
            "tiled", "coarse", or "auto" for the fastest exact one.
        relative: If it is false, `regularization` is lambda itself.
        non_negative: Keep a real map at or above zero.
        weighted: If it is false, w is 1: the plain LASSO, as other libraries solve it.

    Input:
        (batch, time, receiver, transmitter or firing), A-scans in any unit.

    Output:
        (batch, z, x, channel), the reflectivity. It has two channels for I/Q, and one otherwise.
    """

    def __init__(
        self,
        setup: Setup,
        num_iterations: int = 50,
        regularization: float = 0.03,
        engine: str = "auto",
        *,
        relative: bool = True,
        non_negative: bool = False,
        weighted: bool = True,
        **kwargs: Any,
    ) -> None:
        num_iterations = require_count("num_iterations", num_iterations)
        if not 0 <= regularization < (1 if relative else math.inf):
            raise InputError(
                f"regularization must be at least 0, and below 1 if relative; got {regularization}"
            )
        super().__init__(setup, engine, **kwargs)
        if non_negative and setup.quadrature:
            raise InputError("non_negative needs a real map: I/Q values have a phase, not a sign")
        num_steps = (num_iterations - 1) * EXPECTED_FRAMES
        name = choose_engine(setup, engine, num_steps)
        self.operator = self._make_operator(name, Transposes(), weighted)
        self.num_iterations = self.num_steps = num_iterations
        self.regularization = float(regularization)
        self.relative = relative
        self.non_negative = non_negative
        self.weighted = weighted

    def call(self, inputs: Tensor) -> Tensor:
        return self.solve(inputs, self.regularization)

    def solve(self, inputs: Tensor, regularization: Tensor) -> Tensor:
        """`call` with another `regularization`, to try several on one model."""
        image = self.backprojection(inputs)
        unit = unit_of(image)
        image = image / unit
        scale = frame_max(magnitude(image)) if self.relative else 1 / (self.lipschitz * unit)
        maps = self._iterate(image, self.normal, regularization * scale)
        return marked(maps * unit * self.gain, inputs)

    def on_image(
        self,
        image: Tensor,
        normal: Callable[[Tensor], Tensor],
        overlap: Tensor,
        support: Tensor = None,
    ) -> Tensor:
        if not self.weighted:
            raise InputError("weighted=False needs an exact engine in an Inspector, such as auto")
        image = image / overlap
        threshold = self.regularization * frame_max(magnitude(image))
        return self._iterate(image, lambda maps: normal(maps) / overlap, threshold, support)

    def _iterate(
        self,
        image: Tensor,
        normal: Callable[[Tensor], Tensor],
        threshold: Tensor,
        support: Tensor = None,
    ) -> Tensor:
        def shrink(maps: Tensor) -> Tensor:
            maps = maps if support is None else maps * support
            if self.non_negative:
                return ops.relu(maps - threshold)
            return soft_threshold(maps, threshold)

        def iterate(_: Tensor, state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            current, previous, t = state
            next_t = (1 + ops.sqrt(1 + 4 * t**2)) / 2
            point = current + (t - 1) / next_t * (current - previous)
            return shrink(point + image - normal(point)), current, next_t

        # The first step starts from zero, so it needs no operator.
        state = (shrink(image), ops.zeros_like(image), ops.ones((), "float32"))
        return repeat(1, self.num_iterations, iterate, state)[0]

    def get_config(self) -> dict[str, Any]:
        names = ("num_iterations", "regularization", "relative", "non_negative", "weighted")
        return {**super().get_config(), **{name: getattr(self, name) for name in names}}
