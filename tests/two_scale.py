"""Media whose effective tensors are known, for the tests of homogenization."""

import itertools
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


def plain_a0(a, shear=None):
    """The tensor of square pixels by dense Q1 elements; with `shear`, `a` is Lame's parameter."""
    n, components = len(a), 1 if shear is None else 2
    ticks = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    m = 1 + components
    whole = np.zeros((components * n * n + m,) * 2)
    for j, i in np.ndindex(a.shape):
        nodes = np.array([(j + q) % n * n + (i + p) % n for q in (0, 1) for p in (0, 1)])
        dofs = [*np.concatenate([nodes + c * n * n for c in range(components)]), *range(-m, 0)]
        law = a[j, i] * np.eye(2)
        if shear is not None:
            law = a[j, i] * np.outer([1, 1, 0], [1, 1, 0]) + shear[j, i] * np.diag([2, 2, 1])
        for s, t in itertools.product(ticks, ticks):
            dx, dy = np.array([t - 1, 1 - t, -t, t]), np.array([s - 1, -s, 1 - s, s])
            rows = [[dx], [dy]] if shear is None else [[dx, 0 * dx], [0 * dy, dy], [dy, dx]]
            b = np.hstack([np.block(rows), np.eye(m)])
            whole[np.ix_(dofs, dofs)] += b.T @ law @ b / (4 * n * n)
    inverse = np.linalg.pinv(whole[:-m, :-m], 1e-11, hermitian=True)
    return whole[-m:, -m:] - whole[-m:, :-m] @ inverse @ whole[:-m, -m:]


def isotropic(lame, shear, d):
    """The Voigt matrix."""
    normal = np.arange(3 * d - 3) < d
    return lame * np.outer(normal, normal) + shear * np.diag(1.0 + normal)


def backus(matrices, across):
    """The Voigt matrix of equal layers; the stresses `across` and the other strains are uniform."""

    def swapped(c):
        n, t = across, np.setdiff1d(range(len(c)), across)
        inverse, result = np.linalg.inv(c[np.ix_(n, n)]), np.empty(c.shape)
        result[np.ix_(n, n)], result[np.ix_(n, t)] = inverse, -inverse @ c[np.ix_(n, t)]
        result[np.ix_(t, n)] = c[np.ix_(t, n)] @ inverse
        result[np.ix_(t, t)] = c[np.ix_(t, t)] - result[np.ix_(t, n)] @ c[np.ix_(n, t)]
        return result

    return swapped(np.mean([swapped(c) for c in matrices], axis=0))
