"""Equation (5) of the paper."""

from keras import ops

from keras_bclista.layers.base import Tensor
from keras_bclista.layers.threshold import SoftThreshold
from keras_bclista.layers.updates.base import Iterate, Update


class PaperUpdate(Update):
    """x <- S_{lambda/L}(x + g(y - f(x)) / L), with one lambda and one L per layer.

    Both are learned as factors on their ISTA values, so one learning rate suits any setup.
    """

    def make_weights(self, channels: int, regularization: float) -> None:
        self.log_step = self.add_per_layer("log_step", "steps", 0.0)
        self.threshold = SoftThreshold(
            regularization, self.num_layers, "thresholds" in self._train, name="threshold"
        )

    def step(
        self, layer: Tensor, state: Iterate, residual: Tensor, overlap: Tensor
    ) -> tuple[Tensor, Tensor]:
        step = ops.exp(self.log_step[layer]) / overlap
        return self.threshold(state.maps + step * residual, scale=step, level=layer), state.memory
