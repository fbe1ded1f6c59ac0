"""Point location, and the values of Lagrange functions at points."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_multiscale.common import checks, geometry
from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.common.parallel import gather_all, reduce_all
from dolfinx_multiscale.kernels import locate as kernels

# How far outside a reference cell a point may be, and still count as on its boundary.
REFERENCE_TOLERANCE = 1e-6


def pull_back(x: Floats, cells: Ints, which: Ints, points: Floats) -> tuple[Floats, Floats]:
    """Reference coordinates of ``points[i]`` in cell ``which[i]``, and how far outside it is."""
    return kernels.pull_back(
        *_packed(x, cells), which.astype(np.int64), np.array(points, order="C")
    )


def locate(
    x: Floats, cells: Ints, points: Floats, margin: float = REFERENCE_TOLERANCE
) -> tuple[Ints, Floats, Floats]:
    """For each point a cell, reference coordinates, and how far outside the reference cell it is.

    ``cells`` holds rows of ``x``. A point with no cell within ``margin`` cell sizes gets cell -1
    and an infinite distance. Nothing is communicated.
    """
    x, cells = _packed(x, cells)
    found = kernels.find_cells(x, cells, np.array(points, order="C"), margin)
    reference, outside = np.zeros(points.shape), np.full(len(points), np.inf)
    hit = found >= 0
    reference[hit], outside[hit] = pull_back(x, cells, found[hit], points[hit])
    return found, reference, outside


def _packed(x: Floats, cells: Ints) -> tuple[Floats, Ints]:
    # One array type for each argument means one compilation.
    return np.require(x, np.float64, ["C", "W"]), np.require(cells, np.int32, ["C", "W"])


def as_points(name: str, points: Any, d: int) -> Floats:
    """A list of points as ``(n, d)``. Trailing zero coordinates, as DOLFINx has them, may stay."""
    array = checks.real_array(name, points)
    if array.size == 0:
        return np.zeros((0, d))
    if array.ndim < 2:
        array = array.reshape((-1, 1) if d == 1 else (1, -1))
    if array.ndim != 2 or not d <= array.shape[1] <= 3:
        raise ValueError(
            f"{name} must have {d} coordinates for each point, as an array of shape (n, {d}), but "
            f"has shape {np.shape(points)}."
        )
    good = np.isfinite(array).all(axis=1) & ~array[:, d:].any(axis=1)
    if not good.all():
        bad = checks.position(array[good.argmin()])
        raise ValueError(
            f"{name} must be finite and lie in the mesh's {d}D space, but holds {bad}."
        )
    return array[:, :d]


def point_weights(name: str, V: fem.FunctionSpace, points: Floats) -> tuple[sp.csr_array, Ints]:
    """The matrix that takes the values at some global dofs to those at the points, and the dofs.

    Both are the same on all ranks. A point that several cells or ranks share counts once.
    Collective.
    """
    mesh, comm = V.mesh, V.mesh.comm
    cmap, x = mesh.geometry.cmaps[0], mesh.geometry.x
    vertices = geometry.cell_vertices(mesh)[: geometry.cell_count(mesh)]
    curved = cmap.degree > 1
    cells, reference, outside = locate(x, vertices, points, 0.5 if curved else REFERENCE_TOLERANCE)
    if curved:
        for p in np.flatnonzero(outside < 0.5):
            nodes = x[mesh.geometry.dofmaps[0][cells[p]], : mesh.geometry.dim]
            xi = reference[p] = cmap.pull_back(points[[p]], nodes)[0]
            far = xi.sum() if mesh.topology.cell_name() in geometry.SIMPLICES else xi.max()
            outside[p] = max(0.0, -xi.min(), far - 1)
    best = reduce_all(comm, outside, MPI.MIN)
    if (best > REFERENCE_TOLERANCE).any():
        bad = int((best > REFERENCE_TOLERANCE).argmax())
        lower, upper = map(checks.position, geometry.bounding_box(mesh))
        raise ValueError(
            f"{name} {checks.position(points[bad])} (number {bad}) is outside the mesh, whose "
            f"bounding box reaches from {lower} to {upper}. Straight facets cut inside a curved "
            "boundary, so move a point on one slightly inward."
        )
    owner = reduce_all(comm, np.where(outside == best, comm.rank, comm.size), MPI.MIN)
    mine = np.flatnonzero(owner == comm.rank)
    local = V.dofmap.list[cells[mine]]
    values = np.zeros(local.shape)
    if len(mine):
        values = V.element.basix_element.tabulate(0, reference[mine])[0, :, :, 0]
    rows = gather_all(comm, np.repeat(mine, local.shape[1]))
    dofs = gather_all(comm, V.dofmap.index_map.local_to_global(local.ravel()))
    dofs, columns = np.unique(dofs, return_inverse=True)
    entries = (gather_all(comm, values.ravel()), (rows, columns))
    return sp.csr_array(entries, shape=(len(points), len(dofs))), dofs
