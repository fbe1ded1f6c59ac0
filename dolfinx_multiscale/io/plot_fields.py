"""What a picture shows of a field: one scalar on VTK's cells, and a title."""

import re
from typing import Any

import basix.ufl
import dolfinx.plot
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients
from ufl.algorithms.analysis import extract_arguments
from ufl.core.expr import Expr

from dolfinx_multiscale.common import checks, geometry
from dolfinx_multiscale.common.arrays import Floats, Ints

# VTK's cells, their types, the points, the values, and whether those belong to cells.
type Piece = tuple[Ints, Ints, Floats, Floats, bool]

_PLAIN_CELLS = {
    "interval": 3,
    "triangle": 5,
    "quadrilateral": 9,
    "tetrahedron": 10,
    "hexahedron": 12,
}


def mesh_of(field: Any) -> Mesh:
    """The mesh of a Function or a UFL expression."""
    checks.instance("field", field, Expr, "a fem.Function, a UFL expression or a list of them")
    if isinstance(field, fem.Function):
        return field.function_space.mesh
    domains = ufl.domain.extract_domains(field)
    if len(domains) != 1 or extract_arguments(field) or field.ufl_free_indices:
        raise ValueError(
            "field must be an expression on one mesh, with no test function and no free index."
        )
    functions = extract_coefficients(field)
    return mesh_of(functions[0]) if functions else Mesh(domains[0].ufl_cargo(), domains[0])


def name_of(field: Expr) -> str:
    """A short name for a field."""
    text = str(field).replace(" ** ", "^")
    # "f" is DOLFINx's name for a Function that has none.
    unnamed = [f for f in extract_coefficients(field) if f.name == "f"]
    if unnamed and all(map(_is_by_cell, unnamed)):
        text = re.sub(r"\bf\b", "medium", text)
    readable = len(text) <= 40 and not re.search(r"[{|]|\bc_", text)
    return text if readable or isinstance(field, fem.Function) else "expression"


def scalar_of(field: Expr, component: int | str | None) -> tuple[Expr, str]:
    """A field's component, or else its magnitude, with a title."""
    shape, name = field.ufl_shape, name_of(field)
    if not shape:
        return field, name
    if component is None:
        return ufl.sqrt(ufl.inner(field, field)), f"{name}, magnitude"
    if isinstance(component, str):
        index = tuple("xyz".find(letter) for letter in component)
    else:
        index = (checks.integer("component", component, 0),)
    if len(index) != len(shape) or not all(0 <= i < n for i, n in zip(index, shape)):
        raise ValueError(
            f"component {component!r} does not fit a field of shape {shape}. A vector takes an "
            "index or a letter such as 'x', and a matrix two letters."
        )
    letters = "".join("xyz"[i] if max(shape) <= 3 else str(i) for i in index)
    return field[index], f"{name}, {letters} component"


def piece_of(scalar: Expr) -> Piece:
    """This rank's share of a scalar field. Collective."""
    f = scalar if _is_nodal(scalar) else _sampled(scalar)
    V, mesh = f.function_space, f.function_space.mesh
    owned, by_cell = np.arange(geometry.cell_count(mesh), dtype=np.int32), _is_by_cell(f)
    values = f.x.array[V.dofmap.list[owned]].mean(axis=1) if by_cell else f.x.array
    if len(owned) == 0:
        return owned, owned, np.zeros((0, 3)), values[:0], by_cell
    grid = dolfinx.plot.vtk_mesh(mesh, mesh.topology.dim, owned) if by_cell else None
    cells, types, points = grid or dolfinx.plot.vtk_mesh(V, owned)
    if cells[0] == mesh.ufl_cell().num_vertices:
        # Lagrange cells of degree 1 are drawn many times faster as plain ones.
        types = np.full(len(types), _PLAIN_CELLS[mesh.topology.cell_name()], np.uint8)
    return cells, types, points, values, by_cell


def _is_by_cell(f: fem.Function) -> bool:
    return f.ufl_element().is_quadrature or f.ufl_element().embedded_superdegree == 0


def _is_nodal(scalar: Expr) -> bool:
    """Whether a field has an array of its own that lists its values."""
    if not isinstance(scalar, fem.Function) or len(scalar.function_space.component()):
        return False
    return _is_by_cell(scalar) or scalar.ufl_element().family_name in ("P", "Q")


def _sampled(scalar: Expr) -> fem.Function:
    """An expression in a discontinuous space, so that its jumps stay sharp."""
    mesh, elements = mesh_of(scalar), [f.ufl_element() for f in extract_coefficients(scalar)]
    if rules := [element.custom_quadrature() for element in elements if element.is_quadrature]:
        points, weights = rules[0]
        element = basix.ufl.quadrature_element(mesh.basix_cell(), points=points, weights=weights)
    else:
        most = max([1, *(element.embedded_superdegree for element in elements)])
        element = ("DG", min(estimate_total_polynomial_degree(scalar), most))
    f = fem.Function(fem.functionspace(mesh, element))
    points = f.function_space.element.interpolation_points
    f.interpolate(fem.Expression(scalar, points, comm=mesh.comm))
    return f
