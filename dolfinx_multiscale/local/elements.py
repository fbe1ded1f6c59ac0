"""The fine element matrices of a form, on the ranks that own their coarse cells."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_multiscale.common import geometry
from dolfinx_multiscale.common.arrays import Floats
from dolfinx_multiscale.common.work import for_chunks
from dolfinx_multiscale.kernels import products
from dolfinx_multiscale.kernels.blocks import Blocks
from dolfinx_multiscale.kernels.tabulate import add_element_matrices
from dolfinx_multiscale.mesh.layout import Layout
from dolfinx_multiscale.space.problem import Problem


def element_matrices(problem: Problem, layout: Layout, form: ufl.Form) -> Floats:
    """The packed lower triangle of each fine cell's matrix. Collective.

    The form is symmetric, with one integral: over the cells or over the absorbing boundary.
    """
    mesh, compiled = problem.mesh, problem.options.form(form)
    size, count = problem.V.element.space_dimension, geometry.cell_count(mesh)
    ((kind, _), coefficients), *_ = fem.pack_coefficients(compiled).items()
    if kind == fem.IntegralType.cell:
        cells, facets = np.arange(count, dtype=np.int32), np.zeros(count, np.int32)
    else:
        pairs = np.asarray(compiled._cpp_object.domains(kind, 0)).reshape(-1, 2)
        cells, facets = pairs[:, 0].copy(), pairs[:, 1].copy()
    coefficients = np.array(coefficients, copy=None).reshape(
        len(cells), -1 if coefficients.size else 0
    )
    constants = np.array(fem.pack_constants(compiled), dtype=np.float64)
    function = compiled.ufcx_form.form_integrals[0].tabulate_tensor_float64
    address = int(compiled.module.ffi.cast("uintptr_t", function))
    x, nodes = mesh.geometry.x, mesh.geometry.dofmaps[0]
    out = np.zeros((count, size * (size + 1) // 2))

    def tabulate(begin: int, end: int) -> None:
        part = cells[begin:end], facets[begin:end], coefficients[begin:end]
        add_element_matrices(address, x, nodes, *part, constants, size, out)

    if kind == fem.IntegralType.cell:
        for_chunks(tabulate, count, mesh.comm, "Element matrices", most=1 << 16)
    else:
        tabulate(0, len(cells))  # on one thread, since two facets may share a cell
    return layout.to_cells(out)


def apply(layout: Layout, matrices: Floats, x: Blocks) -> Blocks:
    """Each coarse cell's own matrix times its block."""
    out = Blocks.zeros(x.rows, x.columns)

    def multiply(begin: int, end: int) -> None:
        products.apply_cells(layout.elements, matrices, x, out, begin, end)

    for_chunks(multiply, len(layout.cells), layout.comm, "Moments", most=256)
    return out


def inner(left: Blocks, right: Blocks) -> Blocks:
    """``left^T right`` for each coarse cell."""
    out = Blocks.zeros(left.columns, right.columns)
    products.inner_products(left, right, out)
    return out
