"""Products and triangular solves with the matrices of a small space."""

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import at, keep, kernel, multiply, multiply_transposed

# Multiples of six rows suit the register blocks of BLAS.
PANEL, _STRIP = 18, 6


@kernel
def sparse_product(starts: Ints, columns: Ints, values: Floats, x: Floats, out: Floats) -> None:
    """``out = A x`` for a CSR matrix and one column."""
    source = at(x, 0)
    for i in range(len(starts) - 1):
        column, value, total = at(columns, starts[i]), at(values, starts[i]), 0.0
        for j in range(starts[i + 1] - starts[i]):
            total += value[j] * source[column[j]]
        out[i, 0] = total


@kernel
def tile(starts: Ints, columns: Ints, values: Floats) -> tuple[Ints, Floats]:
    """Cover a square CSR matrix with dense tiles of ``_STRIP`` rows.

    Returns the first row, first column, width and offset of each tile, and the entries.
    """
    n = len(starts) - 1
    tiles, count, size = np.empty((len(columns), 4), np.int64), 0, 0
    for row in range(0, n, _STRIP):
        last = -_STRIP
        for column in np.unique(columns[starts[row] : starts[min(row + _STRIP, n)]]):
            if column > last + 3:
                tiles[count, 0], tiles[count, 1], tiles[count, 3] = row, column, size
                count, last = count + 1, column - 1
            tiles[count - 1, 2] = column - tiles[count - 1, 1] + 1
            size, last = size + _STRIP * (column - last), column
    entries = np.zeros(size)
    for row, column, width, offset in tiles[:count]:
        for i in range(min(_STRIP, n - row)):
            for k in range(starts[row + i], starts[row + i + 1]):
                if column <= columns[k] < column + width:
                    entries[offset + i * width + columns[k] - column] = values[k]
    return tiles[:count].copy(), entries


@kernel
def tiled_product(tiles: Ints, entries: Floats, x: Floats, out: Floats) -> None:
    """``out = A x`` for the result of :func:`tile` and many columns."""
    n, r = x.shape
    done = 0
    for t in range(len(tiles)):
        row, column, width, offset = tiles[t, 0], tiles[t, 1], tiles[t, 2], tiles[t, 3]
        a, b, c = at(entries, offset), at(x, column * r), at(out, row * r)
        # The first tile of a strip overwrites it; strips with no tile are cleared.
        out[done:row] = 0.0
        rows, beta = min(_STRIP, n - row), 1.0 if done > row else 0.0
        multiply(rows, r, width, 1.0, a, width, b, r, beta, c, r)
        done = row + rows
    out[done:] = 0.0


@kernel
def skipping_pivots(band: Floats, tolerance: float) -> Floats:
    """The pivots of a Cholesky factorization that passes over those below ``tolerance``.

    The matrix is ``band[i, j] = A[i, i + j]``, and is overwritten.
    """
    n, width = band.shape
    for i in range(n):
        row = at(band, i * width)
        for j in range(1, min(width, n - i) if row[0] > tolerance else 0):
            if row[j] != 0.0:
                target, source, factor = at(band, (i + j) * width), at(row, j), row[j] / row[0]
                for k in range(width - j):
                    target[k] -= factor * source[k]
    return band[:, 0].copy()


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
    part, top = at(scratch, 0), 0
    for first in range(0, n, PANEL):
        size = min(PANEL, n - first)
        inverse, rows = at(inverses, first * PANEL), at(x, first * r)
        for i in range(size * r):
            part[i] = rows[i]
        while reach[top] <= first:
            top += 1
        panel, done = at(band, top * ld + first), at(x, top * r)
        multiply_transposed(size, r, first - top, -1.0, panel, ld, done, r, 1.0, part, r)
        multiply_transposed(size, r, size, 1.0, inverse, PANEL, part, r, 0.0, rows, r)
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


@kernel
def chebyshev_step(scale: float, first: bool, image: Floats, now: Floats, before: Floats) -> None:
    """Overwrite ``before`` with the next polynomial of ``scale B - 1``, given ``image = B now``."""
    image_, now_, before_ = at(image, 0), at(now, 0), at(before, 0)
    twice, old = (1.0, 0.0) if first else (2.0, 1.0)
    for i in range(now.size):
        before_[i] = twice * (scale * image_[i] - now_[i]) - old * before_[i]
