"""The layers' only direct use of TensorFlow, for speed that `keras.ops` cannot give."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_bclista.layers.base import Tensor

ArrayFunction = Callable[..., Any]
_ALIGNMENT = 64


def gather(values: Tensor, index: keras.Variable, axis: int = 0) -> Tensor:
    """`keras.ops.take` without its pass over the indices for negative ones, on every call."""
    return tf.gather(values, keras.ops.convert_to_tensor(index), axis=axis)


def product(a: Tensor, b: Tensor, transpose_a: bool = False, transpose_b: bool = False) -> Tensor:
    """`keras.ops.matmul`, without copying a large table to transpose it."""
    return tf.matmul(*map(keras.ops.convert_to_tensor, (a, b)), transpose_a, transpose_b)


def pick(values: Tensor, index: Tensor, batch_dims: int = 1) -> Tensor:
    """Each frame's own entries, from the axis that follows the `batch_dims` leading ones."""
    return tf.gather(values, index, axis=batch_dims, batch_dims=batch_dims)


def each_frame(function: Callable[[Tensor], dict[str, Tensor]], batch: Tensor) -> dict[str, Tensor]:
    """Applies a function for batches of one to each frame of a batch."""
    if batch.shape[0] == 1:
        return function(batch)
    frame_spec = tf.TensorSpec((1, *batch.shape[1:]))
    traced = tf.function(function, autograph=False).get_concrete_function(frame_spec)
    return tf.map_fn(
        lambda frame: {name: value[0] for name, value in traced(frame[None]).items()},
        batch,
        fn_output_signature={
            name: tf.TensorSpec(value.shape[1:], value.dtype)
            for name, value in traced.structured_outputs.items()
        },
        parallel_iterations=1,
    )


def mapped(function: Callable[[Tensor], Tensor], items: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`keras.ops.map`, which cannot be told to keep one item in memory at a time."""
    spec = tf.TensorSpec(shape, tf.float32)
    return tf.map_fn(function, tf.constant(items), fn_output_signature=spec, parallel_iterations=1)


def foreign(function: ArrayFunction, values: Tensor, frame_shape: tuple[int, ...]) -> Tensor:
    """Calls array code from inside a graph, which then cannot be exported."""
    result = tf.numpy_function(function, [values], tf.float32)
    return tf.ensure_shape(result, (values.shape[0], *frame_shape))


def aligned_zeros(rows: int, columns: int) -> np.ndarray:
    """A float32 matrix at an address that TensorFlow's kernels accept."""
    memory = np.zeros(4 * rows * columns + _ALIGNMENT, np.uint8)
    return np.ndarray((rows, columns), np.float32, memory, -memory.ctypes.data % _ALIGNMENT)


def shared_tensor(aligned: np.ndarray) -> Tensor:
    """A tensor in the memory of `aligned_zeros`. Converting would hold three copies at once."""
    return tf.experimental.dlpack.from_dlpack(aligned.__dlpack__())


def compiled(
    function: Callable[..., Any],
    frame_shape: tuple[int, ...],
    batch_size: int | None = None,
    num_scalars: int = 0,
) -> ArrayFunction:
    """Runs tensor code on arrays as one graph, by default traced once for every batch size."""
    signature = [tf.TensorSpec((batch_size, *frame_shape)), *[tf.TensorSpec(())] * num_scalars]
    return eager(tf.function(lambda *values: function(*values), signature, autograph=False))


def graph_when_eager(function: Callable[..., Any]) -> Callable[..., Any]:
    """For work of many small ops that is often repeated. Within a graph it stays plain code."""
    graph = tf.function(function, autograph=False)

    def run(*values: Any) -> Any:
        if not tf.executing_eagerly():
            return function(*values)
        # Calling `graph` itself would warn of retracing once a few models have been built.
        return graph.get_concrete_function(*values)(*values)

    return run


def eager(function: Callable[..., Any]) -> ArrayFunction:
    """Runs tensor code on arrays op by op, which for a few calls is quicker than tracing it."""
    return lambda *arrays: keras.tree.map_structure(
        np.asarray,
        function(*(tf.convert_to_tensor(np.asarray(each, np.float32)) for each in arrays)),
    )
