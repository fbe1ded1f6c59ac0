"""Meshes with their materials, from Gmsh, XDMF and Abaqus files."""

import io
import itertools
import re
import xml.etree.ElementTree as ET
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.io import XDMFFile
from dolfinx.io.gmsh import model_to_mesh
from dolfinx.io.utils import cell_perm_vtk

import dolfinx_multiscale as dms

type Medium = tuple[mesh.Mesh, fem.Function]

# meshio's names of cells, with DOLFINx's name and degree.
CELLS = {
    "triangle": ("triangle", 1),
    "triangle6": ("triangle", 2),
    "quad": ("quadrilateral", 1),
    "quad9": ("quadrilateral", 2),
    "tetra": ("tetrahedron", 1),
    "tetra10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
    "hexahedron27": ("hexahedron", 2),
}
# meshio knows few of Abaqus's plane elements; by their number of nodes, these stand for them.
PLANE = {"3": "CPS3", "4": "CPS4", "6": "CPE6", "8": "S8R"}


def read_medium(path: Path, values: dict[str, float]) -> Medium:
    """A mesh, and the field that has a value for each tag or element set; or a clear exit."""
    if not path.is_file():
        raise SystemExit(f"There is no file {path}.")
    try:
        match path.suffix.lower():
            case ".inp":
                return from_sets(*abaqus_sets(path), values)
            case ".xdmf" | ".xmf":
                return from_xdmf(path, values)
            case _:
                return from_gmsh(lambda gmsh: gmsh.merge(str(path)), values)
    except ImportError as error:
        raise SystemExit(f"{error}. pip install gmsh, or the extra '.[files]'.") from None
    except LookupError as error:
        raise SystemExit(f"{path} has an unknown node or type of cell: {error}") from None
    except Exception as error:
        raise SystemExit(f"{path} cannot be used: {error}") from None


def by_number(domain: mesh.Mesh, tags: mesh.MeshTags, values: dict[str, float]) -> Medium:
    """The medium of a mesh with tags."""
    return domain, dms.by_tag(domain, tags, {int(tag): value for tag, value in values.items()})


def from_gmsh(draw: Callable[[Any], None], values: dict[str, float]) -> Medium:
    """The medium of the model that ``draw(gmsh)`` makes."""
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        draw(gmsh)
        d = gmsh.model.getDimension()
        if d < 1 or not gmsh.model.getPhysicalGroups(d):
            raise ValueError("it has no tagged cells, or is no plain Gmsh file.")
        data = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=d)
    finally:
        gmsh.finalize()
    return by_number(data.mesh, data.cell_tags, values)


def from_xdmf(path: Path, values: dict[str, float]) -> Medium:
    """The medium of an XDMF file as meshio or DOLFINx writes it."""
    root = ET.parse(path).getroot()
    for item in root.iterfind(".//DataItem[@Format='HDF']"):
        if not (data := path.parent / item.text.strip().rpartition(":")[0]).is_file():
            raise ValueError(f"its data file {data} is missing.")
    first, *others = root.findall("Domain/Grid")
    if others:
        # DOLFINx gives each set of tags a grid of its own.
        kind = first.find("Topology").get("TopologyType")
        tagged = [g for g in others if g.find(f"Topology[@TopologyType='{kind}']") is not None]
        if len(tagged) != 1:
            raise ValueError(f"it must have one set of cell tags, but has {len(tagged)}.")
        with XDMFFile(MPI.COMM_WORLD, path, "r") as file:
            domain = file.read_mesh(name=first.get("Name"))
            return by_number(domain, file.read_meshtags(domain, tagged[0].get("Name")), values)
    import meshio

    source = meshio.xdmf.read(path)
    names = [name for name in source.cell_data if name != "gmsh:geometrical"]
    if len(names) != 1:
        raise ValueError(f"it must have one array of cell tags, but has {names}.")
    tags = np.concatenate(source.cell_data[names[0]]).ravel()
    return from_sets(source, {f"{t:.15g}": tags == t for t in np.unique(tags)}, values)


