"""Equation (5) of the paper, with its values learned as they stand."""

from keras import ops

from keras_bclista.layers.base import Tensor
from keras_bclista.layers.threshold import soft_threshold
from keras_bclista.layers.updates.base import Iterate, Update


class PlainUpdate(Update):
    """x <- S_threshold(x + step g(y - f(x))), for columns of unit norm. It starts as ISTA.

    Adam moves a value by about its learning rate in each step. At the paper's 1e-4 that is
    nothing to a logarithm, but much to a step of 0.1 or a threshold of 0.003.
    """

    def make_weights(self, channels: int, regularization: float) -> None:
        # Both are offsets from ISTA's values, which differ between setups.
        self.regularization = regularization
        self.step_change = self.add_per_layer("step_change", "steps", 0.0)
        self.threshold_change = self.add_per_layer("threshold_change", "thresholds", 0.0)

    def step(
        self, layer: Tensor, state: Iterate, residual: Tensor, overlap: Tensor
    ) -> tuple[Tensor, Tensor]:
        step = 1 / overlap + self.step_change[layer]
        threshold = ops.abs(self.regularization / overlap + self.threshold_change[layer])
        return soft_threshold(state.maps + step * residual, threshold), state.memory
