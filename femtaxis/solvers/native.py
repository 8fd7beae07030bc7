"""What the compiled loops share: their compiler options, stack arrays and calls by address."""

import os
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .kernel_cache import lock_kernel_cache

lock_kernel_cache()

# Sums may be reordered and fused, but NaN and infinity keep their meaning: they reveal a failed step.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
inlined: Any = numba.njit(inline="always", **_OPTIONS)

# A loop learns the number of components as the length of a tuple. That length is part of the tuple's type,
# so each width gets its own machine code, with the short loops unrolled.
Width = tuple[int, ...]


def kernel(loop: Any) -> Any:
    """Compile a loop on first use, and keep it on disk if any folder can be written."""
    options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    try:
        return numba.njit(loop, cache=True, **options)
    except RuntimeError:
        return numba.njit(loop, **options)


def as_width(components: int) -> Width:
    return (0,) * components


@intrinsic
def block_scratch(typing: Any, width: Any) -> Any:
    """Return a pointer to room for one block on the stack, which the compiler then keeps in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), size=len(width) ** 2)

    return types.CPointer(types.float64)(width), generate


@intrinsic
def subtract_combination(
    typing: Any, width: Any, target: Any, at: Any, vectors: Any, first: Any, weights: Any, start: Any
) -> Any:
    """With n = len(width), do target[at:at + n] -= Σ_k weights[start + k] · vectors[first + k n:][:n].

    That is a block, stored by columns, times a vector. It is written with vector instructions, which the
    compiler does not find for so short a loop. Each array may also be a `block_scratch`.
    """
    n, double = len(width), ir.DoubleType()

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def place(position: int, offset: int, count: int) -> Any:
            kind, data = signature.args[position], arguments[position]
            if isinstance(kind, types.Array):
                data = context.make_array(kind)(context, builder, data).data
            index = context.cast(builder, arguments[position + 1], signature.args[position + 1], types.intp)
            entry = builder.gep(data, [builder.add(index, index.type(offset))])
            return builder.bitcast(
                entry, ir.VectorType(context.get_data_type(kind.dtype), count).as_pointer()
            )

        def load(pointer: Any) -> Any:
            values = builder.load(pointer, align=4)
            wide = ir.VectorType(double, values.type.count)
            return values if values.type == wide else builder.fpext(values, wide)

        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), n), [0] * n)
        total = load(place(1, 0, n))
        for k in range(n):
            weight = load(place(5, k, 1))
            weight = builder.shuffle_vector(weight, weight, everywhere)
            product = builder.fmul(load(place(3, k * n, n)), weight, flags=["contract", "reassoc", "nsz"])
            total = builder.fsub(total, product, flags=["contract", "reassoc", "nsz"])
        builder.store(total, place(1, 0, n), align=8)

    return types.void(width, target, at, vectors, first, weights, start), generate


@intrinsic
def yield_core(typing: Any) -> Any:
    """Offer the core to other threads. The compiler must read shared memory afresh after this."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if os.name == "posix":
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])
        builder.fence("seq_cst")

    return types.void(), generate


@intrinsic
def call_address(
    typing: Any, address: Any, first: Any, second: Any, third: Any, fourth: Any, out: Any
) -> Any:
    """Call the machine code at ``address`` with the data pointers of five contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[1:], arguments[1:], strict=True)
        ]
        function = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), pointers)

    return types.void(address, first, second, third, fourth, out), generate