def abaqus_sets(path: Path) -> tuple[Any, dict[str, np.ndarray]]:
    """The meshio mesh of an Abaqus file, and a mask of its cells for each element set."""
    import meshio

    text = path.read_text("utf-8-sig", "replace").upper().replace('"', "")
    text = re.sub(r"(?m)^\*\*.*\n", "", text)
    found = re.findall(r"(?m)^\*(NODE|INSTANCE|INCLUDE) *(?:,|$)", text)
    if found.count("NODE") != 1 or found.count("INSTANCE") > 1 or "INCLUDE" in found:
        raise ValueError("it must hold one part, with one *NODE block and no *INCLUDE.")
    text = re.sub(
        r"TYPE *= *(?:CP[ES]|AC2D|DC2D)([3468])\w*", lambda m: f"TYPE={PLANE[m[1]]}", text
    )
    text = re.sub(r"TYPE *= *[AD]?C3D(\d+)\w*", r"TYPE=C3D\1", text)
    # meshio mixes up sets of sets, sets that come in parts, and blocks with no set of their own.
    text = re.sub(r"(?m)^\*ELSET.*\n(?: *[A-Z_].*\n?)+", "", text)
    text = re.sub(r"(?m)^(\*ELEMENT *,(?!.*ELSET).*)", r"\1,ELSET=", text)
    number = itertools.count()
    text = re.sub(r"ELSET *=([^,\n]*)", lambda m: f"ELSET={m[1].strip()}#{next(number)}", text)
    source = meshio.abaqus.read(io.StringIO(text))
    starts = np.cumsum([0, *map(len, source.cells)])
    sets = {}
    for name, blocks in source.cell_sets.items():
        mask = sets.setdefault(name.rpartition("#")[0], np.zeros(starts[-1], bool))
        for start, cells in zip(starts, blocks):
            mask[start + cells] = True
    sets.pop("", None)
    return source, sets


def from_sets(source: Any, sets: dict[str, np.ndarray], values: dict[str, float]) -> Medium:
    """The medium of a meshio mesh, without its facets and edges."""
    d = max(block.dim for block in source.cells)
    solid = np.concatenate([np.full(len(block), block.dim == d) for block in source.cells])
    kind, *more = {block.type for block in source.cells if block.dim == d}
    if more or kind not in CELLS:
        raise ValueError(f"its cells must be one of {list(CELLS)}, but are {[kind, *more]}.")
    if np.ptp(source.points[:, d:], axis=0).any():
        raise ValueError("it is a surface in space, and must lie in a plane of constant z.")
    masks = {name: mask[solid] for name, mask in sets.items() if mask[solid].any()}
    chosen = [(masks[n.upper()], value) for n, value in values.items() if n.upper() in masks]
    cover = sum((mask for mask, _ in chosen), np.zeros(solid.sum(), int))
    if (cover != 1).any():
        raise ValueError(
            f"--values must give each cell one value, but {(cover == 0).sum()} have none and "
            f"{(cover > 1).sum()} several. Its sets are {list(masks)}."
        )
    (name, degree), comm = CELLS[kind], MPI.COMM_WORLD
    cells = np.vstack([block.data for block in source.cells if block.dim == d])
    used, cells = np.unique(cells, return_inverse=True)
    cells = cells[:, cell_perm_vtk(mesh.CellType[name], cells.shape[1])]
    element = ufl.Mesh(basix.ufl.element("Lagrange", name, degree, shape=(d,)))
    mine = slice(None if comm.rank == 0 else 0)
    domain = mesh.create_mesh(
        comm, cells[mine], element, source.points[used, :d][mine].astype(float)
    )
    a = fem.Function(fem.functionspace(domain, ("DG", 0)))
    by_cell = sum(mask * value for mask, value in chosen)
    a.x.array[a.function_space.dofmap.list[:, 0]] = by_cell[domain.topology.original_cell_index]
    return domain, a
