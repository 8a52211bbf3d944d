"""Keras' Conv1D and Conv1DTranspose, for kernels as long as their input.

On such shapes oneDNN can fall back to reference code that is 100 x slower: on AVX2 processors
it does so at batch 1, and for every kernel gradient. So the layers write out the one matrix
product that a convolution is. They take a stride of 1, no padding and no bias.
"""

from typing import Any

import keras
import numpy as np
from keras import ops

from keras_bclista.layers.base import Tensor
from keras_bclista.layers.physics_weights import add_physics, require_unchanged


class WideConv1D(keras.layers.Conv1D):
    def call(self, inputs: Tensor) -> Tensor:
        length, channels, filters = self.kernel.shape
        windows = np.arange(inputs.shape[1] - length + 1)[:, None] + np.arange(length)
        patches = ops.reshape(
            ops.take(inputs, windows.astype("int32"), axis=1), (-1, length * channels)
        )
        outputs = ops.matmul(patches, ops.reshape(self.kernel, (-1, filters)))
        return ops.reshape(outputs, (-1, len(windows), filters))


class WideConv1DTranspose(keras.layers.Conv1DTranspose):
    def call(self, inputs: Tensor) -> Tensor:
        (length, filters, channels), steps = self.kernel.shape, inputs.shape[1]
        columns = ops.transpose(ops.reshape(inputs, (-1, channels)))
        products = ops.matmul(ops.reshape(self.kernel, (-1, channels)), columns)
        patches = ops.reshape(ops.transpose(products), (-1, steps, length * filters))
        # Reading padded rows back one place shorter shifts each by one more than the last.
        padded = ops.pad(patches, [(0, 0), (0, 0), (0, steps * filters)])
        flat = ops.reshape(padded, (-1, steps * (length + steps), filters))[:, :-steps]
        return ops.sum(ops.reshape(flat, (-1, steps, length + steps - 1, filters)), axis=1)


class _FixedKernel(keras.layers.Layer):
    """Makes a convolution's kernel physics: never trained, and never saved."""

    def add_weight(self, **kwargs: Any) -> keras.Variable:
        return add_physics(super().add_weight, **kwargs)

    def save_own_variables(self, store: Any) -> None:
        require_unchanged(self.weights)

    def load_own_variables(self, store: Any) -> None:
        """The setup has rebuilt the kernel."""


class FixedConv1D(_FixedKernel, WideConv1D):
    pass


class FixedConv1DTranspose(_FixedKernel, WideConv1DTranspose):
    pass
