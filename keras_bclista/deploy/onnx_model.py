"""Writes an ONNX model.

The graph is converted with its weights as inputs, and the values are attached afterwards:
converting them as constants takes about 40 x their size in memory. A derived table is stored as
its arrays, and the runtime works it out once, as it loads the file.
"""

import contextlib
import copy
import itertools
import json
import math
import uuid
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import keras
import numpy as np
import onnx
import tensorflow as tf
import tf2onnx
from tf2onnx.onnx_opset import controlflow

from keras_bclista import __version__
from keras_bclista.deploy import metadata
from keras_bclista.deploy.signature import Signature
from keras_bclista.layers.physics_weights import Derivation

_OPSET = 18
MOST_EMBEDDED_BYTES = 2**30  # a protobuf ends at 2 GiB, and is copied while it loads
_SMALL_BYTES = 1024
_ALIGNMENT = 4096


def write_onnx(signature: Signature, path: Path) -> None:
    """Large weights go to a data file beside `path`, under a name that no earlier export has."""
    derivations = [Derivation.of(weight) for weight in signature.model.weights]
    arrays = (array for each in derivations for array in each.arrays)
    weights = {f"weight_{index}": array for index, array in enumerate(arrays)}
    inputs = signature.inputs

    def run(*values: Any) -> dict[str, Any]:
        given = iter(values[len(inputs) :])
        derived = [derive(*itertools.islice(given, len(own))) for derive, own in derivations]
        with keras.StatelessScope(list(zip(signature.model.weights, derived, strict=True))):
            return signature(dict(zip(inputs, values, strict=False)))

    specs = [tf.TensorSpec(weight.shape, weight.dtype, name) for name, weight in weights.items()]
    function = tf.function(run, autograph=False).get_concrete_function(*inputs.values(), *specs)
    proto, shapes = _converted(function), function.structured_outputs
    graph = proto.graph
    del graph.input[len(inputs) :]
    graph.output.sort(key=lambda port: signature.outputs.index(port.name))
    for port in [*graph.input, *graph.output]:
        rest = (inputs if port in graph.input else shapes)[port.name].shape[1:]
        shape, kind = ["batch" if signature.loops else 1, *rest], port.type.tensor_type.elem_type
        port.CopyFrom(onnx.helper.make_tensor_value_info(port.name, kind, shape))
    read = {name for node in _nodes(graph) for name in node.input}
    weights = {name: weight for name, weight in weights.items() if name in read}
    for unused in [tensor for tensor in graph.initializer if tensor.name not in read]:
        graph.initializer.remove(unused)  # the runtime would warn of it
    total = sum(_size(weight) for weight in weights.values())
    data_path = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.data")
    for name, weight in weights.items():
        tensor = onnx.numpy_helper.from_array(np.asarray(weight), name)
        if total > MOST_EMBEDDED_BYTES and _size(weight) > _SMALL_BYTES:
            _move_out(tensor, data_path)
        graph.initializer.append(tensor)

    graph.doc_string = ""
    proto.producer_name, proto.producer_version = "keras-bclista", __version__
    onnx.helper.set_model_props(
        proto,
        {key: json.dumps(value) for key, value in metadata.describe(signature, shapes).items()},
    )
    path.write_bytes(proto.SerializeToString())


def _converted(function: Any) -> onnx.ModelProto:
    """`tf2onnx.convert.from_function` without its optimiser, which takes minutes on an `Inspector`
    and does what the runtimes do again when they load it."""
    inputs, outputs = ([each.name for each in ends] for ends in (function.inputs, function.outputs))
    names = tf2onnx.convert.tensor_names_from_structed(function, inputs, outputs)
    with tf.device("/cpu:0"):
        frozen = tf2onnx.tf_loader.from_function(function, inputs, outputs)
        with tf.Graph().as_default() as graph, _copying_conditions_alone():
            tf.import_graph_def(frozen, name="")
            converted = tf2onnx.tfonnx.process_tf_graph(
                graph,
                opset=_OPSET,
                input_names=inputs,
                output_names=outputs,
                tensors_to_rename=names,
            )
    for each in _graphs(converted):
        _give_scalars_a_rank(each)
        _find_nan_by_comparing(each)
    proto = converted.make_model("")
    for node in _nodes(proto.graph):
        if node.op_type == "Identity":  # a tensor list leaves its shape behind as a second input
            del node.input[1:]
    return proto


def _copying_conditions_alone() -> contextlib.AbstractContextManager[Any]:
    """The converter copies each loop's condition, and with it the whole graph around the loop."""

    def deepcopy(graph: tf2onnx.graph.Graph) -> tf2onnx.graph.Graph:
        return copy.deepcopy(graph, {id(graph.parent_graph): graph.parent_graph})

    return mock.patch.object(controlflow, "copy", SimpleNamespace(deepcopy=deepcopy))


def _graphs(graph: tf2onnx.graph.Graph) -> Iterator[tf2onnx.graph.Graph]:
    """It, and the bodies of its loops."""
    yield graph
    for node in graph.get_nodes():
        for body in (node.get_body_graphs() or {}).values():
            yield from _graphs(body)


def _find_nan_by_comparing(graph: tf2onnx.graph.Graph) -> None:
    """OpenVINO 2026.5 fuses `IsNaN` with its neighbours wrongly, and zeroes the frame."""
    for node in [node for node in graph.get_nodes() if node.type == "IsNaN"]:
        is_number = graph.make_node("Equal", [node.input[0]] * 2)
        graph.replace_inputs(node, is_number.output)
        node.type = "Not"


def _give_scalars_a_rank(graph: tf2onnx.graph.Graph) -> None:
    """Otherwise ONNX Runtime applies them to an image of one channel a value at a time."""
    for node in list(graph.get_nodes()):
        if node.type not in ("Add", "Sub", "Mul", "Div"):
            continue
        shapes = [graph.get_shape(name) for name in node.input]
        if [] in shapes and (image := max(shapes, key=bool)) and image[-1] == 1:
            ones = graph.make_const(f"{node.name}_ones", np.ones(len(image), np.int64))
            place = shapes.index([])
            scalar = graph.make_node("Reshape", [node.input[place], ones.output[0]])
            graph.replace_input(node, node.input[place], scalar.output[0], place)


def _nodes(graph: onnx.GraphProto) -> Iterator[onnx.NodeProto]:
    for node in graph.node:
        yield node
        for attribute in node.attribute:
            yield from _nodes(attribute.g)


def _size(weight: keras.Variable | np.ndarray) -> int:
    return np.dtype(weight.dtype).itemsize * math.prod(weight.shape)


def _move_out(tensor: onnx.TensorProto, data_path: Path) -> None:
    with data_path.open("ab") as file:
        file.write(bytes(-file.tell() % _ALIGNMENT))
        offset, length = file.tell(), file.write(tensor.raw_data)
    onnx.external_data_helper.set_external_data(tensor, data_path.name, offset, length)
    tensor.ClearField("raw_data")
