"""Products with the dense blocks of a basis, cell by cell."""

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import at, kernel, multiply_transposed
from dolfinx_multiscale.kernels.blocks import Blocks, Lists, entries
from dolfinx_multiscale.kernels.layout import Elements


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


@kernel
def apply_elements(places: Ints, matrices: Floats, source: Ints, x: Floats) -> Floats:
    """A sum of element matrices times ``x``. Element ``e`` is on the rows ``places[e]``, or -1."""
    out, (count, size), r = np.zeros(x.shape), places.shape, x.shape[1]
    for e in range(count):
        rows, packed = at(places, e * size), at(matrices, source[e] * matrices.shape[1])
        for a in range(size):
            target = at(out, rows[a] * r)
            for b in range(size if rows[a] >= 0 else 0):
                high = max(a, b)
                weight, given = packed[high * (high + 1) // 2 + min(a, b)], at(x, rows[b] * r)
                if rows[b] >= 0 and weight != 0.0:
                    for j in range(r):
                        target[j] += weight * given[j]
    return out
