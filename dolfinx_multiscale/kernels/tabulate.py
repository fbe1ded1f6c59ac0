"""Element matrices of a compiled form, from the kernel that FFCx generated for it.

They are what assembly on a discontinuous space gives, without the cost of its sparsity pattern.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import at, keep, kernel


@intrinsic
def _call(context: Any, address: Any, pointers: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = cgutils.unpack_tuple(builder, args[1])
        # The last two are UFCx's facet permutation and custom data, which these forms do not read.
        values = [builder.bitcast(p, cgutils.voidptr_t) for p in given]
        values += [cgutils.voidptr_t(None)] * 2
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(values))
        builder.call(builder.inttoptr(args[0], shape.as_pointer()), values)
        return target.get_dummy_value()

    return types.void(types.uintp, pointers), generate


@kernel
def add_element_matrices(
    address: int, x: Floats, nodes: Ints, cells: Ints, facets: Ints, coefficients: Floats,
    constants: Floats, size: int, out: Floats,
) -> None:  # fmt: skip
    """Add the lower triangle of each matrix, row by row, to ``out[cells[i]]``.

    Args:
        address: Of a UFCx ``tabulate_tensor`` function for a symmetric form.
        x: The coordinates of the geometry, with three columns.
        nodes: The geometry's dofmap.
        cells: The cell of each integral.
        facets: The local facet of each integral, as int32. Cell integrals ignore it.
        coefficients: The packed coefficients of each integral.
        constants: The packed constants.
        size: The number of rows of an element matrix.
        out: One row for each cell of the mesh.
    """
    scratch = np.empty(size * size + 3 * nodes.shape[1])
    matrix, corners = at(scratch, 0), at(scratch, size * size)
    for i in range(len(cells)):
        cell = at(nodes, cells[i] * nodes.shape[1])
        for v in range(nodes.shape[1]):
            point = at(x, 3 * np.int64(cell[v]))
            corners[3 * v], corners[3 * v + 1], corners[3 * v + 2] = point[0], point[1], point[2]
        for k in range(size * size):
            matrix[k] = 0.0
        packed = at(coefficients, i * coefficients.shape[1])
        _call(address, (matrix, packed, at(constants, 0), corners, at(facets, i)))
        target, k = at(out, np.int64(cells[i]) * out.shape[1]), 0
        for row in range(size):
            for column in range(row + 1):
                target[k] += matrix[row * size + column]
                k += 1
    keep(scratch)
