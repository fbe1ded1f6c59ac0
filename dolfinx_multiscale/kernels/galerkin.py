"""``P^T A P`` for a basis that is stored by coarse cell.

Where a cell has more functions than rows, adding its product to the sparse matrix costs more than
the product. So neighbouring cells with nearly the same functions are stacked into one.
"""

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import at, keep, kernel, multiply_transposed
from dolfinx_multiscale.kernels.blocks import Blocks, Lists, block, entries
from dolfinx_multiscale.kernels.layout import Elements

# Adding a product to the sparse matrix costs as much as this many more rows in it.
_ADDING = 100
_MOST_STACKED = 1 << 20
# Of a product wider than this, only the strips on and above the diagonal are computed.
_STRIP = 144


@kernel
def stack_sizes(functions: Lists, rows: Ints, cells: Ints, dim: int) -> Ints:
    """How many consecutive ones of ``cells`` go into each stack."""
    sizes, seen = np.zeros(len(cells), np.int64), np.full(dim, -2)
    stack, height, width = -1, 0, 0
    for c in cells:
        own, wider = entries(functions, c), width
        for f in own:
            wider += seen[f] != stack
        apart = width**2 * (height + _ADDING) + len(own) ** 2 * (rows[c] + _ADDING)
        height, width = height + rows[c], wider
        if width**2 * (height + _ADDING) >= apart or height * width > _MOST_STACKED or stack < 0:
            stack, height, width = stack + 1, rows[c], len(own)
        for f in own:
            seen[f] = stack
        sizes[stack] += 1
    return sizes[: stack + 1]


@kernel
def _apply(
    elements: Elements, matrices: Floats, c: int, whole: bool, x: Floats, out: Floats
) -> None:
    """``out = A x`` for the matrix of coarse cell ``c``; unless ``whole``, for its upper half."""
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
        rows = at(elements.rows, e * size)
        packed = at(matrices, elements.source[e] * matrices.shape[1])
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
    for i in range(n - 1, -1, -1):
        target, own, weight = at(out, i * r), at(x, i * r), diagonal[i] * (1.0 if whole else 0.5)
        for j in range(r):
            target[j] = weight * own[j]
        k = head[i]
        while k >= 0:
            source, weight = at(x, column[k] * r), value[k]
            for j in range(r):
                target[j] += weight * source[j]
            mirrored = at(out, column[k] * r)
            for j in range(r if whole else 0):
                mirrored[j] += weight * own[j]
            k = link[k]
    keep(integers)
    keep(floats)


@kernel
def _stacked(basis: Blocks, functions: Lists, cells: Ints, every: Ints) -> Floats:
    """The blocks of some cells above each other, with a column for each of ``every``."""
    if len(cells) == 1:
        return block(basis, cells[0])
    height = 0
    for c in cells:
        height += basis.rows[c]
    x = np.zeros((height, len(every)))
    columns, target = np.empty(len(every), np.int64), at(x, 0)
    for c in cells:
        column, source = 0, at(basis.data, basis.start[c])
        for j, f in enumerate(entries(functions, c)):
            while every[column] != f:
                column += 1
            columns[j] = column
        for _ in range(basis.rows[c]):
            for j in range(basis.columns[c]):
                target[columns[j]] = source[j]
            source, target = at(source, basis.columns[c]), at(target, len(every))
    return x


@kernel
def project(
    elements: Elements, matrices: Floats, basis: Blocks, functions: Lists, stacks: Lists,
    unions: Lists, begin: int, out: Blocks,
) -> None:  # fmt: skip
    """For the stacks from ``begin`` on, a block ``G`` of ``out`` with ``G + G^T = B^T A B``.

    ``stacks`` lists the cells of each, and ``unions`` their functions. ``out`` comes as zeros.
    """
    for i in range(len(out.rows)):
        cells = entries(stacks, begin + i)
        x = _stacked(basis, functions, cells, entries(unions, begin + i))
        (n, r), image, row = x.shape, np.empty(x.shape), 0
        wide = r > _STRIP
        for c in cells:
            end = row + basis.rows[c]
            _apply(elements, matrices, c, wide, x[row:end], image[row:end])
            row = end
        for j in range(0, r, _STRIP):
            size, share = min(_STRIP, r - j), 0.5 if wide else 1.0
            left, right, result = at(x, j), at(image, j), at(out.data, out.start[i] + j * r + j)
            multiply_transposed(size, size, n, share, left, r, right, r, 0.0, result, r)
            right, result = at(right, size), at(result, size)
            multiply_transposed(size, r - j - size, n, 1.0, left, r, right, r, 0.0, result, r)
        keep(x)
        keep(image)


@kernel
def add_symmetrized(
    halves: Blocks, begin: int, unions: Lists, pattern: Lists, values: Floats
) -> None:
    """Add ``G + G^T`` of :func:`project` to a CSR matrix whose pattern holds its nonzeros."""
    position = np.zeros(len(pattern.start), np.int64)
    for i in range(len(halves.rows)):
        own, half = entries(unions, begin + i), block(halves, i)
        for a in range(len(own)):
            for k in range(pattern.start[own[a]], pattern.start[own[a] + 1]):
                position[pattern.data[k]] = k
            for b in range(len(own)):
                value = half[a, b] + half[b, a]
                # Functions of one stack that share no cell have no place in the pattern.
                if value != 0.0:
                    values[position[own[b]]] += value
