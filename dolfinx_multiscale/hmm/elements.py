"""The micro forms in UFL, and their matrices on one cell of a sampling domain.

All cells of a sampling domain are equal cubes, and the forms are linear in the values of the
coefficients at the quadrature points. So they are compiled and assembled once, for each such value
in turn; any cell's matrix is a combination of those.
"""

from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl.core.expr import Expr

from dolfinx_multiscale.common.arrays import Floats, lattice, lexicographic_order
from dolfinx_multiscale.common.geometry import BOXES
from dolfinx_multiscale.common.options import Options
from dolfinx_multiscale.common.parallel import collective


def micro_stiffness(a: Expr, u: Expr, z: Expr) -> ufl.Form:
    """A micro function is ``u_lin + chi``, and makes this vanish for all test functions ``z``."""
    return ufl.dot(a * ufl.grad(u), ufl.grad(z)) * ufl.dx


def micro_mass(density: Expr, u: Expr, z: Expr) -> ufl.Form:
    """The inertia of a micro wave; and of ``u - u_lin``, what FE-HMM-L adds to the mass."""
    return density * u * z * ufl.dx


@dataclass(frozen=True)
class UnitMatrices:
    """The matrices of the unit cube, for a 1 in a single value of the coefficient.

    Points and nodes are ordered with x running fastest.

    Attributes:
        nodes: The coordinates of the nodes, which are the nodal values of the linear functions.
        stiffness: By point, row and column of ``a``, and two nodes.
        mass: By point and two nodes.
    """

    nodes: Floats
    stiffness: Floats
    mass: Floats


def unit_matrices(
    comm: MPI.Comm, d: int, degree: int, ticks: Floats, weights: Floats, options: Options
) -> UnitMatrices:
    """The matrices under the product of a 1D quadrature rule. Collective; one rank compiles."""
    with collective(comm):
        result = _assemble(d, degree, ticks, weights, options) if comm.rank == 0 else None
    return comm.bcast(result)


def _assemble(
    d: int, degree: int, ticks: Floats, weights: Floats, options: Options
) -> UnitMatrices:
    shape, index = BOXES[d - 1], lattice([len(ticks)] * d)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(d,)))
    corners = lattice([2] * d).astype(np.float64)
    cube = dmesh.create_mesh(MPI.COMM_SELF, np.arange(2**d)[None], domain, corners)
    V = fem.functionspace(cube, ("Lagrange", degree))
    nodes = V.tabulate_dof_coordinates()[:, :d]
    order = lexicographic_order(nodes)
    rule = {"points": np.ascontiguousarray(ticks[index]), "weights": weights[index].prod(axis=1)}
    matrices = []
    for form, value_shape in ((micro_stiffness, (d, d)), (micro_mass, ())):
        W = fem.functionspace(cube, basix.ufl.quadrature_element(shape, value_shape, **rule))
        coefficient = fem.Function(W)
        compiled = options.form(form(coefficient, ufl.TrialFunction(V), ufl.TestFunction(V)))
        values = coefficient.x.array.reshape(-1, *value_shape)
        matrices.append(np.empty((*values.shape, len(order), len(order))))
        for point, *entry in np.ndindex(values.shape):
            values[...] = 0.0
            values[W.dofmap.list[0, point], *entry] = 1.0
            matrices[-1][point, *entry] = fem.assemble_matrix(compiled).to_dense()[order][:, order]
    return UnitMatrices(nodes[order], *matrices)
