"""The matrices of an equation on one box, for grids whose cells are all alike.

The forms are linear in the values of the coefficients at the quadrature points. So they are
compiled and assembled once, for each such value in turn; any cell's matrix is a combination of
those. Sampling domains and voxel cells are such grids.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl.core.expr import Expr

from dolfinx_multiscale.common.arrays import Floats, lattice, lexicographic_order, unrolled
from dolfinx_multiscale.common.geometry import BOXES
from dolfinx_multiscale.common.options import Options
from dolfinx_multiscale.common.parallel import collective
from dolfinx_multiscale.model.equations import Equation

# Points of the reference cell, and their weights.
type Rule = tuple[Floats, Floats]


@dataclass(frozen=True)
class UnitMatrices:
    """The matrices of a box, for a 1 in a single value of the coefficient.

    Nodes are ordered with x running fastest, and each has its components side by side.

    Attributes:
        linear: By dof and entry of the equation's gradient, the function that makes that entry 1.
        stiffness: By point, row and column of ``a``, and two dofs.
        mass: By point and two dofs.
    """

    linear: Floats
    stiffness: Floats
    mass: Floats


def product_rule(d: int, ticks: Floats, weights: Floats) -> Rule:
    """The product of a rule on the unit interval, with x running fastest."""
    index = lattice([len(ticks)] * d)
    return np.ascontiguousarray(ticks[index]), weights[index].prod(axis=1)


def unit_matrices(
    comm: MPI.Comm,
    equation: Equation,
    degree: int,
    rule: Rule,
    options: Options,
    corners: Floats | None = None,
) -> UnitMatrices:
    """The matrices of the box with these corners, or of the unit cube. Collective."""
    if corners is None:
        corners = lattice([2] * rule[0].shape[1]).astype(np.float64)
    with collective(comm):
        result = _assemble(equation, degree, rule, options, corners) if comm.rank == 0 else None
    return comm.bcast(result)


def _assemble(
    equation: Equation, degree: int, rule: Rule, options: Options, corners: Floats
) -> UnitMatrices:
    d = corners.shape[1]
    shape, slopes = BOXES[d - 1], equation.unit_gradients(d)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(d,)))
    box = dmesh.create_mesh(MPI.COMM_SELF, np.arange(2**d)[None], domain, corners)
    V = fem.functionspace(box, ("Lagrange", degree, equation.shape(d) or None))
    nodes = V.tabulate_dof_coordinates()[:, :d]
    order = lexicographic_order(nodes)
    dofs = unrolled(order, V.dofmap.bs)

    def table(integrand: Callable[[Expr, Expr, Expr], Expr], *value_shape: int) -> Floats:
        element = basix.ufl.quadrature_element(shape, value_shape, points=rule[0], weights=rule[1])
        W = fem.functionspace(box, element)
        coefficient = fem.Function(W)
        form = integrand(coefficient, ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        compiled, values = options.form(form), coefficient.x.array.reshape(-1, *value_shape)
        matrices = np.empty((*values.shape, len(dofs), len(dofs)))
        for point, *entry in np.ndindex(values.shape):
            values[...] = 0.0
            values[W.dofmap.list[0, point], *entry] = 1.0
            matrices[point, *entry] = fem.assemble_matrix(compiled).to_dense()[dofs][:, dofs]
        return matrices

    linear = np.einsum("kca,na->nck", slopes, nodes[order]).reshape(len(dofs), -1)
    stiffness = table(equation.energy, len(slopes), len(slopes))
    return UnitMatrices(linear, stiffness, table(equation.inertia))
