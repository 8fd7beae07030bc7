"""Small dense products in vector instructions, which the compiler does not find for such short loops.

LLVM maps each vector onto whatever registers the processor has.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .native import FAST_MATH, IS_COMPILED, data_pointer

_TILE_ROWS, _TILE_COLUMNS = 5, 8  # ten sums of four doubles keep two multiply-add units busy
SPARE_ENTRIES = 4  # how far beyond its last block an array may be read


def _padded(count: int) -> int:
    return count if count < 3 else -(-count // 4) * 4


@intrinsic
def column_length(typing: Any, width: Any) -> Any:
    """Return the width, rounded up to whole vector registers."""
    return types.intp(width), lambda context, *_: context.get_constant(types.intp, _padded(len(width)))


def _scratch(kind: Any) -> Any:
    def scratch(typing: Any, width: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            entries = len(width) * _padded(len(width))
            return cgutils.alloca_once(builder, context.get_data_type(kind), size=entries)

        return types.CPointer(kind)(width), generate

    return intrinsic(scratch)


# Each returns room for one block with padded columns on the stack, which the compiler keeps in registers.
block_scratch, single_scratch = _scratch(types.float64), _scratch(types.float32)
if not IS_COMPILED:
    block_scratch = single_scratch = lambda width: np.empty(len(width) * _padded(len(width)))


def _vector_at(builder: Any, data: Any, index: Any, kind: Any, count: int) -> Any:
    return builder.bitcast(builder.gep(data, [index]), ir.VectorType(kind, count).as_pointer())


def _repeated(builder: Any, single: Any, count: int) -> Any:
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(ir.IntType(32), count), None))


@intrinsic
def subtract_combination(
    typing: Any, width: Any, target: Any, at: Any, vectors: Any, first: Any, stride: Any, weights: Any,
    start: Any,
) -> Any:  # fmt: skip
    """With n = len(width), do target[at:][:n] -= Σ_k weights[start + k] · vectors[first + k stride:][:n].

    That is a block, stored by columns, times a vector, in the precision of ``target``. It works on whole
    registers, so it reads beyond each vector and leaves rubbish in the padding of the target's column.
    """
    n, length = len(width), _padded(len(width))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def integer(position: int) -> Any:
            return context.cast(builder, arguments[position], signature.args[position], types.intp)

        def place(position: int, index: Any, count: int) -> Any:
            kind = signature.args[position]
            data = data_pointer(context, builder, kind, arguments[position])
            return _vector_at(builder, data, index, context.get_data_type(kind.dtype), count)

        def load(position: int, index: Any, count: int) -> Any:
            values = builder.load(place(position, index, count), align=4)
            wanted = ir.VectorType(context.get_data_type(target.dtype), count)
            return values if values.type == wanted else builder.fpext(values, wanted)

        total, column = None, integer(4)
        for k in range(n):
            weight = _repeated(builder, load(6, builder.add(integer(7), column.type(k)), 1), length)
            product = builder.fmul(load(3, column, length), weight, flags=["contract"])
            total = builder.fadd(total, product, flags=["contract"]) if k else product
            column = builder.add(column, integer(5))
        # The target comes in last, so that successive blocks wait for one subtraction only.
        total = builder.fsub(load(1, integer(2), length), total, flags=["contract"])
        builder.store(total, place(1, integer(2), length), align=4)

    return types.void(width, target, at, vectors, first, stride, weights, start), generate


@intrinsic
def subtract_product(typing: Any, width: Any, target: Any, at: Any, left: Any, right: Any, first: Any) -> Any:
    """Subtract the product of two blocks from target[at:]. All three are in single precision, by columns.

    The target and ``left`` have padded columns. The block at right[first:] has not.
    """
    n, m, single = len(width), _padded(len(width)), ir.FloatType()

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def place(position: int, index: Any, count: int) -> Any:
            data = data_pointer(context, builder, signature.args[position], arguments[position])
            return _vector_at(builder, data, index, single, count)

        def picked(vector: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(lanes))(lanes))

        index, together = arguments[2].type, n if n * m <= 4 else 1  # columns in one register
        columns = [builder.load(place(3, index(k * m), m), align=4) for k in range(n)]
        for j in range(0, n, together):
            weights = builder.load(place(4, builder.add(arguments[5], index(j * n)), together * n), align=4)
            total = None
            for k, column in enumerate(columns):
                row = picked(weights, [c * n + k for c in range(together) for _ in range(m)])
                product = builder.fmul(picked(column, list(range(m)) * together), row, flags=["contract"])
                total = builder.fadd(total, product, flags=["contract"]) if k else product
            result = place(1, builder.add(arguments[2], index(j * m)), together * m)
            builder.store(builder.fsub(builder.load(result, align=4), total), result, align=4)

    return types.void(width, target, types.int64, left, right, types.int64), generate


@intrinsic
def multiply(typing: Any, matrix: Any, x: Any, out: Any, adding: Any) -> Any:
    """Set ``out`` to matrix @ x, or add that to it. All are contiguous doubles.

    x has a multiple of 8 columns. For such small matrices this is about twice as fast as a call to BLAS.
    """
    double = ir.DoubleType()
    zero = ir.Constant(ir.VectorType(double, _TILE_COLUMNS), None)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        left, right, result = (
            context.make_array(kind)(context, builder, array)
            for kind, array in zip(signature.args[:3], arguments, strict=False)
        )
        rows, inner = cgutils.unpack_tuple(builder, left.shape)
        columns, index = cgutils.unpack_tuple(builder, right.shape)[1], rows.type
        sums = [cgutils.alloca_once(builder, zero.type) for _ in range(_TILE_ROWS)]

        def place(array: Any, row: Any, length: Any, column: Any, count: int) -> Any:
            return _vector_at(
                builder, array.data, builder.add(builder.mul(row, length), column), double, count
            )

        with (
            cgutils.for_range_slice(builder, index(0), rows, index(_TILE_ROWS)) as (top, _),
            cgutils.for_range_slice(builder, index(0), columns, index(_TILE_COLUMNS)) as (column, _),
        ):
            # A tile that overhangs computes its first row again.
            tile = [builder.add(top, index(k)) for k in range(_TILE_ROWS)]
            tile = [builder.select(builder.icmp_signed("<", row, rows), row, top) for row in tile]
            targets = [place(result, row, columns, column, _TILE_COLUMNS) for row in tile]
            for total, target in zip(sums, targets, strict=True):
                builder.store(builder.select(arguments[3], builder.load(target, align=8), zero), total)
            with cgutils.for_range(builder, inner) as loop:
                values = builder.load(place(right, loop.index, columns, column, _TILE_COLUMNS), align=8)
                for total, row in zip(sums, tile, strict=True):
                    weight = builder.load(place(left, row, inner, loop.index, 1), align=8)
                    product = builder.fmul(_repeated(builder, weight, _TILE_COLUMNS), values, flags=FAST_MATH)
                    builder.store(builder.fadd(builder.load(total), product, flags=FAST_MATH), total)
            for total, target in zip(sums, targets, strict=True):
                builder.store(builder.load(total), target, align=8)

    return types.void(matrix, x, out, types.boolean), generate
