"""From a cell of a composite to its effective tensor and its correctors.

A wave that is long against the period of a medium ``a(x / epsilon)`` sees the constant tensor

    a0_ij = <e_i . a (e_j + grad chi_j)>,

where ``<.>`` is the mean over one cell, and the periodic corrector ``chi_j`` solves

    -div(a (e_j + grad chi_j)) = 0.

The cell is a Gmsh mesh of a disc in a matrix, for which Rayleigh's series gives ``a0``. With
``--image`` it is a segmented picture instead, with one element a pixel.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from dolfinx.io.gmsh import read_from_msh
from shared import parser, say

import dolfinx_multiscale as dms

INCLUSION, MATRIX = 10.0, 1.0


def gmsh_cell() -> tuple[mesh.Mesh, fem.Function]:
    """The disc of radius 0.3 in the unit square."""
    path = Path(__file__).resolve().parents[1] / "meshes" / "inclusion_cell.msh"
    data = read_from_msh(path, MPI.COMM_WORLD, gdim=2)
    return data.mesh, dms.by_tag(data.mesh, data.cell_tags, {1: INCLUSION, 2: MATRIX})


def image_cell(path: Path, most: int | None) -> tuple[mesh.Mesh, fem.Function]:
    """The first array of a NumPy file, whose nonzero pixels are the inclusions."""
    stored = np.load(path)
    image = (stored[stored.files[0]] if path.suffix == ".npz" else stored)[:most, :most]
    ny, nx = image.shape
    cell = mesh.create_rectangle(
        MPI.COMM_WORLD, [[0, 0], [nx, ny]], [nx, ny], mesh.CellType.quadrilateral
    )
    # A picture has its first row at the top, and a raster at the bottom.
    return cell, dms.raster(cell, np.where(image[::-1], INCLUSION, MATRIX))


def main(argv: list[str] | None = None) -> dict[str, float]:
    """Run the demo, and return the entries of the tensor."""
    flags = parser(__doc__)
    flags.add_argument("--image", type=Path, help="a segmented image, as .npy or .npz")
    args = flags.parse_args(argv)

    cell, a = image_cell(args.image, 100 if args.small else None) if args.image else gmsh_cell()
    effective = dms.homogenize(cell, a, degree=1 if args.image else 3)

    say(f"a0 =\n{effective.a0.round(7)}")
    if not args.image:
        say("Rayleigh's series gives 1.6029419 on the diagonal.")
    titles = ["a", "corrector along x", "corrector along y"]
    dms.plot([a, *effective.correctors], args.output / "homogenize.png", title=titles)
    return {"a0_xx": effective.a0[0, 0], "a0_xy": effective.a0[0, 1], "a0_yy": effective.a0[1, 1]}


if __name__ == "__main__":
    main()
