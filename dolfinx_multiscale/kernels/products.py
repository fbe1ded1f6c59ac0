"""Products of element matrices with the dense blocks of a basis."""

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import at, keep, kernel, multiply_transposed
from dolfinx_multiscale.kernels.blocks import Blocks, Lists, block, entries
from dolfinx_multiscale.kernels.layout import Elements


@kernel
def _apply(elements: Elements, matrices: Floats, c: int, x: Floats, out: Floats) -> None:
    """``out = A x`` for the matrix ``A`` of coarse cell ``c``."""
    n, r, size = x.shape[0], x.shape[1], elements.rows.shape[1]
    # Summing the elements first halves the passes over the wide rows of x. Each row of A is a
    # chain of (column, value) pairs from the upper triangle.
    most = (elements.start[c + 1] - elements.start[c]) * matrices.shape[1]
    integers, floats = np.empty(n + 2 * most, np.int64), np.empty(n + most)
    head, link, column = at(integers, 0), at(integers, n), at(integers, n + most)
    diagonal, value, count = at(floats, 0), at(floats, n), 0
    for i in range(n):
        head[i], diagonal[i] = -1, 0.0
    for e in range(elements.start[c], elements.start[c + 1]):
        rows, packed = (
            at(elements.rows, e * size),
            at(matrices, elements.source[e] * matrices.shape[1]),
        )
        for a in range(size):
            for b in range(a):
                i, j = min(rows[a], rows[b]), max(rows[a], rows[b])
                k = head[i]
                while k >= 0 and column[k] != j:
                    k = link[k]
                if k < 0:
                    k, link[count], column[count], value[count] = count, head[i], j, 0.0
                    head[i], count = count, count + 1
                value[k] += packed[b]
            diagonal[rows[a]] += packed[a]
            packed = at(packed, a + 1)
    # Only the upper triangle is applied, with half the diagonal; see the callers.
    for i in range(n):
        target, source, weight = at(out, i * r), at(x, i * r), 0.5 * diagonal[i]
        for j in range(r):
            target[j] = weight * source[j]
        k = head[i]
        while k >= 0:
            source, weight = at(x, column[k] * r), value[k]
            for j in range(r):
                target[j] += weight * source[j]
            k = link[k]
    keep(integers)
    keep(floats)


@kernel
def apply_cells(
    elements: Elements, matrices: Floats, x: Blocks, out: Blocks, begin: int, end: int
) -> None:
    """Add each coarse cell's matrix times its narrow block of ``x`` to ``out``."""
    size = elements.rows.shape[1]
    for c in range(begin, end):
        r = x.columns[c]
        for j in range(r):
            source, target = at(x.data, x.start[c] + j), at(out.data, out.start[c] + j)
            for e in range(elements.start[c], elements.start[c + 1]):
                rows = at(elements.rows, e * size)
                packed = at(matrices, elements.source[e] * matrices.shape[1])
                for a in range(size):
                    own = source[rows[a] * r]
                    total = packed[a] * own
                    for b in range(a):
                        total += packed[b] * source[rows[b] * r]
                        target[rows[b] * r] += packed[b] * own
                    target[rows[a] * r] += total
                    packed = at(packed, a + 1)


@kernel
def galerkin_cells(
    elements: Elements, matrices: Floats, basis: Blocks, cells: Ints, out: Blocks
) -> None:
    """For each of ``cells``, a block ``G`` of ``out`` with ``G + G^T = B^T A B``."""
    for i, c in enumerate(cells):
        x, r = block(basis, c), basis.columns[c]
        half = np.empty(x.shape)
        _apply(elements, matrices, c, x, half)
        result = at(out.data, out.start[i])
        multiply_transposed(r, r, len(x), 1.0, at(x, 0), r, at(half, 0), r, 0.0, result, r)
        keep(half)


@kernel
def add_symmetrized(
    halves: Blocks, cells: Ints, functions: Lists, pattern: Lists, values: Floats
) -> None:
    """Add ``G + G^T`` for each of ``cells`` to a CSR matrix whose pattern holds it."""
    position = np.empty(len(pattern.start), np.int64)
    for i, c in enumerate(cells):
        own, half = entries(functions, c), block(halves, i)
        for a in range(len(own)):
            for k in range(pattern.start[own[a]], pattern.start[own[a] + 1]):
                position[pattern.data[k]] = k
            for b in range(len(own)):
                values[position[own[b]]] += half[a, b] + half[b, a]


@kernel
def inner_products(left: Blocks, right: Blocks, out: Blocks) -> None:
    """``out = left^T right``, block by block."""
    for c in range(len(left.rows)):
        m, n = left.columns[c], right.columns[c]
        a, b = at(left.data, left.start[c]), at(right.data, right.start[c])
        multiply_transposed(m, n, left.rows[c], 1.0, a, m, b, n, 0.0, at(out.data, out.start[c]), n)


@kernel
def prolong(basis: Blocks, functions: Lists, coefficients: Floats, out: Floats) -> None:
    """The values in all rows, cell after cell."""
    row = 0
    for c in range(len(basis.rows)):
        local, r = coefficients[entries(functions, c)], basis.columns[c]
        for i in range(basis.rows[c]):
            values, total = at(basis.data, basis.start[c] + i * r), 0.0
            for j in range(r):
                total += values[j] * local[j]
            out[row] = total
            row += 1


@kernel
def restrict(basis: Blocks, functions: Lists, load: Floats, out: Floats) -> None:
    """The transpose of :func:`prolong`, added to ``out``."""
    row = 0
    for c in range(len(basis.rows)):
        r = basis.columns[c]
        local = np.zeros(r)
        for i in range(basis.rows[c]):
            values, weight = at(basis.data, basis.start[c] + i * r), load[row]
            row += 1
            if weight != 0.0:
                for j in range(r):
                    local[j] += weight * values[j]
        for j, f in enumerate(entries(functions, c)):
            out[f] += local[j]
