"""The sparse matrix of one coarse cell, and its products."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import Pointer, at, keep, kernel


class Sparse(NamedTuple):
    """A matrix by rows, whose columns are in no order."""

    start: Ints
    columns: Ints
    values: Floats


@kernel
def assemble(places: Ints, n: int, matrices: Floats, source: Ints) -> Sparse:
    """The sum of packed matrices ``source[e]`` on the rows ``places[e]``, which are -1 if held."""
    (count, size), place = places.shape, at(places, 0)
    # For each row a chain through the entries of ``places`` that name it.
    head, link = np.full(n, -1), np.empty(count * size, np.int64)
    for i in range(count * size):
        if place[i] >= 0:
            link[i], head[place[i]] = head[place[i]], i
    start, seen = np.zeros(n + 1, np.int64), np.full(n, -1)
    columns, values = np.empty(count * size * size, np.int32), np.empty(count * size * size)
    slot, column, value, total = at(seen, 0), at(columns, 0), at(values, 0), 0
    for row in range(n):
        i, first = head[row], total
        while i >= 0:
            e = i // size
            a, rows = i - e * size, at(place, e * size)
            packed = at(matrices, source[e] * matrices.shape[1])
            for b in range(size):
                high, j = max(a, b), rows[b]
                entry = packed[high * (high + 1) // 2 + min(a, b)]
                if j >= 0 and entry != 0.0:
                    if slot[j] < first:
                        slot[j], column[total], value[total] = total, j, 0.0
                        total += 1
                    value[slot[j]] += entry
            i = link[i]
        start[row + 1] = total
    keep(seen)
    return Sparse(start, columns[:total].copy(), values[:total].copy())


def _combination(width: int) -> Any:
    """``out = sum of values[k] x[columns[k] stride:]``, for so many entries, in vector registers.

    Numba vectorizes no loop as short as these.
    """
    lanes = ir.VectorType(ir.DoubleType(), width)

    @intrinsic
    def combine(context: Any, arguments: Any) -> Any:
        def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
            values, columns, count, x, stride, out = cgutils.unpack_tuple(builder, args[0])
            total = cgutils.alloca_once_value(builder, lanes([0.0] * width))
            first = ir.VectorType(ir.IntType(32), width)([0] * width)
            with cgutils.for_range(builder, count) as loop:
                value, column = (
                    builder.load(builder.gep(p, [loop.index])) for p in (values, columns)
                )
                row = builder.gep(x, [builder.mul(builder.sext(column, stride.type), stride)])
                given = builder.load(builder.bitcast(row, lanes.as_pointer()), align=8)
                weight = builder.insert_element(lanes(None), value, ir.IntType(32)(0))
                term = builder.fmul(builder.shuffle_vector(weight, weight, first), given)
                builder.store(builder.fadd(builder.load(total), term), total)
            builder.store(builder.load(total), builder.bitcast(out, lanes.as_pointer()), align=8)
            return target.get_dummy_value()

        return types.void(arguments), generate

    return combine


_combine_32, _combine_8, _combine_4, _combine_1 = map(_combination, (32, 8, 4, 1))


@kernel
def row_product(
    values: Pointer, columns: Pointer, count: int, x: Pointer, r: int, out: Pointer
) -> None:
    """One sparse row times an ``x`` of ``r`` columns."""
    wide = r - r % 32
    for j in range(0, wide, 32):
        _combine_32((values, columns, count, at(x, j), r, at(out, j)))
    # The last few columns overlap those before.
    for j in range(wide, r, 8 if r >= 8 else 4 if r >= 4 else 1):
        if r >= 8:
            _combine_8((values, columns, count, at(x, min(j, r - 8)), r, at(out, min(j, r - 8))))
        elif r >= 4:
            _combine_4((values, columns, count, at(x, min(j, r - 4)), r, at(out, min(j, r - 4))))
        else:
            _combine_1((values, columns, count, at(x, j), r, at(out, j)))


@kernel
def product(matrix: Sparse, x: Floats) -> Floats:
    """``matrix @ x``."""
    out, r, (start, columns, values) = np.empty(x.shape), x.shape[1], matrix
    for row in range(len(x)):
        first, count = start[row], start[row + 1] - start[row]
        row_product(at(values, first), at(columns, first), count, at(x, 0), r, at(out, row * r))
    return out
