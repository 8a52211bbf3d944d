"""One layer of equation (5) of the paper."""

import math
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_bclista.errors import InputError
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.threshold import SoftThreshold, frame_max, magnitude
from keras_bclista.physics.shapes import MAP_AXES, require_batch


@keras.saving.register_keras_serializable("keras_bclista")
class ISTAStep(TableLayer):
    """`S_{lambda / L}(x + r / L)`, with a learned L and lambda. r is `g(y - f(x))`.

    Both are learned as logarithms, so one learning rate of about 0.02 suits any setup.

    Args:
        lipschitz: The first L, from `lipschitz(setup)`.
        regularization: The first lambda. If the call is given a `backprojection`, it is a fraction
            of that one's peak in each frame, and the layer works at any gain.

    Input:
        `maps` x, `residual` r, and optionally `backprojection` g(y); each (batch, z, x, channel).

    Output:
        The next maps.
    """

    def __init__(self, lipschitz: float, regularization: float = 0.03, **kwargs: Any) -> None:
        if not 0 < lipschitz < math.inf:
            raise InputError(f"lipschitz must be a positive number, not {lipschitz}")
        super().__init__(**kwargs)
        self.lipschitz = float(lipschitz)
        self.regularization = regularization
        self.log_step = self.add_table("log_step", np.zeros(()), learned=True)
        self.threshold = SoftThreshold(regularization, name="threshold")

    def call(self, maps: Tensor, residual: Tensor, backprojection: Tensor = None) -> Tensor:
        require_batch(maps, "maps", MAP_AXES, (None, None, None))
        require_batch(residual, "residual", MAP_AXES, maps.shape[1:])
        step = ops.exp(self.log_step) / self.lipschitz
        scale = step if backprojection is None else frame_max(magnitude(step * backprojection))
        return self.threshold(maps + step * residual, scale=scale)

    def get_config(self) -> dict[str, Any]:
        config = {"lipschitz": self.lipschitz, "regularization": self.regularization}
        return {**super().get_config(), **config}
