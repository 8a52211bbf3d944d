"""The paper's aggregator."""

from typing import Any

import keras
import numpy as np
from keras import ops

from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.physics.shapes import (
    MAP_AXES,
    require_batch,
)


@keras.saving.register_keras_serializable("keras_bclista")
class WeightedSum(TableLayer):
    """The aggregator: adds the slices' maps with one weight each.

    Args:
        num_slices: The number of elements.
        learn_weights: Whether they train. They start at (1, 2, 2, ...), which makes the sum the
            transpose of the full matrix.

    Input:
        (batch, slice, z, x, channel).

    Output:
        (batch, z, x, channel).
    """

    def __init__(self, num_slices: int, learn_weights: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_slices = num_slices
        self.learn_weights = learn_weights
        occurrences = np.where(np.arange(num_slices) == 0, 1.0, 2.0)  # in a full capture
        self.slice_weights = self.add_table("slice_weights", occurrences, learned=learn_weights)

    def call(self, images: Tensor) -> Tensor:
        require_batch(images, "images", f"slice, {MAP_AXES}", (self.num_slices, None, None, None))
        return ops.sum(images * ops.reshape(self.slice_weights, (-1, 1, 1, 1)), axis=1)

    def get_config(self) -> dict[str, Any]:
        config = {"num_slices": self.num_slices, "learn_weights": self.learn_weights}
        return {**super().get_config(), **config}
