"""The effective conductivity of a million voxels of nodular cast iron: time, memory and error.

The image and the reference value are those of Lopes et al., from the tests of their solver chfem
(github.com/cortezpedro/chfem, MIT licence). Give the path of the 100 x 100 x 100 bytes. This also
runs under mpiexec.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from harness import best_of, one_thread, peak_gb, report

import dolfinx_multiscale as dms

REFERENCE = 85.249267


def main() -> None:
    """Print the figures."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("image", type=Path, help="the raw file of voxels")
    voxels = np.fromfile(parser.parse_args().image, np.uint8).reshape(100, 100, 100)
    one_thread()
    cell = mesh.create_unit_cube(MPI.COMM_WORLD, 100, 100, 100, mesh.CellType.hexahedron)
    a = dms.raster(cell, np.where(voxels == 87, 129.0, 80.4))
    seconds, effective = best_of(1, lambda: dms.homogenize(cell, a))
    report(f"a0 =\n{effective.a0}")
    report(f"a0[0, 0] differs from {REFERENCE} by {effective.a0[0, 0] - REFERENCE:.1e}")
    report(f"{seconds:.1f} s on {cell.comm.size} rank(s), at most {peak_gb():.2f} GB on each")


if __name__ == "__main__":
    main()
