"""Refinement, given pairs and overlays."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    CELLS,
    DIMENSION,
    SELF,
    WORLD,
    bent,
    box,
    carved,
    disc,
    distance,
    everywhere,
    from_cells,
    l_shape,
    nodal,
    rough,
    spectrum,
)
from hypothesis import given
from hypothesis import strategies as st
from spaces import BASES

import dolfinx_multiscale as dms


def measure(domain, dm):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(1 * dm(domain=domain))))


def count(domain, dim):
    return domain.topology.index_map(dim).size_global


@pytest.mark.ranks
@given(cell=st.sampled_from(CELLS), factor=st.integers(2, 5), seed=st.integers(0, 99))
def test_refinement_is_conforming_however_cells_are_turned(cell, factor, seed):
    d, whole = DIMENSION[cell], box(cell, 2, SELF)
    rng, cells = np.random.default_rng(seed), whole.geometry.dofmaps[0].copy()
    bits = np.arange(2**d)[:, None] >> np.arange(d) & 1
    for row in cells:
        turned = (bits[:, rng.permutation(d)] ^ rng.integers(0, 2, d)) @ 2 ** np.arange(d)
        row[:] = rng.permutation(row) if len(row) == d + 1 else row[turned]
    coarse = from_cells(WORLD, cell, whole.geometry.x[:, :d], cells)
    fine = dms.MeshPair.refine(coarse, factor).fine
    assert (count(fine, 0), count(fine, d)) == ((2 * factor + 1) ** d, len(cells) * factor**d)
    # A crack between two coarse cells would count as boundary.
    assert [measure(fine, ufl.dx), measure(fine, ufl.ds)] == pytest.approx([1, 2 * d])


@pytest.mark.ranks
def test_intervals_without_ghost_cells():
    meshes = [mesh.create_unit_interval(WORLD, n, ghost_mode=mesh.GhostMode.none) for n in (6, 12)]
    assert dms.lod_space(dms.MeshPair(*meshes), 1.0).dim == 5


def test_tetrahedra_do_not_degrade():
    def worst(factor):
        fine = dms.MeshPair.refine(bent(box("tetrahedron", 1, SELF)), factor).fine
        x = fine.geometry.x[fine.geometry.dofmaps[0]]
        longest = np.linalg.norm(x[:, :, None] - x[:, None], axis=3).max(axis=(1, 2))
        return (6 * longest**3 / np.abs(np.linalg.det(x[:, 1:] - x[:, :1]))).max()

    assert worst(16) == pytest.approx(worst(3)) and worst(3) < 40


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("coarse", "fine"),
    [
        (lambda: box("quadrilateral", 3), lambda: box("quadrilateral", 8)),
        (lambda: box("triangle", 2), lambda: box("quadrilateral", 8)),
        (lambda: box("interval", 2), lambda: box("interval", 8, size=2.0)),
        (lambda: box("triangle", 2), lambda: l_shape("triangle", 8)),
        (lambda: box("triangle", 8), lambda: box("triangle", 2)),
        (
            lambda: box("triangle", 2),
            lambda: mesh.create_unit_square(WORLD, 8, 8, diagonal=mesh.DiagonalType.left),
        ),
    ],
)
def test_meshes_that_are_not_nested(coarse, fine):
    with pytest.raises(ValueError, match=r"not nested.*\(\d.*overlay"):
        dms.MeshPair(coarse(), fine())


def test_bad_arguments():
    square = box("quadrilateral", 4)
    with pytest.raises(ValueError, match="factor must be an integer of 2"):
        dms.MeshPair.refine(square, 1)
    with pytest.raises(TypeError, match="factor"):
        dms.MeshPair.refine(square, 2.5)
    with pytest.raises(ValueError, match=r"1,600,000,000 fine cells.* GB.*max_memory"):
        dms.MeshPair.refine(square, 10_000)
    with pytest.raises(ValueError, match="2D, but fine in 1D"):
        dms.MeshPair(square, box("interval", 4))
    with pytest.raises(ValueError, match="cells must have 2 entries"):
        dms.MeshPair.overlay(square, (2, 2, 2))
    with pytest.raises(ValueError, match="more boxes"):
        dms.MeshPair.overlay(square, (9, 9))
    with pytest.raises(ValueError, match="gdim=2"):
        dms.MeshPair.overlay(mesh.create_unit_square(WORLD, 4, 4, gdim=3), (2, 2))


def test_a_dense_basis_on_a_large_mesh_is_refused():
    pair = dms.MeshPair.refine(box("quadrilateral", 200), 2)
    with pytest.raises(ValueError, match=r"layers = 200 needs about .* GB.*max_memory"):
        dms.lod_space(pair, 1.0, layers=200)


@pytest.mark.serial
@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "hexahedron"])
def test_an_aligned_overlay_is_the_nested_pair(cell, name):
    nested = dms.MeshPair.refine(box(cell, 3), 3)
    overlay = dms.MeshPair.overlay(nested.fine, (3,) * DIMENSION[cell])
    ours, theirs = (spectrum(BASES[name](pair, rough)) for pair in (overlay, nested))
    assert distance(ours, theirs) < 1e-9


def holes(cell, n, comm):
    """A plate with a hole that empties whole boxes, and with a corner cut off."""
    return carved(
        cell, n, lambda x: (np.hypot(x[0] - 0.45, x[1] - 0.5) > 0.26) & (x[0] + x[1] < 1.68), comm
    )


def islands(cell, n, comm):
    """Two bodies that do not touch, and a thread one cell thick."""
    return carved(
        cell, n, lambda x: (x[0] < 0.4) | (x[0] > 0.7) & (x[1] > 0.3) | (x[1] < 0.02), comm
    )


@pytest.mark.parametrize("interpolation", ["l2", "averaged"])
@pytest.mark.parametrize(
    "boundary",
    [None, dms.Boundary(), dms.Boundary(absorbing=everywhere)],
    ids=["held", "free", "open"],
)
@pytest.mark.parametrize("shape", [disc, holes, islands])
def test_empty_boxes_and_slivers_do_no_harm(shape, boundary, interpolation):
    run, waves = {"t_end": 0.5, "dt": 0.05, "source": lambda x: np.cos(4 * x[0]) + x[1]}, []
    for comm in (SELF, WORLD):
        pair = dms.MeshPair.overlay(shape("triangle", 48, comm), (11, 10))
        space = dms.lod_space(pair, rough, layers=3, interpolation=interpolation, boundary=boundary)
        waves.append(nodal(dms.solve_wave(space, **run).u)[1])
    assert distance(*waves) < 1e-9
    assert dms.wave_error(space, dms.fem_space(pair.fine, rough, boundary=boundary), **run) < 0.04


@pytest.mark.serial
@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize(("n", "boxes"), [(12, 10), (24, 16)])
def test_boxes_of_very_few_cells_draw_a_warning_and_stay_stable(name, n, boxes):
    with pytest.warns(UserWarning, match=r"as wide as a box.*cells=\("):
        pair = dms.MeshPair.overlay(box("triangle", n), (boxes, boxes))
    spaces = BASES[name](pair, rough), dms.fem_space(pair.fine, rough)
    # A Galerkin solution is nearer than 0 is, unless rounding has ruined it.
    solutions = (dms.solve_static(space, 1.0) for space in spaces)
    assert dms.error_norm(*solutions, "energy", a=rough, relative=True) < 0.8


@pytest.mark.ranks
def test_overlay_on_a_ball():
    pair = dms.MeshPair.overlay(disc("tetrahedron", 12), (4, 4, 4))
    spaces = dms.lod_space(pair, rough), dms.fem_space(pair.fine, rough)
    assert dms.error_norm(*(dms.solve_static(space, 1.0) for space in spaces), relative=True) < 0.05


def test_overlay_and_receivers_on_curved_cells():
    import gmsh
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.08)
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [1], 1)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    domain = model_to_mesh(gmsh.model, WORLD, 0, gdim=2).mesh
    gmsh.finalize()
    space = dms.lod_space(dms.MeshPair.overlay(domain, (6, 6)), 1.0)
    steady = space.project(dms.solve_static(space, 4.0))
    points = np.array([[0.0, 0.0], [0.3, -0.4], [0.99995 * np.cos(1), 0.99995 * np.sin(1)]])
    traces = dms.solve_wave(space, t_end=0, dt=1, u0=steady, receivers=points).traces
    assert traces[0] == pytest.approx(1 - (points**2).sum(axis=1), abs=0.02)
    with pytest.raises(ValueError, match=r"curved.*overlay"):
        dms.MeshPair.refine(domain, 2)
