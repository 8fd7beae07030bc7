"""A value for the compiled loops that holds `PACK` doubles in vector registers, with + − and ×.

The compiler will not vectorise a loop over several rows of one array, since they might overlap.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .native import FAST_MATH, IS_COMPILED, data_pointer

PACK = 16
_VECTOR = ir.VectorType(ir.DoubleType(), PACK)


class _Pack(types.Type):
    pass


_PACK = _Pack("pack")
register_model(_Pack)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), PACK), None))


def _access(context: Any, builder: Any, signature: Any, arguments: Any, values: Any = None) -> Any:
    """Load a pack, or store ``values``. A short pack at the end goes entry by entry."""
    array, start, stop = arguments[:3]
    data, count = (
        builder.gep(data_pointer(context, builder, signature.args[0], array), [start]),
        builder.sub(stop, start),
    )
    result, buffer = (cgutils.alloca_once(builder, _VECTOR) for _ in range(2))
    entries, whole = builder.bitcast(buffer, data.type), builder.bitcast(data, buffer.type)
    with builder.if_else(builder.icmp_signed(">=", count, count.type(PACK)), likely=True) as (full, short):
        with full:
            if values is None:
                builder.store(builder.load(whole, align=8), result)
            else:
                builder.store(values, whole, align=8)
        with short:
            builder.store(ir.Constant(_VECTOR, None) if values is None else values, buffer)
            cgutils.raw_memcpy(builder, *((entries, data) if values is None else (data, entries)), count, 8)
            builder.store(builder.load(buffer), result)
    return builder.load(result)


@intrinsic
def load(typing: Any, array: Any, start: Any, stop: Any) -> Any:
    """Return the first `PACK` entries of array[start:stop], and zeros for any that it lacks."""
    return _PACK(array, types.int64, types.int64), _access


@intrinsic
def store(typing: Any, array: Any, start: Any, stop: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _access(context, builder, signature, arguments, arguments[3])

    return types.void(array, types.int64, types.int64, _PACK), generate


@intrinsic
def zeros(typing: Any) -> Any:
    return _PACK(), lambda *_: ir.Constant(_VECTOR, None)


@intrinsic
def total(typing: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = ir.DoubleType()(0)
        for lane in range(PACK):
            result = builder.fadd(result, builder.extract_element(arguments[0], ir.IntType(32)(lane)))
        return result

    return types.float64(_PACK), generate


def _define(instruction: str, *operators: Any) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, x) for x in arguments), flags=FAST_MATH)

    pairs = [(_PACK, _PACK), (types.float64, _PACK)]
    for function in operators:
        type_callable(function)(lambda context: lambda a, b: _PACK if (a, b) in pairs else None)
        for pair in pairs:
            lower_builtin(function, *pair)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)


if not IS_COMPILED:  # one pack is then a whole range, which NumPy handles
    PACK, zeros, total = 2**62, float, np.sum

    def load(array: Any, start: int, stop: int) -> Any:
        return array[start:stop].copy()

    def store(array: Any, start: int, stop: int, values: Any) -> None:
        array[start:stop] = values
