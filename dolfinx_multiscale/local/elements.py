"""The fine element matrices of a form, on the ranks that own their coarse cells."""

import math

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_multiscale.common import geometry
from dolfinx_multiscale.common.arrays import Bools, Floats, Ints
from dolfinx_multiscale.common.work import for_chunks
from dolfinx_multiscale.kernels import products
from dolfinx_multiscale.kernels.blocks import Blocks
from dolfinx_multiscale.kernels.tabulate import add_element_matrices
from dolfinx_multiscale.mesh.layout import Layout
from dolfinx_multiscale.space.problem import Problem


def element_matrices(
    problem: Problem, layout: Layout, form: ufl.Form, cells: Ints | None = None
) -> Floats:
    """The result of :func:`cell_matrices`, on the ranks that own the coarse cells. Collective.

    With ``cells``, positions among the owned coarse cells, the matrices of all others are 0.
    """
    wanted = None if cells is None else layout.fine_cells_in(cells)
    return layout.to_cells(cell_matrices(problem, form, wanted))


def cell_matrices(problem: Problem, form: ufl.Form, wanted: Bools | None = None) -> Floats:
    """The packed lower triangle of each owned fine cell's matrix. Collective.

    The form is symmetric: a sum of integrals over any cells and boundary facets.
    """
    mesh, compiled = problem.mesh, problem.options.form(form)
    size, ufcx = problem.V.element.space_dimension, compiled.ufcx_form
    constants = np.array(fem.pack_constants(compiled), dtype=np.float64)
    out = np.zeros((geometry.cell_count(mesh), size * (size + 1) // 2))

    def add(kind: fem.IntegralType, number: int, packed: Floats) -> None:
        domain = np.array(compiled._cpp_object.domains(kind, number), np.int32)
        if kind == fem.IntegralType.cell:
            cells, facets = domain, np.zeros(len(domain), np.int32)
        else:
            cells, facets = domain.reshape(-1, 2).T.copy()
        coefficients = np.array(packed, copy=None).reshape(len(cells), -1 if packed.size else 0)
        if wanted is not None:
            kept = wanted[cells]
            cells, facets, coefficients = cells[kept], facets[kept], coefficients[kept]
        integral = ufcx.form_integrals[ufcx.form_integral_offsets[kind.value] + number]
        address = int(compiled.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
        x, nodes = mesh.geometry.x, mesh.geometry.dofmaps[0]

        def tabulate(begin: int, end: int) -> None:
            part = cells[begin:end], facets[begin:end], coefficients[begin:end]
            add_element_matrices(address, x, nodes, *part, constants, size, out)

        if kind == fem.IntegralType.cell:
            for_chunks(tabulate, len(cells), mesh.comm, "Element matrices", most=1 << 16)
        else:
            tabulate(0, len(cells))  # on one thread, since two facets may share a cell

    for (kind, number), packed in fem.pack_coefficients(compiled).items():
        add(kind, number, packed)
    return out


def traces(matrices: Floats) -> Floats:
    """The sum of the diagonal of each packed matrix."""
    size = math.isqrt(2 * matrices.shape[1])
    return matrices @ np.eye(size)[np.tril_indices(size)]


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
