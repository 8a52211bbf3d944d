"""Writes an ONNX model.

The graph is converted with its weights as inputs, and the values are attached afterwards:
converting them as constants takes about 40 x their size in memory.
"""

import json
import uuid
from pathlib import Path
from typing import Any

import keras
import onnx
import tensorflow as tf
import tf2onnx

from keras_bclista import __version__
from keras_bclista.deploy import metadata
from keras_bclista.deploy.saved_model import traced
from keras_bclista.models.base import SetupModel

_OPSET = 18
MOST_EMBEDDED_BYTES = 2**30  # a protobuf ends at 2 GiB, and is copied while it loads
_SMALL_BYTES = 1024
_ALIGNMENT = 4096


def write_onnx(model: SetupModel, path: Path) -> None:
    """Large weights go to a data file beside `path`, under a name that no earlier export has."""
    read = {id(variable) for variable in traced(model).get_concrete_function().variables}
    weights = {
        f"weight_{index}": weight
        for index, weight in enumerate(model.weights)
        if id(weight.value) in read
    }

    def run(batch: Any, *values: Any) -> dict[str, Any]:
        with keras.StatelessScope(list(zip(weights.values(), values, strict=True))):
            return model.served(batch)

    specs = [tf.TensorSpec((None, *model.frame_shape(model.input_name)), name=model.input_name)]
    specs += [tf.TensorSpec(weight.shape, weight.dtype, name) for name, weight in weights.items()]
    proto, _ = tf2onnx.convert.from_function(tf.function(run, autograph=False), specs, opset=_OPSET)

    graph = proto.graph
    del graph.input[1:]
    for port, name in [(graph.input[0], model.input_name), (graph.output[0], model.output_name)]:
        shape: list[str | int] = ["batch", *model.frame_shape(name)]
        port.CopyFrom(onnx.helper.make_tensor_value_info(port.name, onnx.TensorProto.FLOAT, shape))
    total = sum(_size(weight) for weight in weights.values())
    data_path = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.data")
    for name, weight in weights.items():
        tensor = onnx.numpy_helper.from_array(weight.numpy(), name)
        if total > MOST_EMBEDDED_BYTES and _size(weight) > _SMALL_BYTES:
            _move_out(tensor, data_path)
        graph.initializer.append(tensor)

    graph.doc_string = ""
    proto.producer_name, proto.producer_version = "keras-bclista", __version__
    onnx.helper.set_model_props(
        proto, {key: json.dumps(value) for key, value in metadata.describe(model).items()}
    )
    path.write_bytes(proto.SerializeToString())


def _size(weight: keras.Variable) -> int:
    return int(weight.value.dtype.size * weight.value.shape.num_elements())


def _move_out(tensor: onnx.TensorProto, data_path: Path) -> None:
    with data_path.open("ab") as file:
        file.write(bytes(-file.tell() % _ALIGNMENT))
        offset, length = file.tell(), file.write(tensor.raw_data)
    onnx.external_data_helper.set_external_data(tensor, data_path.name, offset, length)
    tensor.ClearField("raw_data")
