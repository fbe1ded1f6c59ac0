"""The multiscale finite element method (Hou and Wu), and version 2 of Approach 2.

On each coarse cell a basis function solves ``div(a grad u) = 0``. On the cell's boundary it equals
the hat or, in version 2, follows a global field from one end of each edge to the other.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_multiscale.bases.global_fields import ROUNDING, field_in_rows
from dolfinx_multiscale.common.arrays import Bools, Floats, Ints
from dolfinx_multiscale.common.options import Options
from dolfinx_multiscale.common.parallel import reduce_all
from dolfinx_multiscale.kernels.blocks import Blocks
from dolfinx_multiscale.local.condensation import CondensedCells, Nodes
from dolfinx_multiscale.local.elements import element_matrices
from dolfinx_multiscale.local.galerkin import galerkin_space
from dolfinx_multiscale.local.independence import independent_space
from dolfinx_multiscale.local.pieces import in_pieces
from dolfinx_multiscale.mesh.halo import Halo
from dolfinx_multiscale.mesh.hats import Hats
from dolfinx_multiscale.mesh.pair import MeshPair, check_pair
from dolfinx_multiscale.model.boundary import Boundary, exterior_facets
from dolfinx_multiscale.model.fields import Field
from dolfinx_multiscale.space.columns import Columns
from dolfinx_multiscale.space.problem import Problem
from dolfinx_multiscale.space.prolongation import CellBasis
from dolfinx_multiscale.space.space import Space


def energy(problem: Problem, u: Expr, v: Expr) -> ufl.Form:
    """The form of the cell problems."""
    return ufl.inner(problem.a * ufl.grad(u), ufl.grad(v)) * problem.dx


def msfem_space(
    pair: MeshPair,
    a: Field,
    *,
    field: Field | None = None,
    density: Field = 1.0,
    boundary: Boundary | None = None,
    jit_options: dict[str, Any] | None = None,
    form_compiler_options: dict[str, Any] | None = None,
    petsc_options: dict[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> Space:
    """Hats that are made harmonic within each coarse cell. Collective.

    Arguments that are not listed are as for :func:`fem_space`.

    Args:
        pair: The coarse and the fine mesh.
        a: The coefficient on the fine mesh.
        field: A continuous scalar field that shapes the basis on the coarse edges, such as the
            steady solution; for nested meshes in 2D. Without one the traces are linear.
    """
    check_pair(pair)
    if field is not None and (pair.fine.geometry.dim != 2 or pair._grid is not None):
        where = f"in {pair.fine.geometry.dim}D" if pair._grid is None else "an overlay"
        raise ValueError(
            f"field= needs the straight coarse edges of nested meshes in 2D, but pair is {where}. "
            "Use global_field_space(pair, a, fields=[field]), or lod_space."
        )
    options = Options(jit_options, form_compiler_options, petsc_options, petsc_options_prefix)
    problem, layout = Problem(pair._V, a, density, boundary, options), pair._layout
    nodes = Nodes(pair, problem)
    hats = Hats(pair, nodes.fixed, problem.axes)
    traces = None if field is None else _traces(pair, *field_in_rows("field", field, pair, problem))
    seeds, points = Columns(*hats.blocks(traces)), hats.points
    if pair._grid is not None:
        seeds, points = in_pieces(layout, problem, seeds, points)

    stiffness = element_matrices(problem, layout, energy(problem, *problem.arguments()))
    rim = (nodes.sharing > 1) | _on_boundary(pair)
    alone = Halo(layout, layout.cells)
    cells = CondensedCells(pair, nodes, stiffness, alone, seeds.ids, seeds=seeds, rim=rim)
    functions = cells.extend(Blocks.zeros(cells.rim, seeds.ids.sizes()))
    origin = {"method": "msfem", "version": 0 if field is None else 2}
    if pair._grid is not None:
        # Hats that differ only inside cut boxes have become equal.
        return independent_space(pair, problem, functions, points, origin, stiffness)
    basis = CellBasis(pair, problem, *functions, points, origin)
    return galerkin_space(problem, basis, stiffness)


def _on_boundary(pair: MeshPair) -> Bools:
    mesh, layout = pair.fine, pair._layout
    dofs = fem.locate_dofs_topological(pair._V, mesh.topology.dim - 1, exterior_facets(mesh))
    return layout.to_rows(np.isin(np.arange(layout.owned_dofs), dofs))


def _traces(pair: MeshPair, field: Floats, size: float) -> tuple[Ints, Floats]:
    """The hats, with their values on each coarse edge replaced by the field's share of its rise."""
    vertices, values = pair._hats[0], pair._hats[1].copy()
    at_vertex = np.full(len(pair._whole.x), -np.inf)
    row, corner = np.nonzero(values == 1)
    at_vertex[vertices[row, corner]] = field[row]
    at_vertex = reduce_all(pair.fine.comm, at_vertex, MPI.MAX)

    rows = np.flatnonzero(np.count_nonzero(values, axis=1) == 2)
    first, second = np.nonzero(values[rows])[1].reshape(-1, 2).T
    begin, end = at_vertex[vertices[rows, first]], at_vertex[vertices[rows, second]]
    # Where the field does not rise, the linear trace stays.
    rises = np.abs(end - begin) > 100 * ROUNDING * size
    rows, share = rows[rises], (field[rows] - begin)[rises] / (end - begin)[rises]
    values[rows, first[rises]], values[rows, second[rises]] = 1 - share, share
    return vertices, values
