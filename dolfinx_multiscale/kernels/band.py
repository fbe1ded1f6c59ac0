"""Products and triangular solves with the matrices of a small space."""

from typing import Any

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import at, keep, kernel, multiply, multiply_transposed

PANEL = 16


@kernel
def sparse_product(starts: Ints, columns: Ints, values: Floats, x: Floats, out: Floats) -> None:
    """``out = A x`` for a CSR matrix and the columns of ``x``."""
    width, source = x.shape[1], at(x, 0)
    for i in range(len(starts) - 1):
        count, column, value = (
            starts[i + 1] - starts[i],
            at(columns, starts[i]),
            at(values, starts[i]),
        )
        if width == 1:
            total = 0.0
            for j in range(count):
                total += value[j] * source[column[j]]
            out[i, 0] = total
            continue
        row = at(out, i * width)
        for c in range(width):
            row[c] = 0.0
        # Four entries at a time, so that the row is loaded and stored a quarter as often.
        for j in range(0, count - 3, 4):
            x0, x1 = at(x, column[j] * width), at(x, column[j + 1] * width)
            x2, x3 = at(x, column[j + 2] * width), at(x, column[j + 3] * width)
            a0, a1, a2, a3 = value[j], value[j + 1], value[j + 2], value[j + 3]
            for c in range(width):
                row[c] += a0 * x0[c] + a1 * x1[c] + a2 * x2[c] + a3 * x3[c]
        for j in range(count - count % 4, count):
            x0, a0 = at(x, column[j] * width), value[j]
            for c in range(width):
                row[c] += a0 * x0[c]


@kernel
def independent_rows(band: Floats, tolerance: float) -> Any:
    """Which rows of a Gram matrix, with ``band[i, j] = A[i, i + j]``, to keep. Overwrites it.

    A row is passed over if less than ``tolerance`` of it is independent of those kept before it.
    """
    n, width = band.shape
    least, kept = tolerance * band[:, 0], np.zeros(n, np.bool_)
    for i in range(n):
        row = at(band, i * width)
        kept[i] = row[0] > least[i]
        for j in range(1, min(width, n - i) if kept[i] else 0):
            if row[j] != 0.0:
                target, source, factor = at(band, (i + j) * width), at(row, j), row[j] / row[0]
                for k in range(width - j):
                    target[k] -= factor * source[k]
    return kept


@kernel
def invert_panels(band: Floats) -> Floats:
    """The inverses of the diagonal blocks of a factor with ``band[i, j] = U[i, i + j]``."""
    n = len(band)
    inverses = np.zeros(((n + PANEL - 1) // PANEL, PANEL, PANEL))
    for first in range(0, n, PANEL):
        inverse, size = inverses[first // PANEL], min(PANEL, n - first)
        for i in range(size - 1, -1, -1):
            inverse[i, i] = 1.0
            for k in range(i + 1, size):
                for j in range(k, size):
                    inverse[i, j] -= band[first + i, k - i] * inverse[k, j]
            for j in range(i, size):
                inverse[i, j] /= band[first + i, 0]
    return inverses


@kernel
def solve_vector(band: Floats, reach: Ints, x: Floats) -> None:
    """Overwrite one column with ``(U^T U)^-1 x``. Row ``i`` of ``U`` ends before ``reach[i]``."""
    n, width = band.shape
    for i in range(n):
        row, rest = at(band, i * width + 1), at(x, i + 1)
        value = x[i, 0] / band[i, 0]
        x[i, 0] = value
        for j in range(reach[i] - i - 1):
            rest[j] -= value * row[j]
    for i in range(n - 1, -1, -1):
        row, rest = at(band, i * width + 1), at(x, i + 1)
        total = 0.0
        for j in range(reach[i] - i - 1):
            total += row[j] * rest[j]
        x[i, 0] = (x[i, 0] - total) / band[i, 0]


@kernel
def solve_matrix(band: Floats, reach: Ints, inverses: Floats, x: Floats) -> None:
    """As :func:`solve_vector` for many columns, by matrix products.

    With ``PANEL`` zeros behind each row, a band is a dense matrix whose rows are one entry shorter.
    """
    n, ld, r = len(band), band.shape[1] - 1, x.shape[1]
    scratch = np.empty((PANEL, r))
    part = at(scratch, 0)
    for first in range(0, n, PANEL):
        size = min(PANEL, n - first)
        last = first + size
        inverse, rows = at(inverses, first * PANEL), at(x, first * r)
        for i in range(size * r):
            part[i] = rows[i]
        multiply_transposed(size, r, size, 1.0, inverse, PANEL, part, r, 0.0, rows, r)
        panel, rest = at(band, first * ld + last), at(x, last * r)
        multiply_transposed(reach[last - 1] - last, r, size, -1.0, panel, ld, rows, r, 1.0, rest, r)
    for first in range((n - 1) // PANEL * PANEL, -1, -PANEL):
        size = min(PANEL, n - first)
        last = first + size
        inverse, rows = at(inverses, first * PANEL), at(x, first * r)
        for i in range(size * r):
            part[i] = rows[i]
        panel, rest = at(band, first * ld + last), at(x, last * r)
        multiply(size, r, reach[last - 1] - last, -1.0, panel, ld, rest, r, 1.0, part, r)
        multiply(size, r, size, 1.0, inverse, PANEL, part, r, 0.0, rows, r)
    keep(scratch)
