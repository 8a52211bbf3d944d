"""The update for reflectors that lie on the grid."""

import math

import numpy as np
from keras import ops

from keras_bclista.layers.base import Tensor
from keras_bclista.layers.threshold import firm_threshold, frame_max, frame_mean, magnitude
from keras_bclista.layers.updates.base import Iterate, Update

_STENCIL = (3, 7)  # an array resolves less across than in depth
# Adam moves every weight equally fast, and the stencil's many taps add up.
_STENCIL_SCALE = 0.3


class PlusUpdate(Update):
    """The paper's update with momentum, a firm threshold that follows the residual, and a
    small learned stencil that sharpens the residual.

    Close neighbours have nearly the same echoes, and are the scenes on which an update
    without the stencil fails.
    """

    def make_weights(self, channels: int, regularization: float) -> None:
        self.log_step = self.add_per_layer("log_step", "steps", math.log(1.5))
        self.momentum = self.add_per_layer("momentum", "steps", 0.4)
        self.anticipation = self.add_per_layer("anticipation", "steps", 0.0)
        self.stencil = self.add_per_layer(
            "stencil", "steps", np.zeros((*_STENCIL, channels, channels))
        )
        self.log_shares = self.add_per_layer("log_shares", "thresholds", np.log([0.3, 0.3]))
        self.log_firmness = self.add_per_layer("log_firmness", "thresholds", 0.0)

    def step(
        self, layer: Tensor, state: Iterate, residual: Tensor, overlap: Tensor
    ) -> tuple[Tensor, Tensor]:
        step = ops.exp(self.log_step[layer]) / overlap
        sharpening = ops.conv(
            residual,
            _STENCIL_SCALE * self.stencil[layer],
            padding="same",
            data_format="channels_last",
        )
        direction = (
            residual + sharpening + self.anticipation[layer] * (residual - state.previous_residual)
        )
        moved = (
            state.maps
            + self.momentum[layer] * (state.maps - state.previous_maps)
            + step * direction
        )

        size, shares = magnitude(residual), ops.exp(self.log_shares[layer])
        threshold = step * (shares[0] * frame_max(size) + shares[1] * frame_mean(size))
        return firm_threshold(moved, threshold, 1 + ops.exp(self.log_firmness[layer])), state.memory
