"""Boundary conditions."""

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from dolfinx import la
from dolfinx import mesh as dmesh
from dolfinx.mesh import Mesh, MeshTags
from ufl.core.expr import Expr

from dolfinx_multiscale.common import checks
from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.common.geometry import bounding_box, cell_count
from dolfinx_multiscale.common.parallel import collective
from dolfinx_multiscale.model.media import check_tags

type Part = Callable[[Floats], Any] | tuple[MeshTags, int | Iterable[int]]


@dataclass(frozen=True)
class Boundary:
    """The conditions on the boundary. What no part names is free: it has zero flux.

    A part is a marker ``x -> bool``, which selects the boundary facets whose vertices it all
    accepts, or a pair ``(facet_tags, values)``. Where two parts overlap, ``dirichlet`` holds.

    Args:
        dirichlet: Where ``u = 0``.
        absorbing: Where waves leave, by the first-order condition ``a grad u . n = -Z u_t``.
        periodic: Identify opposite faces of a box, along each axis that has no face wholly taken
            by ``dirichlet`` or ``absorbing``.
        impedance_window: The depth over which the medium is averaged into the effective
            impedance ``Z``. It should span two periods of a microstructure or more. By default a
            sixteenth of the domain's longest side, but at most a quarter of its depth behind the
            boundary. 0 gives the local impedance.
    """

    dirichlet: Part | None = None
    absorbing: Part | None = None
    periodic: bool = False
    _: KW_ONLY
    impedance_window: float | None = None

    def __post_init__(self) -> None:
        for name, part in (("dirichlet", self.dirichlet), ("absorbing", self.absorbing)):
            tagged = isinstance(part, tuple | list) and len(part) == 2
            marker = callable(part) and not isinstance(part, Expr)
            if not (part is None or marker or tagged):
                raise TypeError(
                    f"{name} must be a marker x -> bool or (facet_tags, values), but is {part!r}. "
                    "The value on a Dirichlet boundary is always 0."
                )
        if not isinstance(self.periodic, bool | np.bool_):
            raise TypeError(f"periodic must be True or False, but is {self.periodic!r}.")
        window = self.impedance_window
        if window is not None and checks.real("impedance_window", window) < 0:
            raise ValueError(f"impedance_window must be 0 or more, but is {window}.")


def exterior_facets(mesh: Mesh) -> Ints:
    """The owned facets on the boundary. Collective."""
    d = mesh.topology.dim
    mesh.topology.create_connectivity(d - 1, d)
    facets = dmesh.exterior_facet_indices(mesh.topology)
    if d > 1 or mesh.comm.size == 1:
        return facets
    # In 1D without ghost cells, DOLFINx takes a vertex between two ranks for a boundary.
    cells = la.vector(mesh.topology.index_map(0))
    np.add.at(cells.array, mesh.topology.connectivity(1, 0).array[: 2 * cell_count(mesh)], 1)
    cells.scatter_reverse(la.InsertMode.add)
    return facets[cells.array[facets] == 1]


def facet_cells(mesh: Mesh, facets: Ints) -> Ints:
    """The cell behind each boundary facet."""
    links = mesh.topology.connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return links.array[links.offsets[facets]]


def facet_points(mesh: Mesh, facets: Ints) -> Floats:
    """The vertices of facets, as ``(facet, vertex, 3)``."""
    d = mesh.topology.dim
    nodes = dmesh.entities_to_geometry(mesh, d - 1, facets.astype(np.int32))
    return mesh.geometry.x[nodes[:, : mesh.ufl_cell().facet_types[0].num_vertices]]


def select_facets(boundary: Boundary | None, mesh: Mesh) -> tuple[Ints, Ints]:
    """The Dirichlet and the absorbing facets of this rank. Collective."""
    exterior = exterior_facets(mesh)
    if boundary is None:
        return exterior, exterior[:0]
    checks.instance("boundary", boundary, Boundary, "a Boundary")
    dirichlet = _select("dirichlet", boundary.dirichlet, mesh, exterior)
    absorbing = _select("absorbing", boundary.absorbing, mesh, exterior)
    absorbing = np.setdiff1d(np.intersect1d(absorbing, exterior), dirichlet)
    if boundary.absorbing is not None and not mesh.comm.allreduce(len(absorbing)):
        raise ValueError("absorbing selects no facet that is on the boundary and not dirichlet.")
    return dirichlet, absorbing


def _select(name: str, part: Part | None, mesh: Mesh, exterior: Ints) -> Ints:
    if part is None:
        return exterior[:0]
    if not callable(part):
        tags, named = part
        values = np.ravel(list(named) if isinstance(named, Iterable) else named)
        present = check_tags(f"The facet tags of {name}", tags, mesh, mesh.topology.dim - 1)
        if len(values) == 0 or not np.isin(values, present).all():
            raise ValueError(
                f"{name} names the facet tags {np.setdiff1d(values, present).tolist()}, which "
                f"select nothing. The mesh has {present.tolist()}."
            )
        return tags.indices[np.isin(tags.values, values)]
    points = facet_points(mesh, exterior)
    x = np.ascontiguousarray(points.reshape(-1, 3).T)
    with collective(mesh.comm):
        marked = np.asarray(part(x)) if len(exterior) else np.zeros(0, bool)
        if marked.dtype.kind not in "biu" or marked.shape not in ((), x.shape[1:]):
            raise ValueError(
                f"The marker {name} must return one bool for each column of x, but returned "
                f"{marked.dtype} of shape {marked.shape} for x of shape {x.shape}."
            )
    facets = exterior[np.broadcast_to(marked, x.shape[1:]).reshape(points.shape[:2]).all(axis=1)]
    if not mesh.comm.allreduce(len(facets)):
        lower, upper = map(checks.position, bounding_box(mesh))
        raise ValueError(
            f"The marker {name} selects no boundary facet. It must accept all vertices of a "
            f"facet; the mesh reaches from {lower} to {upper}."
        )
    return facets
