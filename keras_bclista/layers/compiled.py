"""The layers' only direct use of TensorFlow, for speed that `keras.ops` cannot give."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_bclista.layers.base import Tensor

ArrayFunction = Callable[[np.ndarray], Any]
_ALIGNMENT = 64


def gather(values: Tensor, index: keras.Variable, axis: int = 0) -> Tensor:
    """`keras.ops.take` without its pass over the indices for negative ones, on every call."""
    return tf.gather(values, keras.ops.convert_to_tensor(index), axis=axis)


def pick(values: Tensor, index: Tensor, batch_dims: int = 1) -> Tensor:
    """Each frame's own entries, from the axis that follows the `batch_dims` leading ones."""
    return tf.gather(values, index, axis=batch_dims, batch_dims=batch_dims)


def foreign(function: ArrayFunction, values: Tensor, frame_shape: tuple[int, ...]) -> Tensor:
    """Calls array code from inside a graph, which then cannot be exported."""
    result = tf.numpy_function(function, [values], tf.float32)
    return tf.ensure_shape(result, (None, *frame_shape))


def aligned_zeros(rows: int, columns: int) -> np.ndarray:
    """A float32 matrix at an address that TensorFlow's kernels accept."""
    memory = np.zeros(4 * rows * columns + _ALIGNMENT, np.uint8)
    return np.ndarray((rows, columns), np.float32, memory, -memory.ctypes.data % _ALIGNMENT)


def shared_tensor(aligned: np.ndarray) -> Tensor:
    """A tensor in the memory of `aligned_zeros`. Converting would hold three copies at once."""
    return tf.experimental.dlpack.from_dlpack(aligned.__dlpack__())


def compiled(function: Callable[[Tensor], Tensor], frame_shape: tuple[int, ...]) -> ArrayFunction:
    """Runs tensor code on arrays as one graph, traced once for every batch size."""
    signature = [tf.TensorSpec((None, *frame_shape), tf.float32)]
    graph = tf.function(lambda batch: function(batch), input_signature=signature, autograph=False)
    return lambda batch: keras.tree.map_structure(np.asarray, graph(np.asarray(batch, np.float32)))
