"""Hand a call of a compiled loop from one thread to another, without Python and its lock.

A job is a record on the caller's stack: the address of a function ``run(job, part)``, whether any part
failed, the loop's address, its ranges and its arguments. Threads exchange its address through ``slots``.
"""

import hashlib
import os
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .native import data_pointer

_WORD = ir.IntType(64)
_RUN = ir.FunctionType(ir.VoidType(), [_WORD, _WORD])


def loop_types(arguments: Any) -> tuple:
    """Return the types that a loop is compiled for. None stands for the number of the part."""
    return (types.int64, types.int64, *(types.int64 if kind == types.none else kind for kind in arguments))


@intrinsic
def type_code(typing: Any, arguments: Any) -> Any:
    """Return a positive number that tells the types of these arguments from any others."""
    code = 1 + int.from_bytes(hashlib.sha256(str(arguments).encode()).digest()[:7], "big")
    return types.int64(arguments), lambda *_: _WORD(code)


@intrinsic
def make_job(typing: Any, address: Any, ranges: Any, arguments: Any) -> Any:
    """Return the job ``loop(*ranges[part], *arguments)``. It lasts until the calling function returns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = cgutils.unpack_tuple(builder, values[2])
        fields = [_WORD(0), _WORD(0), values[0], data_pointer(context, builder, ranges, values[1])]
        fields += [_borrowed(context, builder, *pair) for pair in zip(arguments, given, strict=True)]
        record = cgutils.make_anonymous_struct(builder, fields)
        run = builder.ptrtoint(_runner(context, builder.module, record.type, arguments), _WORD)
        return builder.ptrtoint(
            cgutils.alloca_once_value(builder, builder.insert_value(record, run, 0)), _WORD
        )

    return types.int64(types.int64, ranges, arguments), generate


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Take the reference count off an array, or the threads would fight over it at every slice."""
    if not isinstance(kind, types.Array):
        return value
    array = context.make_array(kind)(context, builder, value)
    array.meminfo = cgutils.get_null_value(array.meminfo.type)
    return array._getvalue()


def _runner(context: Any, module: Any, record: Any, arguments: Any) -> Any:
    run = ir.Function(module, _RUN, module.get_unique_name("run_job"))
    run.linkage = "internal"
    builder, part, kinds = ir.IRBuilder(run.append_basic_block()), run.args[1], loop_types(arguments)
    job = builder.inttoptr(run.args[0], record.as_pointer())
    address, ranges, *values = (
        builder.load(cgutils.gep_inbounds(builder, job, 0, k)) for k in range(2, len(record.elements))
    )
    first = builder.gep(ranges, [builder.add(part, part)])
    values = [part if kind == types.none else value for kind, value in zip(arguments, values, strict=True)]
    values = [builder.load(first), builder.load(builder.gep(first, [_WORD(1)])), *values]
    loop = builder.inttoptr(address, context.call_conv.get_function_type(types.none, kinds).as_pointer())
    status, _ = context.call_conv.call_function(builder, loop, types.none, kinds, values)
    with builder.if_then(status.is_error):
        builder.store(_WORD(1), cgutils.gep_inbounds(builder, job, 0, 1))
    builder.ret_void()
    return run


@intrinsic
def run_job(typing: Any, job: Any, part: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        run = builder.load(builder.inttoptr(values[0], _WORD.as_pointer()))
        builder.call(builder.inttoptr(run, _RUN.as_pointer()), values)

    return types.void(types.int64, types.int64), generate


@intrinsic
def has_failed(typing: Any, job: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(builder.gep(builder.inttoptr(values[0], _WORD.as_pointer()), [_WORD(1)]))

    return types.int64(types.int64), generate


@intrinsic
def peek(typing: Any, slot: Any) -> Any:
    """Return slot[0], and see all that was written before it was set."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(data_pointer(context, builder, slot, values[0]), "acquire", 8)

    return types.int64(slot), generate


@intrinsic
def exchange(typing: Any, slot: Any, old: Any, new: Any) -> Any:
    """Set slot[0] to ``new`` if it is ``old``, in one indivisible step, and tell whether it was."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = data_pointer(context, builder, slot, values[0])
        return builder.extract_value(builder.cmpxchg(place, values[1], values[2], "seq_cst"), 1)

    return types.boolean(slot, types.int64, types.int64), generate


@intrinsic
def yield_core(typing: Any) -> Any:
    """Offer the core to other threads."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if os.name == "posix":
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])

    return types.void(), generate
