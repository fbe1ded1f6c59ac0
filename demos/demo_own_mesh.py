"""LOD on a Gmsh mesh that follows the materials, with the basis stored and loaded again.

The equation is ``u_tt - div(a grad u) = 1`` with ``u = 0`` on the boundary, where ``a`` has one
value for each material. A grid of boxes is laid over the mesh; it need not fit it. Without
``--mesh``, Gmsh makes a round plate with a hole and stiff inclusions. For a mesh of your own,
from Gmsh, XDMF or Abaqus::

    python demos/demo_own_mesh.py --mesh discs_2d.msh --values 19=10 20=1 --boxes 8 8
    python demos/demo_own_mesh.py --mesh part.inp --values FIBRE=10 RESIN=1
"""

from pathlib import Path
from typing import Any

import numpy as np
from mesh_files import from_gmsh, read_medium
from shared import named_value, parser, say, timed

import dolfinx_multiscale as dms


def draw_plate(gmsh: Any, size: float) -> None:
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


def main(argv: list[str] | None = None) -> dict[str, float]:
    """Run the demo, and return the error."""
    arguments = parser(__doc__)
    arguments.add_argument("--mesh", type=Path, help="a .msh, .xdmf or .inp with materials")
    arguments.add_argument("--values", type=named_value, nargs="+", metavar="TAG=A")
    arguments.add_argument("--boxes", type=int, nargs="+", help="along each axis")
    args = arguments.parse_args(argv)
    values, size = dict(args.values or {"1": 1.0, "2": 10.0}), 0.02 if args.small else 0.005
    if args.mesh:
        domain, a = read_medium(args.mesh, values)
    else:
        domain, a = from_gmsh(lambda gmsh: draw_plate(gmsh, size), values)

    d = domain.topology.dim
    pair = dms.MeshPair.overlay(domain, args.boxes or [4 if d == 3 else 16] * d)
    built, offline = timed(lambda: dms.lod_space(pair, a, layers=3))
    dms.save_space(args.output / "own_mesh.h5", built)
    # Any later program, on any number of ranks, can start from here.
    space, loading = timed(lambda: dms.load_space(args.output / "own_mesh.h5", pair, a))

    fine, run = dms.fem_space(domain, a), {"t_end": 1.0, "dt": 0.01, "source": 1.0}
    error = dms.wave_error(space, fine, **run)
    say(f"{space.dim} of {fine.dim:,} unknowns: built in {offline:.2f} s, read in {loading:.2f} s")
    say(f"Largest L2 error over time, relative: {error:.4f}")
    fields = [a, space.basis_function(space.dim // 3), dms.solve_wave(space, **run).u]
    titles = ["Materials", "One basis function", "The wave at t = 1"]
    say(f"Wrote {dms.plot(fields, args.output / 'own_mesh.png', title=titles)}")
    return {"error": error}


if __name__ == "__main__":
    main()
