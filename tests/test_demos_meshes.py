"""The demos' meshes from other programs."""

import demo_homogenize
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.io import XDMFFile
from helpers import WORLD, box
from mesh_files import read_medium

# Three unit squares in a row, as Abaqus allows them: the middle one is the fibre.
PART = """*Heading
*Part, name=Strip
*Node
10, 0., 0.
11, 1., 0.
12, 2., 0.
** a comment among the data
13, 3., 0.
20, 0., 1.
21, 1., 1.
22, 2., 1.
23, 3., 1.
99, 9., 9.
*Element, type=T2D2
1, 10, 11
*Element, type=CPE4R, elset=Resin
5, 10, 11, 21, 20
*Element, type=CPE4R
7, 11, 12, 22, 21
6, 12, 13, 23, 22
*Elset, elset="Fibre"
7,
*Elset, elset=Resin, generate
6, 6, 1
*Elset, elset=All
Fibre, Resin
*End Part
*Element Output, directions=YES
"""


def moments(domain, a):
    x = ufl.SpatialCoordinate(domain)
    return [WORLD.allreduce(fem.assemble_scalar(fem.form(f * ufl.dx))) for f in (a, a * x[0])]


def written(path, write):
    if WORLD.rank == 0:
        write(path)
    WORLD.barrier()
    return path


def test_abaqus_sets(folder):
    path = written(folder / "part.inp", lambda p: p.write_text(PART, newline="\r\n"))
    assert moments(*read_medium(path, {"fibre": 10, "Resin": 1})) == pytest.approx([12, 18])
    with pytest.raises(SystemExit, match=r"2 have none.*'FIBRE', 'RESIN'"):
        read_medium(path, {"fibre": 10})
    two = written(folder / "two.inp", lambda p: p.write_text(2 * PART))
    with pytest.raises(SystemExit, match="one part"):
        read_medium(two, {"fibre": 10, "Resin": 1})


@pytest.mark.serial
def test_homogenize_an_abaqus_cell(tmp_path):
    (tmp_path / "part.inp").write_text(PART)
    flags = f"--output {tmp_path} --mesh {tmp_path}/part.inp --values FIBRE=10 RESIN=1"
    assert list(demo_homogenize.main(flags.split()).values()) == pytest.approx([3 / 2.1, 0, 4])


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_xdmf_of_dolfinx(folder, cell):
    domain = box(cell, 2)
    d = domain.topology.dim
    cells = np.arange(domain.topology.index_map(d).size_local, dtype=np.int32)
    tags = np.where(mesh.compute_midpoints(domain, d, cells)[:, 0] < 0.5, 3, 4).astype(np.int32)
    with XDMFFile(WORLD, folder / "cell.xdmf", "w") as file:
        file.write_mesh(domain)
        file.write_meshtags(mesh.meshtags(domain, d, cells, tags), domain.geometry)
    WORLD.barrier()
    medium = read_medium(folder / "cell.xdmf", {"3": 8, "4": 16})
    assert moments(*medium) == pytest.approx([12, 7])


def test_xdmf_of_meshio_with_curved_cells(folder):
    # A triangle of area 1/2, whose lower side bulges by a parabola of area 1/6.
    x = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.5, -0.25, 0], [0.5, 0.5, 0], [0, 0.5, 0]]
    source = meshio.Mesh(x, [("triangle6", [range(6)])], cell_data={"region": [[2]]})
    path = written(folder / "cell.xdmf", source.write)
    assert moments(*read_medium(path, {"2": 6})) == pytest.approx([4, 1.5])
    written(folder / "cell.h5", lambda p: p.unlink())
    with pytest.raises(SystemExit, match=r"cell\.h5 is missing"):
        read_medium(path, {"2": 6})
