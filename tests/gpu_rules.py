"""TensorFlow's own rules for what runs on a GPU, read from its kernel registry."""

import tensorflow as tf
from tensorflow.python.framework import kernels


def _allows(constraint, node):
    value = node.attr[constraint.name]
    wanted = value.list.type if value.HasField("list") else [value.type]
    return all(dtype in constraint.allowed_values.list.type for dtype in wanted)


def _has_kernel(node):
    return any(
        kernel.device_type in ("GPU", "DEFAULT")
        and all(_allows(constraint, node) for constraint in kernel.constraint)
        for kernel in kernels.get_registered_kernels_for_op(node.op).kernel
    )


def stranded(weights, function):
    """The weights that XLA on a GPU could not read, and the ops that have no kernel there."""
    graph = function.graph.as_graph_def()
    library = {each.signature.name: each.node_def for each in graph.library.function}
    nodes = [*graph.node, *(node for body in library.values() for node in body)]
    found = {
        (node.op, *(tf.as_dtype(value.type).name for value in node.attr.values() if value.type))
        for node in nodes
        if node.op not in library and not _has_kernel(node)
    }
    for weight in weights:
        handle = tf.compat.v1.NodeDef(op="VarHandleOp")
        handle.attr["dtype"].type = tf.as_dtype(weight.dtype).as_datatype_enum
        found |= set() if _has_kernel(handle) else {("variable", weight.dtype)}
    return found
