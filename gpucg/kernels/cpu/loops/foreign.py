"""Pointer arithmetic and calls to BLAS, for compiled loops."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def shifted(typing_context: Any, array: Any, offset: Any) -> Any:
    """``array[offset:]``"""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return array(array, types.int64), codegen


@intrinsic
def call_fortran(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call the routine at `address` with a tuple of arrays and integers, all by reference.

    An integer takes 64 bits. On a little-endian machine, that also serves as 32 bits and as a character.
    """

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        for value, kind in zip(cgutils.unpack_tuple(builder, values[1]), arguments, strict=True):
            if isinstance(kind, types.Integer):
                value = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, types.int64))
            pointers.append(value)
        routine = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(values[0], routine.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.none(types.int64, arguments), codegen
