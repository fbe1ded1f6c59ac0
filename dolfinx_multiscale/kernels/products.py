"""Products with the dense blocks of a basis, cell by cell."""

from dolfinx_multiscale.common.arrays import Floats
from dolfinx_multiscale.kernels.base import at, kernel, multiply_transposed
from dolfinx_multiscale.kernels.blocks import Blocks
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
