"""Writes a SavedModel, optionally with what TF-Serving wants."""

import json
import tempfile
from pathlib import Path
from typing import Any

import tensorflow as tf

from keras_bclista.deploy import metadata
from keras_bclista.deploy.frame_bytes import decode_frames
from keras_bclista.deploy.signature import Batch, Signature
from keras_bclista.errors import InputError

SERVING_SIGNATURES = ("serving_default", "serving_bytes")
_PYTHON_OPS = {"PyFunc", "PyFuncStateless", "EagerPyFunc"}


def request_inputs(signature_name: str, batch: Batch) -> dict[str, tf.Tensor]:
    """A batch as one of the `SERVING_SIGNATURES` takes it."""
    (name, frames), *others = batch.items()
    if signature_name == "serving_bytes":
        name, frames = f"{name}_bytes", [frame.astype("<f4").tobytes() for frame in frames]
    return {key: tf.constant(values) for key, values in [(name, frames), *others]}


def write_saved_model(signature: Signature, folder: Path, is_served: bool = False) -> None:
    """One that `is_served` also takes its first input as raw bytes, and has warm-up records."""
    traced, (first, *others) = signature.traced(), signature.inputs.values()

    def checked(*batch: tf.Tensor) -> Any:
        # A server feeds the graph any tensor, and a reshape would take all of the right size.
        specs = zip(batch, [first, *others], strict=True)
        return traced(*(tf.ensure_shape(values, spec.shape) for values, spec in specs))

    def serve_bytes(frames: tf.Tensor, *rest: tf.Tensor) -> Any:
        return checked(decode_frames(frames, first.shape[1:]), *rest)

    serve = tf.function(checked, input_signature=[first, *others], autograph=False)
    signatures = {"serving_default": serve.get_concrete_function()}
    _require_portable(signatures["serving_default"], is_served)
    if is_served:
        spec = tf.TensorSpec((None,), tf.string, name=f"{first.name}_bytes")
        from_bytes = tf.function(serve_bytes, autograph=False)
        signatures["serving_bytes"] = from_bytes.get_concrete_function(spec, *others)

    # Only the weights that the graph reads are kept, and nothing of the optimizer.
    root = tf.Module()
    root.weights = list(signatures["serving_default"].variables)
    root.serve = serve
    with tempfile.TemporaryDirectory() as scratch:
        description = Path(scratch, metadata.ASSET_NAME)
        described = metadata.describe(signature, signatures["serving_default"].structured_outputs)
        description.write_text(json.dumps(described), encoding="utf-8")
        root.description = tf.saved_model.Asset(str(description))
        tf.saved_model.save(root, str(folder), signatures)
    if is_served:
        warm_up = {name: values[:1] for name, values in signature.trial.items()}
        requests = folder / "assets.extra" / "tf_serving_warmup_requests"
        requests.parent.mkdir()
        with tf.io.TFRecordWriter(str(requests)) as writer:
            for each in SERVING_SIGNATURES:  # the server optimises each on its first call
                writer.write(_prediction_log(each, request_inputs(each, warm_up)))


def _require_portable(function: Any, is_served: bool) -> None:
    """These run in this process, and so would pass the check, but not where the export goes."""
    graph = function.graph.as_graph_def()
    nodes = [*graph.node, *(node for each in graph.library.function for node in each.node_def)]
    if any(node.op in _PYTHON_OPS for node in nodes):
        raise InputError(
            "the model calls Python code or another export, which a SavedModel cannot hold; "
            "build it from Keras layers and a preset or a .keras file"
        )
    flags = (node.attr["_XlaMustCompile"].b for node in nodes if "_XlaMustCompile" in node.attr)
    if is_served and any(flags):
        raise InputError("TF-Serving runs without XLA; take jit_compile out of the model's code")


def _prediction_log(signature_name: str, inputs: dict[str, tf.Tensor]) -> bytes:
    """TF-Serving's PredictionLog message. Six fields do not justify depending on its protos."""
    request = _field(1, _field(1, b"bclista") + _field(3, signature_name.encode()))
    for name, values in inputs.items():
        tensor = tf.make_tensor_proto(values.numpy()).SerializeToString()
        request += _field(2, _field(1, name.encode()) + _field(2, tensor))
    return _field(6, _field(1, request))


def _field(number: int, payload: bytes) -> bytes:
    """A length-delimited protobuf field."""
    header, length = bytearray([number << 3 | 2]), len(payload)
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    return bytes([*header, length]) + payload
