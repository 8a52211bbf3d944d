"""Algorithm 1 of the paper."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import keras
from keras import ops

from keras_bclista.errors import InputError, require_count
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.loops import repeat
from keras_bclista.layers.threshold import frame_max, magnitude, soft_threshold
from keras_bclista.models.base import marked
from keras_bclista.models.solver import EXPECTED_FRAMES, Solver, unit_of
from keras_bclista.operators import Transposes, choose_engine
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
            "tiled", "coarse", "spectral", or "auto" for the fastest exact one.
        relative: If it is false, `regularization` is lambda itself.
        non_negative: Keep a real map at or above zero.
        weighted: If it is false, w is 1: the plain LASSO, as other libraries solve it.
        prox: A Keras model from maps to maps, such as a denoiser, in place of the soft threshold.
            It sees maps in which the strongest lone reflector is about 1.

    Input:
        (batch, time, receiver, transmitter or firing), A-scans in any unit. Or a dict of that `fmc`
        and a `mask`, (batch, receiver, transmitter or firing), which is 1 for a recorded pair.

    Output:
        (batch, z, x, channel), the reflectivity. It has two channels for I/Q, and one otherwise.
        A call with `return_iterates=True` gives each step's, as (batch, step, z, x, channel).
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
        prox: keras.layers.Layer | None = None,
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
        self.weighted = weighted
        name = choose_engine(setup, engine, num_steps)
        self.operator = self._make_operator(name, Transposes())
        self.num_iterations = self.num_steps = num_iterations
        self.regularization = float(regularization)
        self.relative = relative
        self.non_negative = non_negative
        self._take_prox(prox)

    def call(self, inputs: Tensor, training: bool = False, return_iterates: bool = False) -> Tensor:
        return self.solve(inputs, self.regularization, training, return_iterates)

    def solve(
        self,
        inputs: Tensor,
        regularization: Tensor,
        training: bool = False,
        return_iterates: bool = False,
    ) -> Tensor:
        """`call` with another `regularization`, to try several on one model."""
        problem = self.problem(inputs, training)
        unit = unit_of(problem.image)
        image = problem.image / unit
        scale = frame_max(magnitude(image)) if self.relative else 1 / (problem.lipschitz * unit)
        shrink = self._shrinkage(regularization * scale, image, problem.overlap)
        iterates = self._iterate(image, problem.normal, shrink, return_iterates)
        maps = [each * unit * problem.gain for each in iterates]
        return marked(ops.stack(maps, axis=1) if return_iterates else maps[-1], inputs)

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
        shrink = self._shrinkage(threshold, image, overlap)
        within = shrink if support is None else lambda maps: support * shrink(maps * support)
        return self._iterate(image, lambda maps: normal(maps) / overlap, within)[-1]

    def _shrinkage(
        self, threshold: Tensor, image: Tensor, overlap: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """The proximal step, for the units in which `image` is the first gradient step."""
        if self.prox is not None:
            strongest = overlap * frame_max(magnitude(image))
            return lambda maps: strongest * ops.cast(self.prox(maps / strongest), "float32")
        if self.non_negative:
            return lambda maps: ops.relu(maps - threshold)
        return lambda maps: soft_threshold(maps, threshold)

    def _iterate(
        self,
        image: Tensor,
        normal: Callable[[Tensor], Tensor],
        shrink: Callable[[Tensor], Tensor],
        keep_all: bool = False,
    ) -> list[Tensor]:
        """The last iterate, or with `keep_all` each."""

        def iterate(_: Tensor, state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            current, previous, t = state
            next_t = (1 + ops.sqrt(1 + 4 * t**2)) / 2
            point = current + (t - 1) / next_t * (current - previous)
            return shrink(point + image - normal(point)), current, next_t

        # The first step starts from zero, so it needs no operator.
        state = (shrink(image), ops.zeros_like(image), ops.ones((), "float32"))
        if not keep_all:
            return [repeat(1, self.num_iterations, iterate, state)[0]]
        states = itertools.accumulate(
            range(1, self.num_iterations), lambda last, at: iterate(at, last), initial=state
        )
        return [each[0] for each in states]

    def get_config(self) -> dict[str, Any]:
        names = ("num_iterations", "regularization", "relative", "non_negative", "weighted")
        return {**super().get_config(), **{name: getattr(self, name) for name in names}}
