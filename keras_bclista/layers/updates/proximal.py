"""Equation (5) of the paper, with a user's model in place of its soft threshold."""

from collections.abc import Callable

from keras import ops

from keras_bclista.layers.base import Tensor
from keras_bclista.layers.updates.base import Iterate, Update


class ProximalUpdate(Update):
    """x <- prox(x + g(y - f(x)) / L), with one L per layer. The solver holds `prox`'s weights."""

    prox: Callable[[Tensor], Tensor]

    def make_weights(self, channels: int, regularization: float) -> None:
        self.log_step = self.add_per_layer("log_step", "steps", 0.0)

    def step(
        self, layer: Tensor, state: Iterate, residual: Tensor, overlap: Tensor
    ) -> tuple[Tensor, Tensor]:
        step = ops.exp(self.log_step[layer]) / overlap
        return ops.cast(self.prox(state.maps + step * residual), "float32"), state.memory
