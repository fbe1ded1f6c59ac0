"""The sparse matrix of one coarse cell, and its products with a few columns."""

from typing import NamedTuple

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import at, keep, kernel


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


@kernel
def product(matrix: Sparse, x: Floats) -> Floats:
    """``matrix @ x``. Four columns at a time stay in registers."""
    out, r = np.empty(x.shape), x.shape[1]
    for row in range(len(x)):
        first, count = matrix.start[row], matrix.start[row + 1] - matrix.start[row]
        columns, values, target = (
            at(matrix.columns, first),
            at(matrix.values, first),
            at(out, row * r),
        )
        for j in range(0, r - 3, 4):
            a = b = c = d = 0.0
            for k in range(count):
                weight, given = values[k], at(x, columns[k] * r + j)
                a, b = a + weight * given[0], b + weight * given[1]
                c, d = c + weight * given[2], d + weight * given[3]
            target[j], target[j + 1], target[j + 2], target[j + 3] = a, b, c, d
        for j in range(r - r % 4, r):
            a, given = 0.0, at(x, j)
            for k in range(count):
                a += values[k] * given[columns[k] * r]
            target[j] = a
    return out
