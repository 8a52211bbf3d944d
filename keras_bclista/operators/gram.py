"""The gram engine: each step of a solver is one product with the matrix of g(f(.))."""

import math

import numpy as np
from keras import ops

from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import aligned_zeros, shared_tensor
from keras_bclista.operators.base import Engine
from keras_bclista.operators.gram_matrix import fill_gram_matrix

_COLUMNS_AT_ONCE = 2  # more would no longer fit in the cache
_TILED_COLUMNS_AT_ONCE = 8


class GramEngine(Engine):
    """Wraps another engine, which still does the one pass between capture and map.

    With `folded` the inner transpose is a learned one. Physics cannot rebuild that matrix,
    so it starts empty, is filled by `fold`, and is saved.
    """

    def __init__(self, inner: Engine, folded: bool = False) -> None:
        super().__init__(inner.setup, name="gram")
        self.inner = inner
        self.size = math.prod(self.setup.map_shape)
        matrix = aligned_zeros(self.size, self.size)
        if not (folded or self.setup.is_convolution):
            matrix[:] = self._responses(self.size)
        elif not folded:
            fill_gram_matrix(matrix, self.setup, self._responses)
        self.matrix = self.add_table("matrix", shared_tensor(matrix), saved=folded)

    def fold(self) -> None:
        self.matrix.assign(self._responses(self.size).T)

    def forward(self, maps: Tensor) -> Tensor:
        return self.inner.forward(maps)

    def adjoint(self, fmc: Tensor, transpose: int = 0) -> Tensor:
        return self.inner.adjoint(fmc)

    def normal(self, maps: Tensor, transpose: int = 0) -> Tensor:
        return multiply(self.matrix, maps)

    def _responses(self, count: int) -> np.ndarray:
        """The inner g(f(.)) of the first `count` unit maps, one per row."""
        num_z, num_x, channels = self.setup.map_shape
        responses = np.empty((count, self.size), np.float32)
        at_once = _COLUMNS_AT_ONCE if self.setup.is_convolution else _TILED_COLUMNS_AT_ONCE
        for start in range(0, count, at_once):
            units = np.eye(min(at_once, count - start), self.size, start, np.float32)
            images = self.inner.evaluate(units.reshape(-1, num_x, num_z, channels).swapaxes(1, 2))
            responses[start : start + len(units)] = images.swapaxes(1, 2).reshape(units.shape)
        return responses


def multiply(matrix: Tensor, maps: Tensor) -> Tensor:
    """Apply a matrix over (x, z, channel). The batch goes last, where the product is fastest."""
    _, num_z, num_x, channels = maps.shape
    columns = ops.reshape(ops.transpose(maps, (2, 1, 3, 0)), (num_x * num_z * channels, -1))
    product = ops.reshape(ops.matmul(matrix, columns), (num_x, num_z, channels, -1))
    return ops.transpose(product, (3, 1, 0, 2))
