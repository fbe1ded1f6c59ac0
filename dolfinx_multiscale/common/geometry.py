"""Plain facts about a DOLFINx mesh, as NumPy arrays."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from dolfinx_multiscale.common import checks
from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.common.parallel import reduce_all

SIMPLICES = ("interval", "triangle", "tetrahedron")
BOXES = ("interval", "quadrilateral", "hexahedron")


def check_mesh(name: str, mesh: Any) -> None:
    """Refuse anything but a mesh that the library can work on."""
    checks.instance(name, mesh, Mesh, "a dolfinx.mesh.Mesh")
    if mesh.geometry.x.dtype != np.float64:
        raise TypeError(f"{name} has {mesh.geometry.x.dtype} coordinates; use dtype=np.float64.")
    if mesh.topology.cell_name() not in SIMPLICES + BOXES:
        raise ValueError(
            f"{name} has {mesh.topology.cell_name()} cells; use intervals, triangles, "
            "quadrilaterals, tetrahedra or hexahedra."
        )
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError(
            f"{name} has cells of dimension {mesh.topology.dim} in a space of dimension "
            f"{mesh.geometry.dim}. Create or read it with gdim={mesh.topology.dim}."
        )


def cell_count(mesh: Mesh, ghosts: bool = False) -> int:
    """The number of cells on this rank."""
    index_map = mesh.topology.index_map(mesh.topology.dim)
    return index_map.size_local + (index_map.num_ghosts if ghosts else 0)


def cell_vertices(mesh: Mesh) -> Ints:
    """For each local cell, ghosts too, the rows of its vertices in ``geometry.x``."""
    return mesh.geometry.dofmaps[0][:, : mesh.ufl_cell().num_vertices]


def bounding_box(mesh: Mesh) -> tuple[Floats, Floats]:
    """The lower and upper corner of the whole mesh. Collective."""
    axes = mesh.geometry.x.T[: mesh.geometry.dim]
    ends = [[x.min(initial=np.inf) for x in axes], [-x.max(initial=-np.inf) for x in axes]]
    lower, upper = reduce_all(mesh.comm, ends, MPI.MIN)
    return lower, -upper


def tolerance(lower: Floats, upper: Floats) -> float:
    """The distance below which two points of a box are one point, rounded differently."""
    return float(1e-9 * (upper - lower).max() + 1e-14 * np.abs([lower, upper]).max())


def midpoints(mesh: Mesh) -> Floats:
    """The mean of the vertices of each local cell, ghosts too."""
    x = np.ascontiguousarray(mesh.geometry.x[:, : mesh.geometry.dim])
    vertices = cell_vertices(mesh)
    middle = np.empty((len(vertices), mesh.geometry.dim))
    for part in _blocks(len(vertices)):
        x.take(vertices[part].T, axis=0).sum(axis=0, out=middle[part])
    middle /= vertices.shape[1]
    return middle


def _blocks(count: int) -> list[slice]:
    """Runs of cells whose corners stay in the cache."""
    return [slice(begin, begin + 4096) for begin in range(0, count, 4096)]


def node_points(V: FunctionSpace) -> Floats:
    """The position of each local node of a Lagrange space, ghosts too."""
    mesh, d = V.mesh, V.mesh.geometry.dim
    if V.element.basix_element.degree > 1:
        return V.tabulate_dof_coordinates()[:, :d]
    # Vertices need no mapping, which is faster and leaves them exact.
    row = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, np.int32)
    row[V.dofmap.list] = cell_vertices(mesh)
    return mesh.geometry.x[row, :d]


def cell_widths(mesh: Mesh) -> Floats:
    """The widths of the owned cells, by axis and cell."""
    vertices = cell_vertices(mesh)[: cell_count(mesh)]
    x = np.ascontiguousarray(mesh.geometry.x[:, : mesh.geometry.dim])
    widths = np.empty((x.shape[1], len(vertices)))
    for part in _blocks(len(vertices)):
        widths[:, part] = np.ptp(x.take(vertices[part].T, axis=0), axis=0).T
    return widths


def mean_widths(mesh: Mesh) -> Floats:
    """The mean width of all cells along each axis. Collective."""
    count = mesh.topology.index_map(mesh.topology.dim).size_global
    return reduce_all(mesh.comm, cell_widths(mesh).sum(axis=1)) / count


def nearest_on_grid(nodes: Floats, points: Floats | Ints) -> tuple[Floats, Ints]:
    """For each point the distance to the nearest of some nodes of a unit grid, and its number."""
    # The slight skew settles which of two equally near nodes is taken.
    return KDTree(nodes).query(points + 1e-3 * np.sqrt([2.0, 3.0, 5.0])[: nodes.shape[1]])


def coordinate_element(mesh: Mesh) -> Any:
    """The Basix element whose functions map the reference cell to each cell."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def push_forward(mesh: Mesh, reference: Floats, cells: Ints) -> Floats:
    """Reference points in each of ``cells``, as ``(cell, point, 3)``."""
    weights = coordinate_element(mesh).tabulate(0, reference)[0, :, :, 0]
    return weights @ mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
