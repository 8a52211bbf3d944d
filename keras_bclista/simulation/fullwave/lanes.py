"""A numba type for 16 float32 values that are added and multiplied as one.

The solver keeps 16 firings side by side in each node. They share the mesh, so one pass over it
advances them all, and the processor's vector units are used whatever the part's shape.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

NUM_LANES = 16
intrinsic: Any = extending.intrinsic  # its stubs count the typing context as an argument
_VECTOR = ir.VectorType(ir.FloatType(), NUM_LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [arguments[1]])


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The `index`-th run of 16 values in a contiguous float32 array. Bounds are not checked."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _LANES(array, types.intp), build


@intrinsic
def scalar(typing: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]`, without numba's costly allowance for a negative index."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.load(builder.gep(data, [arguments[1]]))

    return types.float32(array, types.intp), build


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Starts to bring into the cache what `load` would read. Any index is harmless."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, word = _address(context, builder, signature, arguments), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(2), word(1)])  # to read, level 2, data

    return types.none(array, types.intp), build


@intrinsic
def store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.none(array, types.intp, _LANES), build


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """The left operand may be a number, which then stands for all lanes."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first, second = arguments
            if left != _LANES:
                first = builder.insert_element(_VECTOR(None), first, ir.IntType(32)(0))
                everywhere = ir.VectorType(ir.IntType(32), NUM_LANES)(None)
                first = builder.shuffle_vector(first, first, everywhere)
            return getattr(builder, instruction)(first, second, flags=("contract",))

        return _LANES(_LANES if left == _LANES else types.float32, _LANES), build

    @overload(operation)
    def for_lanes(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures
        return (lambda left, right: apply(left, right)) if right == _LANES else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
