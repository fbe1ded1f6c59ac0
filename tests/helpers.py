"""Small tools that many tests share."""

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from dolfinx import mesh

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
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
    order = np.lexsort(np.floor((x - x.min(0)) / np.ptp(x, axis=0).max() * 1e7 + 0.37).T)
    return x[order], values.reshape(len(x), -1)[order].squeeze()


def distance(values, reference):
    """The largest difference, relative to the largest entry of the reference."""
    return np.abs(np.subtract(values, reference)).max() / np.abs(reference).max()


def rate(sizes, errors):
    """The fitted slope of log(error) against log(size)."""
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]
