"""What the compiled loops share: their compiler options, stack arrays and calls by address."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

# Sums may be reordered and fused, but NaN and infinity keep their meaning: they reveal a failed step.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
kernel: Any = numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)
inlined: Any = numba.njit(inline="always", **_OPTIONS)

# A loop learns the number of components as the length of a tuple. That length is part of the tuple's type,
# so each width gets its own machine code, with the short loops unrolled.
Width = tuple[int, ...]


def as_width(components: int) -> Width:
    return (0,) * components


@intrinsic
def block_scratch(typing: Any, width: Any) -> Any:
    """Return a pointer to room for one block on the stack, which the compiler then keeps in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), size=len(width) ** 2)

    return types.CPointer(types.float64)(width), generate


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
