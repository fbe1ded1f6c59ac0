"""Effective tensors of voxel images, from the array on: time, memory and error.

The first case is muGrid's example: the elastic tensor of a sphere in 64^3 voxels. With --mugrid
that example runs beside it, at the same tolerance. It is examples/homogenization.py of
github.com/muSpectre/muGrid, and needs a Python with muGrid and NuMPI.

With an image, the others are the conductivity and the elastic tensor of 100^3 voxels of nodular
cast iron. The image and the reference values are those of Lopes et al., from the tests of their
solver chfem (github.com/cortezpedro/chfem, MIT licence). This also runs under mpiexec.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from harness import best_of, one_thread, peak_gb, report

import dolfinx_multiscale as dms

CONDUCTIVITY = 85.249267
# The stresses xx, yy and zz under a unit strain yy.
STRESSES = np.array([94.196, 233.161, 92.879])
TOLERANCE = 1e-6  # muGrid's default


def tensor(
    values: np.ndarray, poisson: np.ndarray | float | None = None, tolerance: float | None = None
) -> np.ndarray:
    """All that a user does: mesh, medium and cell problems. With ``poisson`` they are elastic."""
    cell = mesh.create_unit_cube(MPI.COMM_WORLD, *values.shape[::-1], mesh.CellType.hexahedron)
    a = dms.raster(cell, values)
    if poisson is not None:
        ratio = dms.raster(cell, poisson) if np.ndim(poisson) else poisson
        a = dms.Elasticity(young=a, poisson=ratio)
    return dms.homogenize(cell, a, tolerance=tolerance).a0


def measure(label: str, values: np.ndarray, *more: np.ndarray | float | None) -> np.ndarray:
    """Time one tensor, after a small one has had the forms and kernels compiled."""
    tensor(*[v[:14, :14, :14] if np.ndim(v) else v for v in (values, *more)])
    start = time.process_time()
    seconds, a0 = best_of(1, lambda: tensor(values, *more))
    cpu, ranks = time.process_time() - start, MPI.COMM_WORLD.size
    report(f"{label}: {seconds:.2f} s ({cpu:.2f} s of CPU) on {ranks} rank(s), {peak_gb():.2f} GB")
    return a0


def mugrid(python: str, example: Path, n: int, ours: np.ndarray) -> None:
    """Run muGrid's example, and compare."""
    command = [python, str(example), "-n", f"{n},{n},{n}", "-P", "reference", "--json"]
    before, settings = os.times().children_user, os.environ | {"OMP_NUM_THREADS": "1"}
    output = subprocess.run(command, env=settings, capture_output=True, check=True).stdout
    results, cpu = json.loads(output)["results"], os.times().children_user - before
    # It applies unit tensor strains, so its shear columns are twice Voigt's.
    theirs = np.array(results["C_eff"]) / [1, 1, 1, 2, 2, 2]
    report(
        f"muGrid: {results['total_time_seconds']:.2f} s to solve ({cpu:.2f} s of CPU in all); "
        f"the tensors differ by {np.abs(theirs - ours).max():.1e}"
    )


def main() -> None:
    """Print the figures."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("image", type=Path, nargs="?", help="the cast iron, as raw bytes")
    parser.add_argument("--mugrid", type=Path, help="your copy of muGrid's example")
    parser.add_argument("--python", default=sys.executable, help="the Python that has muGrid")
    parser.add_argument("-n", type=int, default=64, help="voxels along a side, for the sphere")
    args = parser.parse_args()
    one_thread()

    squares = (np.indices([args.n] * 3) / args.n - 0.5) ** 2
    young = np.where(squares.sum(axis=0) < 0.25**2, 10.0, 1.0)
    a0 = measure(f"Sphere, elastic, tolerance {TOLERANCE:g}", young, 0.3, TOLERANCE)
    measure("Sphere, elastic, default tolerance", young, 0.3)
    if args.mugrid and MPI.COMM_WORLD.rank == 0:
        mugrid(args.python, args.mugrid, args.n, a0)

    if path := args.image:
        nodules = np.fromfile(path, np.uint8).reshape(100, 100, 100) == 87
        a0 = measure("Cast iron, conductivity", np.where(nodules, 129.0, 80.4))
        report(f"a0[0, 0] = {a0[0, 0]:.6f}, against {CONDUCTIVITY}")
        moduli = np.where(nodules, 39.7, 210.0), np.where(nodules, 0.2225, 0.3)
        stresses = measure("Cast iron, elastic", *moduli)[:3, 1]
        error = np.abs(stresses / STRESSES - 1).max()
        report(f"Stresses {stresses.round(3)}, against {STRESSES}: off by {error:.1e}")


if __name__ == "__main__":
    main()
