"""LOD on a Gmsh mesh that follows the materials, with the basis stored and loaded again.

The equation is ``u_tt - div(a grad u) = 1`` with ``u = 0`` on the boundary, where ``a`` has one
value for each material. A grid of boxes is laid over the mesh; it need not fit it. Without
``--mesh``, Gmsh makes a round plate with a hole and stiff inclusions. For a mesh of your own::

    python demos/demo_own_mesh.py --mesh discs_2d.msh --values 19=10 20=1 --boxes 8 8
"""

from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx.io.gmsh import MeshData, model_to_mesh
from shared import parser, say, timed

import dolfinx_multiscale as dms


def draw_plate(size: float) -> None:
    """A plate (tag 1) with a hole, and inclusions (tag 2) on a spiral."""
    occ = gmsh.model.occ
    plate, _ = occ.cut([(2, occ.addDisk(0, 0, 0, 0.5, 0.5))], [(2, occ.addDisk(0, 0, 0, 0.1, 0.1))])
    turns = np.arange(6, 70)
    centres = 0.055 * np.sqrt(turns) * np.exp(2.39996j * turns)
    discs = [(2, occ.addDisk(z.real, z.imag, 0, 0.026, 0.026)) for z in centres]
    _, pieces = occ.fragment(plate, discs)
    occ.synchronize()
    inclusions = {tag for piece in pieces[1:] for _, tag in piece}
    gmsh.model.addPhysicalGroup(2, sorted({tag for _, tag in pieces[0]} - inclusions), 1)
    gmsh.model.addPhysicalGroup(2, sorted(inclusions), 2)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(2)


def read_mesh(path: Path | None, d: int, size: float) -> MeshData:
    """The user's mesh or the plate, with its tags."""
    if path and not path.is_file():
        raise SystemExit(f"There is no file {path}.")
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        if path:
            gmsh.merge(str(path))
        else:
            draw_plate(size)
        if not gmsh.model.getPhysicalGroups(d):
            raise SystemExit(f"{path} has no tagged cells in {d}D, or is no plain Gmsh file.")
        return model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=d)
    finally:
        gmsh.finalize()


def main(argv: list[str] | None = None) -> dict[str, float]:
    """Run the demo, and return the error."""
    arguments = parser(__doc__)
    arguments.add_argument("--mesh", type=Path, help="a Gmsh file with tagged cells")
    arguments.add_argument("--values", nargs="+", default=["1=1", "2=10"], metavar="TAG=A")
    arguments.add_argument("--boxes", type=int, nargs="+", default=[16, 16], help="along each axis")
    args = arguments.parse_args(argv)
    data = read_mesh(args.mesh, len(args.boxes), 0.02 if args.small else 0.005)
    values = {int(tag): float(value) for tag, value in (text.split("=") for text in args.values)}

    a = dms.by_tag(data.mesh, data.cell_tags, values)
    pair = dms.MeshPair.overlay(data.mesh, args.boxes)
    built, offline = timed(lambda: dms.lod_space(pair, a, layers=3))
    dms.save_space(args.output / "own_mesh.h5", built)
    # Any later program, on any number of ranks, can start from here.
    space, loading = timed(lambda: dms.load_space(args.output / "own_mesh.h5", pair, a))

    fine, run = dms.fem_space(data.mesh, a), {"t_end": 1.0, "dt": 0.01, "source": 1.0}
    error = dms.wave_error(space, fine, **run)
    say(f"{space.dim} of {fine.dim:,} unknowns: built in {offline:.2f} s, read in {loading:.2f} s")
    say(f"Largest L2 error over time, relative: {error:.4f}")
    fields = [a, space.basis_function(space.dim // 3), dms.solve_wave(space, **run).u]
    titles = ["Materials", "One basis function", "The wave at t = 1"]
    say(f"Wrote {dms.plot(fields, args.output / 'own_mesh.png', title=titles)}")
    return {"error": error}


if __name__ == "__main__":
    main()
