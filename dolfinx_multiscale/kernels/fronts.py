"""The dense work on one front of a tile: summing it, and eliminating its multipliers.

A front over ``n`` variables is row-major, and only its upper triangle counts. One more row holds
what each diagonal entry has gained from the multipliers that were eliminated.
"""

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import Pointer, at, keep, kernel, multiply_transposed

# A constraint is dropped if this little of its square is independent of the others.
_DEPENDENT = 1e-13
# One is left to the last front, which pivots, if eliminating it would lose more than this factor.
_GROWTH = 1e3
_STRIP = 48


@kernel
def match(few: Ints, members: Ints) -> Ints:
    """The place of each of some ascending variables among others, or -1."""
    index, j = np.empty(len(few), np.int64), 0
    for i in range(len(few)):
        while j < len(members) and members[j] < few[i]:
            j += 1
        index[i] = j if j < len(members) and members[j] == few[i] else -1
    return index


@kernel
def add_cell(
    front: Pointer, n: int, index: Ints, values: Pointer, unknowns: int, whole: bool
) -> None:
    """Add a cell's seeds at the places ``index``, and if ``whole`` also its matrix."""
    live, count = np.empty(len(index), np.int64), 0
    for i in range(len(index)):
        if index[i] >= 0:
            source, a = at(values, i * (i + 1) // 2), index[i]
            if i < unknowns:
                live[count], count = i, count + 1
            theirs, places = at(live, 0), at(index, 0)
            for k in range(count if whole or i >= unknowns else 0):
                b = places[theirs[k]]
                front[min(a, b) * n + max(a, b)] += source[theirs[k]]
    keep(live)


@kernel
def _runs(index: Ints) -> Ints:
    """The stretches of consecutive places: where each begins and ends."""
    runs, count = np.empty(2 * len(index), np.int64), 0
    for i in range(len(index)):
        if index[i] >= 0:
            if count == 0 or runs[count - 1] != i or index[i] != index[i - 1] + 1:
                runs[count], count = i, count + 2
            runs[count - 1] = i + 1
    return runs[:count]


@kernel
def add_update(front: Pointer, n: int, index: Ints, update: Floats) -> None:
    """Add what :func:`pack` left of another front, at the ascending places ``index``."""
    runs, size = _runs(index), len(index)
    for k in range(0, len(runs), 2):
        for i in range(runs[k], runs[k + 1]):
            own, row = at(update, i * size - i * (i + 1) // 2), at(front, index[i] * n)
            for later in range(k, len(runs), 2):
                begin = max(runs[later], i)
                source, target = at(own, begin), at(row, index[begin])
                for j in range(runs[later + 1] - begin):
                    target[j] += source[j]
            front[n * n + index[i]] += update[len(update) - size + i]


@kernel
def pack(front: Pointer, n: int, kept: Ints) -> Floats:
    """The upper triangle over some ascending places, row by row, and then their gains."""
    runs, size = _runs(kept), len(kept)
    update = np.empty(size * (size + 3) // 2)
    target = at(update, 0)
    for k in range(0, len(runs), 2):
        for i in range(runs[k], runs[k + 1]):
            for later in range(k, len(runs), 2):
                begin = max(runs[later], i)
                source = at(front, kept[i] * n + kept[begin])
                for j in range(runs[later + 1] - begin):
                    target[j] = source[j]
                target = at(target, runs[later + 1] - begin)
            update[len(update) - size + i] = front[n * n + kept[i]]
    return update


@kernel
def eliminate_constraints(
    front: Pointer, n: int, p: int, nodes: int, ready: Ints, rows: Pointer
) -> Ints:
    """Eliminate those of the places ``ready`` that are safe pivots, and return them.

    The first ``p`` places are gone, and those up to ``nodes`` are nodes. Each pivot is negative,
    and its row, divided by the root of its size, goes to ``rows``.
    """
    gone, count, gains = np.empty(len(ready), np.int64), 0, at(front, n * n)
    for k in ready:
        row = at(rows, count * n)
        for j in range(n):
            row[j] = front[min(j, k) * n + max(j, k)] if j >= p else 0.0
        for i in range(count):
            other = at(rows, i * n)
            factor = other[k]
            for j in range(n):
                row[j] += factor * other[j]
        size = -row[k]
        safe = size * _GROWTH > gains[k] and size > 0
        for j in range(p, nodes):
            safe &= row[j] ** 2 <= _GROWTH * size * front[j * n + j]
        if safe:
            for i in range(count):
                row[gone[i]] = 0.0
            scale = 1 / np.sqrt(size)
            for j in range(n):
                row[j] *= scale
                gains[j] += row[j] ** 2
            gone[count], count = k, count + 1
    for i in range(p, n if count else 0, _STRIP):
        strip, size = at(rows, i), min(_STRIP, n - i)
        multiply_transposed(
            size, n - i, count, 1.0, strip, n, strip, n, 1.0, at(front, i * n + i), n
        )
    return gone[:count]


@kernel
def recover_constraints(rows: Pointer, n: int, gone: Ints, x: Pointer, r: int) -> None:
    """Fill in the rows of ``x``, which come as zeros, that were eliminated as constraints."""
    for i in range(len(gone) - 1, -1, -1):
        row, target = at(rows, i * n), at(x, gone[i] * r)
        for j in range(n):
            if row[j] != 0 and j != gone[i]:
                source, factor = at(x, j * r), -row[j] / row[gone[i]]
                for c in range(r):
                    target[c] += factor * source[c]


@kernel
def solve_multipliers(front: Pointer, n: int, constraints: int, m: int, x: Floats) -> bool:
    """Turn the zeros ``x`` into the first ``m`` variables, for a 1 in each of the others.

    The constraints' block is negative semidefinite and is pivoted, to drop dependent ones. The
    springs come last, when their block has become positive definite.
    """
    for i in range(m):
        for j in range(i):
            front[i * n + j] = front[j * n + i]
    scale, order, done = np.zeros(m), np.empty(m, np.int64), np.zeros(m, np.bool_)
    for i in range(constraints):
        whole = front[i * n + i] - front[n * n + i]
        scale[i] = 1 / whole if whole < 0 else 0.0
    rank, spring = 0, constraints
    while True:
        k, best = -1, _DEPENDENT
        for i in range(constraints if spring == constraints else 0):
            if not done[i] and front[i * n + i] * scale[i] > best * 1.0001:
                k, best = i, front[i * n + i] * scale[i]
        if k < 0:
            if spring == m:
                break
            k, spring = spring, spring + 1
            if not front[k * n + k] > 0:
                return False
        order[rank], done[k], rank = k, True, rank + 1
        pivot, inverse = at(front, k * n), 1 / front[k * n + k]
        for i in range(m):
            if not done[i] and pivot[i] != 0:
                row, factor = at(front, i * n), pivot[i] * inverse
                for j in range(n):
                    row[j] -= factor * pivot[j]
    r = n - m
    for step in range(rank - 1, -1, -1):
        k = order[step]
        row, inverse = at(x, k * r), -1 / front[k * n + k]
        for j in range(r):
            row[j] = front[k * n + m + j] * inverse
        for later in order[step + 1 : rank]:
            other, factor = at(x, later * r), front[k * n + later] * inverse
            for j in range(r):
                row[j] += factor * other[j]
    return True
