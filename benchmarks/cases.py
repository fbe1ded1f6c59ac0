"""The meshes and media that the benchmarks run on."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_multiscale as dms


def pixels(n: int, d: int) -> np.ndarray:
    """Independent values between 0.01 and 1, uniform in the logarithm."""
    return 10 ** np.random.default_rng(0).uniform(-2, 0, (n,) * d)


def unit_box(cell: str, n: int) -> mesh.Mesh:
    """The unit square or cube with so many cells along each side."""
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType[cell])
    return mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n, mesh.CellType[cell])


def rough_case(cell: str, n: int, factor: int) -> tuple[dms.MeshPair, fem.Function]:
    """A refined pair, with one random value for each fine square or cube."""
    pair = dms.MeshPair.refine(unit_box(cell, n), factor)
    return pair, dms.raster(pair.fine, pixels(n * factor, pair.fine.geometry.dim))
