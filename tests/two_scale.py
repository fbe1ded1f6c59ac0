"""Media whose effective tensors are known, for the tests of homogenization."""

from pathlib import Path

import numpy as np
import ufl
from dolfinx.io.gmsh import read_from_msh
from helpers import WORLD

MESHES = Path(__file__).resolve().parents[1] / "meshes"
TAU = 2 * np.pi

# From a Fourier-Galerkin solution of the cell problems.
SMOOTH_A0 = np.array([[1.8282622847, -0.1030819018], [-0.1030819018, 1.8282622847]])
# Closed forms for 1.1 + sin(2 pi y): the harmonic mean, and the variance of the corrector.
SINE_A0, SINE_B0 = np.sqrt(0.21), 0.0235300054


def smooth(x, y, lib=ufl):
    return 2 + lib.sin(TAU * y[0]) * lib.cos(TAU * y[1]) + 0.5 * lib.sin(TAU * (y[0] + y[1]))


def sine(x, y, lib=ufl):
    return 1.1 + lib.sin(TAU * y[0])


def layers(low, high, axis=0):
    """Equal layers, stacked along an axis."""
    return lambda x, y: ufl.conditional(y[axis] < 0.5, low, high)


def read(path, d=2):
    return read_from_msh(path, WORLD, gdim=d)


def by_node(field):
    """The nodes and values of a discontinuous field, on all ranks."""
    V = field.function_space
    n, comm = V.dofmap.index_map.size_local, V.mesh.comm
    values = field.x.array.reshape(-1, *field.ufl_shape)[:n]
    x = V.tabulate_dof_coordinates()[:n]
    return np.vstack(comm.allgather(x)), np.concatenate(comm.allgather(values))


def shown(label, value):
    """The value, printed so that `pytest -s` gives the figures of the manual."""
    text = np.array2string(np.asarray(value), formatter={"float_kind": "{:.3g}".format})
    print(f"\n{label}: {text}", end=" ")
    return value
