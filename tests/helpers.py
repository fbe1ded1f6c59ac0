"""Small tools that many tests share."""

import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.linalg
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
# For runs that are compared with each other, and need not be accurate.
UNSOUND = "ignore:.*(reaches a frequency|varies on a finer scale):UserWarning"
DIMENSION = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
CELLS = list(DIMENSION)


def box(cell, n, comm=WORLD, size=1.0, origin=0.0):
    """A uniform mesh of a box; n, size and origin are numbers or one for each axis."""
    d = DIMENSION[cell]
    n = np.broadcast_to(n, d).tolist()
    lower = np.broadcast_to(origin, d).astype(float)
    corners = [lower, lower + size]
    if d == 1:
        return mesh.create_interval(comm, n[0], np.ravel(corners))
    create = mesh.create_rectangle if d == 2 else mesh.create_box
    return create(comm, corners, n, mesh.CellType[cell])


def everywhere(x):
    return np.full(x.shape[1], True)


def rough(x):
    """A coefficient between 0.1 and 10 that varies on all scales of the test meshes."""
    return 10 ** (np.sin(37 * x[0] + 23 * x[1] + 11 * x[2]) * np.cos(19 * x[0] - 41 * x[1] + 1))


def dense(matrix):
    """A PETSc matrix as one array on every rank."""
    starts, columns, values = matrix.getValuesCSR()
    rows = sp.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))
    return np.vstack(matrix.getComm().tompi4py().allgather(rows.toarray()))


def spectrum(space):
    return scipy.linalg.eigh(dense(space.stiffness), dense(space.mass), eigvals_only=True)


def nodal(u):
    """The nodes and values of a Function, gathered, in an order that no partition changes."""
    V = u.function_space
    n = V.dofmap.index_map.size_local
    x = np.vstack(V.mesh.comm.allgather(V.tabulate_dof_coordinates()[:n]))
    values = np.concatenate(V.mesh.comm.allgather(u.x.array[: n * V.dofmap.bs]))
    order = np.lexsort(np.floor((x - x.min(0)) / (np.ptp(x, axis=0).max() or 1) * 1e7 + 0.37).T)
    return x[order], values.reshape(len(x), -1)[order].squeeze()


def distance(values, reference):
    """The largest difference, relative to the largest entry of the reference."""
    return np.abs(np.subtract(values, reference)).max() / np.abs(reference).max()


def rate(sizes, errors):
    """The fitted slope of log(error) against log(size)."""
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def from_cells(comm, cell, x, cells):
    """A mesh from arrays that rank 0 contributes; unused nodes are dropped."""
    used, inverse = np.unique(cells, return_inverse=True)
    x, cells = x[used], inverse.reshape(cells.shape)
    if comm.rank > 0:
        x, cells = x[:0], cells[:0]
    element = basix.ufl.element("Lagrange", cell, 1, shape=(x.shape[1],))
    return mesh.create_mesh(comm, cells, ufl.Mesh(element), x)


def carved(cell, n, keep, comm=WORLD):
    """The cells of a unit box whose midpoints `keep` accepts."""
    whole = box(cell, n, SELF)
    x, cells = whole.geometry.x[:, : DIMENSION[cell]], whole.geometry.dofmaps[0]
    return from_cells(comm, cell, x, cells[keep(x[cells].mean(axis=1).T)])


def l_shape(cell, n, comm=WORLD):
    return carved(cell, n, lambda x: (x[0] < 0.5) | (x[1] < 0.5), comm)


def disc(cell, n, comm=WORLD):
    """A square or cube mapped onto the disc or ball of radius 1/2 about (1/2, 1/2, 1/2)."""
    domain, d = box(cell, n, comm), DIMENSION[cell]
    x = domain.geometry.x[:, :d] - 0.5
    longest, radius = np.abs(x).max(axis=1), np.maximum(np.linalg.norm(x, axis=1), 1e-300)
    domain.geometry.x[:, :d] = 0.5 + x * (1 + 2 * longest * (longest / radius - 1))[:, None]
    return domain


def bent(domain):
    """The mesh with its nodes moved, so that no two cells are alike. The face x = 0 stays."""
    x, d = domain.geometry.x, domain.geometry.dim
    x[:, :d] += 0.05 * x[:, :1] * np.sin(7 * x.sum(axis=1, keepdims=True) + 3 * x + 1)[:, :d]
    return domain


def stepped(domain, f):
    """A callable as a DG0 function."""
    function = fem.Function(fem.functionspace(domain, ("DG", 0)))
    function.interpolate(f)
    return function


def left(x):
    return np.isclose(x[0], 0)


def run_script(code, *arguments, ranks=1, timeout=240):
    """Run Python code in a process of its own, which sees these helpers."""
    launcher = []
    if ranks > 1:
        beside = Path(sys.executable).with_name("mpiexec")
        launcher = [str(beside) if beside.exists() else "mpiexec", "-n", str(ranks)]
    paths = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    command = [*launcher, sys.executable, "-c", code, *map(str, arguments)]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    return subprocess.run(command, env=settings, capture_output=True, text=True, timeout=timeout)
