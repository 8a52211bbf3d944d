"""Shrinkage of real values, or of the magnitude of I/Q pairs."""

from typing import Any

import keras
import numpy as np
from keras import ops

from keras_bclista.errors import InputError
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.physics.shapes import (
    require_real,
)

TINY = 1e-12


def magnitude(maps: Tensor) -> Tensor:
    """The length along the channel axis, which is kept. Never 0, so it is safe to divide by."""
    if maps.shape[-1] == 1:
        return ops.abs(maps) + TINY
    return ops.sqrt(ops.sum(ops.square(maps), axis=-1, keepdims=True) + TINY**2)


def frame_max(maps: Tensor) -> Tensor:
    return ops.max(maps, axis=(1, 2, 3), keepdims=True)


def frame_mean(maps: Tensor) -> Tensor:
    return ops.mean(maps, axis=(1, 2, 3), keepdims=True)


def soft_threshold(maps: Tensor, threshold: Tensor) -> Tensor:
    """S(v) = sign(v) max(|v| - threshold, 0)"""
    size = magnitude(maps)
    return maps * (ops.relu(size - threshold) / size)


def firm_threshold(maps: Tensor, threshold: Tensor, slope: Tensor) -> Tensor:
    """Zero up to `threshold`, then rising at `slope` > 1 until it rejoins the identity."""
    size = magnitude(maps)
    return maps * ops.minimum(slope * ops.relu(size - threshold) / size, 1.0)


@keras.saving.register_keras_serializable("keras_bclista")
class SoftThreshold(TableLayer):
    """The soft threshold with a learned level, stored as its logarithm to keep it positive.

    When it is called, `level` picks one of the levels, and `scale` multiplies it, for a threshold
    that is relative to the data.

    Args:
        initial_threshold: In the input's units.
        num_levels: One for each layer of an unrolled network.
        learn_threshold: Whether they train.

    Input:
        (..., channel). The threshold acts on the length along the last axis.

    Output:
        The same shape.
    """

    def __init__(
        self,
        initial_threshold: float = 0.1,
        num_levels: int = 1,
        learn_threshold: bool = True,
        **kwargs: Any,
    ) -> None:
        if not initial_threshold > 0:
            raise InputError(f"initial_threshold must be positive, not {initial_threshold}")
        super().__init__(**kwargs)
        self.initial_threshold = initial_threshold
        self.num_levels = num_levels
        self.learn_threshold = learn_threshold
        self.log_threshold = self.add_table(
            "log_threshold",
            np.full(num_levels, np.log(initial_threshold)),
            learn_threshold,
            saved=True,
        )

    def call(self, maps: Tensor, scale: Tensor = 1.0, level: Tensor = 0) -> Tensor:
        require_real(maps, "maps")
        return soft_threshold(maps, ops.exp(self.log_threshold[level]) * scale)

    def get_config(self) -> dict[str, Any]:
        names = ("initial_threshold", "num_levels", "learn_threshold")
        return {**super().get_config(), **{name: getattr(self, name) for name in names}}
