"""What the compiled loops share: their compiler options, and calls by address."""

from contextlib import suppress
from typing import Any

import numba
from llvmlite import ir
from llvmlite.binding import check_jit_execution
from numba.core import types
from numba.extending import intrinsic

from .kernel_cache import keep_on_disk, lock_kernel_cache
from .kernel_stamp import kernel_stamp

lock_kernel_cache()


def _can_run_machine_code() -> bool:
    try:
        check_jit_execution()
    except OSError:  # as under a strict SELinux policy
        return False
    return not numba.config.DISABLE_JIT


#: If this is false, the loops run as plain Python, and scikit-fem assembles the models.
IS_COMPILED = _can_run_machine_code()

# Sums may be reordered and fused, but NaN and infinity keep their meaning: they reveal a failed step.
FAST_MATH = ("contract", "reassoc", "nsz")
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": set(FAST_MATH)}

# A loop learns the number of components as the length of a tuple. That length is part of the tuple's type,
# so each width gets its own machine code, with the short loops unrolled.
Width = tuple[int, ...]


def _jit(loop: Any, **options: Any) -> Any:
    return numba.njit(loop, **options, **_OPTIONS) if IS_COMPILED else loop


def inlined(function: Any) -> Any:
    return _jit(function, inline="always")


def kernel(loop: Any, *, from_python: bool = True) -> Any:
    """Compile a loop on first use, and keep it on disk if any folder can be written."""
    options = {"nogil": True, "no_cfunc_wrapper": True, "no_cpython_wrapper": not from_python}
    compiled = _jit(loop, **options)
    if IS_COMPILED:
        with suppress(RuntimeError, OSError):
            keep_on_disk(compiled, kernel_stamp(loop.__module__, __name__))
    return compiled


def subroutine(loop: Any) -> Any:
    """Compile a function that only other loops call."""
    return _jit(loop, no_cfunc_wrapper=True, no_cpython_wrapper=True)


def as_width(components: int) -> Width:
    return (0,) * components


def data_pointer(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Return where an array's entries start, for use in an intrinsic. A pointer stays as it is."""
    return context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value


@intrinsic
def call_address(
    typing: Any, address: Any, first: Any, second: Any, third: Any, fourth: Any, out: Any
) -> Any:
    """Call the machine code at ``address`` with the data pointers of five contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = [
            data_pointer(context, builder, *pair)
            for pair in zip(signature.args[1:], arguments[1:], strict=True)
        ]
        function = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), pointers)

    return types.void(address, first, second, third, fourth, out), generate
