"""Runs tensor code on arrays as one graph, which is several times faster than op by op."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from keras_bclista.layers.base import Tensor

ArrayFunction = Callable[[np.ndarray], np.ndarray]


def compiled(function: Callable[[Tensor], Tensor], frame_shape: tuple[int, ...]) -> ArrayFunction:
    """Traces once for every batch size."""
    signature = [tf.TensorSpec((None, *frame_shape), tf.float32)]
    graph = tf.function(lambda batch: function(batch), input_signature=signature, autograph=False)
    return lambda batch: np.asarray(graph(np.asarray(batch, np.float32)))
