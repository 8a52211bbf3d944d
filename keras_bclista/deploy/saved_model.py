"""Writes a SavedModel, optionally with what TF-Serving wants."""

import json
import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_bclista.deploy import metadata
from keras_bclista.models.base import SetupModel


def traced(model: SetupModel) -> Any:
    """The model as a graph function with its public names and a dynamic batch."""
    spec = tf.TensorSpec((None, *model.frame_shape(model.input_name)), name=model.input_name)
    return tf.function(lambda batch: model.served(batch), input_signature=[spec], autograph=False)


def write_saved_model(model: SetupModel, folder: Path, warm_up: np.ndarray | None = None) -> None:
    """With a `warm_up` batch the model also gets the raw-bytes signature."""
    serve, frame_shape = traced(model), model.frame_shape(model.input_name)

    def serve_bytes(frames: tf.Tensor) -> Any:
        values = tf.io.decode_raw(frames, tf.float32, little_endian=True)
        # A reshape alone is optimised away, and would let two frames pass as one.
        values = tf.ensure_shape(values, (None, math.prod(frame_shape)))
        return serve(tf.reshape(values, (-1, *frame_shape)))

    signatures = {"serving_default": serve.get_concrete_function()}
    if warm_up is not None:
        spec = tf.TensorSpec((None,), tf.string, name=f"{model.input_name}_bytes")
        from_bytes = tf.function(serve_bytes, autograph=False)
        signatures["serving_bytes"] = from_bytes.get_concrete_function(spec)

    # Only the weights that the graph reads are kept, and nothing of the optimizer.
    root = tf.Module()
    root.weights = list(signatures["serving_default"].variables)
    root.serve = serve
    with tempfile.TemporaryDirectory() as scratch:
        description = Path(scratch, metadata.ASSET_NAME)
        description.write_text(json.dumps(metadata.describe(model)), encoding="utf-8")
        root.description = tf.saved_model.Asset(str(description))
        tf.saved_model.save(root, str(folder), signatures)
    if warm_up is not None:
        requests = folder / "assets.extra" / "tf_serving_warmup_requests"
        requests.parent.mkdir()
        with tf.io.TFRecordWriter(str(requests)) as writer:
            writer.write(_prediction_log(model.input_name, warm_up))


def _prediction_log(input_name: str, batch: np.ndarray) -> bytes:
    """TF-Serving's PredictionLog message. Six fields do not justify depending on its protos."""
    tensor = tf.make_tensor_proto(batch).SerializeToString()
    model_spec = _field(1, b"bclista") + _field(3, b"serving_default")
    request = _field(1, model_spec) + _field(2, _field(1, input_name.encode()) + _field(2, tensor))
    return _field(6, _field(1, request))


def _field(number: int, payload: bytes) -> bytes:
    """A length-delimited protobuf field."""
    header, length = bytearray([number << 3 | 2]), len(payload)
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    return bytes([*header, length]) + payload
