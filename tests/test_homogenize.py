"""The periodic cell problems, against closed forms and published tensors."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import CELLS, DIMENSION, SELF, WORLD, box, carved, distance, nodal, rate, rough
from hypothesis import given
from hypothesis import strategies as st
from two_scale import MESHES, SMOOTH_A0, TAU, layers, read, shown, sine, smooth

import dolfinx_multiscale as dms


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(
    ("size", "origin", "unit"), [(1, 0, 1), (1e-6, -3e-6, 1e10), (1e4, 7, 1e-15)]
)
def test_laminates_in_any_units(cell, size, origin, unit):
    d = DIMENSION[cell]
    domain = box(cell, 4, size=size * np.array([1, 2, 0.5])[:d], origin=origin)
    a = dms.raster(domain, unit * np.reshape([1, 10], (1,) * (d - 1) + (2,)))
    effective = dms.homogenize(domain, a)
    assert shown("error", distance(effective.a0 / unit, np.diag([20 / 11, 5.5, 5.5][:d]))) < 1e-10
    x, chi = nodal(effective.correctors[0])
    # The slope is a0 / a - 1 = +-9/11, and the mean is 0.
    assert distance(chi / size, 9 / 11 * (0.25 - np.abs((x[:, 0] - origin) / size - 0.5))) < 1e-10
    assert effective.b0 is None


def test_smooth_medium():
    cell = box("quadrilateral", 16)
    a0 = dms.homogenize(cell, lambda x: smooth(None, x, np), degree=3).a0
    assert shown("error", np.abs(a0 - SMOOTH_A0).max()) < 1e-6


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2])
def test_smooth_medium_converges_at_twice_the_degree(degree):
    sizes, a = np.array([16, 32]), lambda x: smooth(None, x, np)
    errors = [
        distance(dms.homogenize(box("triangle", n), a, degree=degree).a0, SMOOTH_A0) for n in sizes
    ]
    assert shown("rate", rate(1 / sizes, shown("errors", errors))) == pytest.approx(
        2 * degree, abs=0.15
    )


@pytest.mark.serial
@pytest.mark.parametrize(
    ("pixels", "exact", "exponent"),
    [
        # Keller's and Obnosov's closed forms, and the exponents of the singularities at corners.
        ([[1, 10], [10, 1]], np.sqrt(10), 4 / np.pi * np.arctan(np.sqrt(0.1))),
        (
            np.pad([[10, 10]] * 2, 1, constant_values=1),
            np.sqrt(31 / 13),
            2 / np.pi * np.arccos(9 / 22),
        ),
    ],
)
def test_corners_converge_at_twice_their_exponent(pixels, exact, exponent):
    sizes, errors = np.array([32, 64, 128]), []
    for n in sizes:
        cell = box("quadrilateral", n)
        errors.append(dms.homogenize(cell, dms.raster(cell, pixels)).a0[0, 0] - exact)
    assert shown("rate", rate(1 / sizes, shown("errors", errors))) == pytest.approx(
        2 * exponent, abs=0.06
    )


def test_disc_on_curved_cells():
    data = read(MESHES / "inclusion_cell.msh")
    a = dms.by_tag(data.mesh, data.cell_tags, {1: 10.0, 2: 1.0})
    # From Rayleigh's multipole series.
    a0 = dms.homogenize(data.mesh, a, degree=3).a0
    assert shown("error", distance(a0, 1.6029419 * np.eye(2))) < 2e-5


@pytest.mark.serial
def test_disc_converges_at_second_order(folder):
    gmsh = pytest.importorskip("gmsh")
    sizes, errors = [0.04, 0.02, 0.01], []
    for size in sizes:
        gmsh.initialize(["gmsh", "-v", "0"])
        gmsh.open(str(MESHES / "inclusion_cell.geo"))
        gmsh.option.setNumber("Mesh.ElementOrder", 1)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(folder / "disc.msh"))
        gmsh.finalize()
        data = read(folder / "disc.msh")
        a = dms.by_tag(data.mesh, data.cell_tags, {1: 10.0, 2: 1.0})
        errors.append(abs(dms.homogenize(data.mesh, a).a0[0, 0] - 1.6029419))
    assert shown("rate", rate(sizes, shown("errors", errors))) == pytest.approx(2, abs=0.25)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "values", "diagonal"),
    [
        # From an independent P1 solver on the same meshes.
        ("discs_2d.msh", {19: 10.0, 20: 1.0}, [1.954198, 1.954160]),
        ("fibre_3d.msh", {1: 10.0, 2: 1.0}, [3.30998, 1.58525, 1.58570]),
    ],
)
def test_public_gmsh_cells(data, name, values, diagonal):
    cell = read(data(name), len(diagonal))
    a0 = dms.homogenize(cell.mesh, dms.by_tag(cell.mesh, cell.cell_tags, values)).a0
    assert shown("error", np.abs(np.diag(a0) - diagonal).max()) < 1e-5


@pytest.mark.ranks
@pytest.mark.parametrize(("cell", "n"), [("triangle", 7), ("hexahedron", 4), ("interval", 2)])
def test_the_ranks_do_not_matter(cell, n):
    shared, alone = (dms.homogenize(box(cell, n, c), rough, dispersion=True) for c in (WORLD, SELF))
    for name in ("a0", "b0", "dispersion_tensor"):
        assert distance(getattr(shared, name), getattr(alone, name)) < 1e-10
    x, chi = nodal(shared.correctors[0])
    assert distance(chi, nodal(alone.correctors[0])[1]) < 1e-10
    corners = chi[(np.abs(x[:, : DIMENSION[cell]] - 0.5) > 0.499).all(axis=1)]
    assert len(corners) == 2 ** DIMENSION[cell] and np.ptp(corners) == 0


def test_large_cells_use_fft_or_multigrid_and_a_failure_raises():
    cell = box("hexahedron", 32, size=1e-6)
    a = dms.raster(cell, 1e10 * np.reshape([1, 10], (2, 1, 1)))
    for options in (None, {"ksp_max_it": 100}):
        a0 = dms.homogenize(cell, a, petsc_options=options).a0
        assert distance(a0, 1e10 * np.diag([5.5, 5.5, 20 / 11])) < 1e-10
    with pytest.raises(RuntimeError, match=r"cg, gamg.*DIVERGED"):
        dms.homogenize(cell, a, petsc_options={"ksp_max_it": 1})


@pytest.mark.serial
@given(st.integers(0, 10**6))
def test_random_pixels_obey_bounds_and_shifts(seed):
    pixels, cell = 10 ** np.random.default_rng(seed).uniform(-1, 1, (6, 6)), box("quadrilateral", 6)
    a0, moved = (
        dms.homogenize(cell, dms.raster(cell, p)).a0 for p in (pixels, np.roll(pixels, 2, 1))
    )
    low, high = np.linalg.eigvalsh(a0)
    assert 1 / (1 / pixels).mean() <= low <= high <= pixels.mean()
    assert distance(moved, a0) < 1e-11


def test_pores_count_in_the_volume():
    whole = box("quadrilateral", 8)
    # A slot through the middle, which ends inside the cell.
    middle = mesh.compute_midpoints(whole, 2, np.arange(whole.topology.index_map(2).size_local))
    solid = (np.abs(middle[:, :2] - 0.5) > [0.25, 0.125]).any(axis=1)
    cell = mesh.create_submesh(whole, 2, np.flatnonzero(solid).astype(np.int32))[0]
    pixels = np.ones((8, 8))
    pixels[3:5, 2:6] = 1e-9
    effective = dms.homogenize(cell, 1.0)
    assert distance(effective.a0, dms.homogenize(whole, dms.raster(whole, pixels)).a0) < 1e-7
    assert effective.density == pytest.approx(7 / 8)


def test_a_cell_that_is_cut_through_is_refused():
    with pytest.raises(ValueError, match=r"does not reach across it in the direction \(-?1, 0\)"):
        dms.homogenize(carved("triangle", 10, lambda x: np.abs(x[0] - 0.5) > 0.1), rough)
    # A staircase of pores that winds once round each axis.
    solid = np.ones((12, 12), bool)
    solid[3, :4] = solid[3, 9:] = solid[:4, 3] = solid[7:, 3] = solid[7, 3:10] = solid[3:8, 9] = 0
    slanted = carved("quadrilateral", 12, lambda x: solid[*(12 * x[::-1]).astype(int)])
    with pytest.raises(ValueError, match=r"direction \(-?0\.707"):
        dms.homogenize(slanted, rough)


def test_a_two_scale_is_laid_across_the_cell():
    graded = dms.TwoScale(lambda x, y: (1 + x[0]) * layers(1, 10)(x, y), 1e-8)
    for size in (1, 1e-8):
        cell = box("interval", 4, size=size)
        assert dms.homogenize(cell, graded, x=[2.0]).a0[0, 0] == pytest.approx(60 / 11, rel=1e-10)
    with pytest.raises(ValueError, match="freeze it, with x="):
        dms.homogenize(cell, graded)
    with pytest.raises(ValueError, match="cube"):
        dms.homogenize(box("triangle", 2, size=np.array([1, 2])), graded)


def test_one_element_is_a_cell():
    assert distance(dms.homogenize(box("interval", 1), 3.0).a0, [[3.0]]) < 1e-14


@pytest.mark.ranks
def test_faces_must_match_to_rounding():
    def shifted(amount):
        cell = box("triangle", 4)
        x = cell.geometry.x
        x[np.isclose(x[:, 0], 1) & np.isclose(x[:, 1], 0.5), 1] += amount
        return cell

    assert distance(dms.homogenize(shifted(1e-9), 2.0).a0, 2 * np.eye(2)) < 1e-8
    with pytest.raises(ValueError, match=r"node \(.*, 0.5\) on the face x = 0 has no partner"):
        dms.homogenize(shifted(0.01), 2.0)
    with pytest.raises(ValueError, match="cell must be a box"):
        dms.homogenize(read(MESHES / "quarter_ring.msh").mesh, 1.0)


@pytest.mark.serial
def test_each_order_of_the_adaptation_gains_a_power_of_epsilon():
    effective = dms.homogenize(
        box("interval", 32), dms.TwoScale(sine, 1), degree=3, dispersion=True
    )
    periods, errors = np.array([8, 16, 32]), []
    for n in periods:
        fine = box("interval", 32 * n)
        x = ufl.SpatialCoordinate(fine)
        u = ufl.sin(TAU * x[0])
        space = dms.fem_space(
            fine, dms.TwoScale(sine, 1 / n), degree=3, boundary=dms.Boundary(periodic=True)
        )
        exact = dms.solve_static(space, fem.Constant(fine, effective.a0[0, 0] * TAU**2) * u)
        adapted = [effective.adapt(u, fine, 1 / n, order=order, degree=3) for order in (1, 2)]
        errors.append([dms.error_norm(w, exact, "h1") for w in adapted])
    assert shown("rate", rate(1 / periods, shown("errors", errors))) == pytest.approx(
        [1, 2], abs=0.1
    )


@pytest.mark.ranks
def test_adaptation_from_a_macro_mesh_to_a_window():
    cell = box("quadrilateral", 4, size=2.0, origin=-2.0)
    effective = dms.homogenize(cell, dms.raster(cell, [[1, 10]]))
    u = fem.Function(fem.functionspace(box("triangle", 3), ("Lagrange", 1)))
    u.interpolate(lambda x: 2 * x[0] + x[1])
    x, values = nodal(effective.adapt(u, box("triangle", 10, size=0.2, origin=0.4), 0.05))
    chi = 9 / 11 * (0.25 - np.abs(x[:, 0] / 0.1 % 1 - 0.5))
    assert distance(values, 2 * x[:, 0] + x[:, 1] + 0.2 * chi) < 1e-12
    with pytest.raises(ValueError, match="window must lie within"):
        effective.adapt(u, box("triangle", 2, origin=0.5), 0.05)
    with pytest.raises(ValueError, match="dispersion=True"):
        effective.adapt(u, cell, 0.05, order=2)
