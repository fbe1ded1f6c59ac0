"""The FFT solver gives what the assembled matrix does."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import SELF, WORLD, box, carved, distance, from_cells, nodal, rough
from two_scale import by_node, isotropic, smooth

import dolfinx_multiscale as dms
from dolfinx_multiscale.hmm import micro_problems
from dolfinx_multiscale.homogenization import fft, voxels
from dolfinx_multiscale.model.media import cellwise

DIRECT = {"pc_type": "cholesky"}


@pytest.fixture
def solves(monkeypatch):
    """Lets the FFT solver take small grids, and lists the results that it gives."""
    found, first_order = [], voxels.VoxelSolver.first_order
    monkeypatch.setattr(voxels, "FEWEST_CELLS", {2: 1, 3: 1})
    monkeypatch.setattr(
        voxels.VoxelSolver, "first_order", lambda self: found.append(first_order(self)) or found[-1]
    )
    return found


def agree(cell, a, correctors=True, **more):
    fast, slow = (
        dms.homogenize(cell, a, **more),
        dms.homogenize(cell, a, petsc_options=DIRECT, **more),
    )
    assert distance(fast.a0, slow.a0) < 1e-9
    assert fast.density == pytest.approx(slow.density, rel=1e-12)
    if correctors:
        assert distance(*([nodal(chi)[1] for chi in e.correctors] for e in (fast, slow))) < 1e-6
    return fast, slow


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("cell", "n"),
    [("quadrilateral", (7, 10)), ("quadrilateral", (1, 2)), ("hexahedron", (5, 3, 4))],
)
def test_scalar_and_elastic_voxels_in_any_units(solves, cell, n):
    d, rng = len(n), np.random.default_rng(0)
    domain = box(cell, n, size=1e-5 * np.array([1, 2, 0.7])[:d], origin=3e-5)
    a, poisson = (dms.raster(domain, rng.uniform(*r, n[::-1])) for r in ((1e9, 5e10), (0, 0.45)))
    agree(domain, a)
    agree(domain, dms.Elasticity(young=a, poisson=poisson), density=a)
    assert len(solves) == 2


def test_anisotropy_formulas_and_dispersion(solves):
    cell = box("quadrilateral", (9, 8))
    middle = fem.functionspace(cell, ("DG", 0)).tabulate_dof_coordinates()
    roots = np.sin(middle[: cell.topology.index_map(2).size_local] @ np.arange(27).reshape(3, 9))
    roots = roots.reshape(-1, 3, 3)
    voigt = roots @ roots.transpose(0, 2, 1) + isotropic(0.1, 0.1, 2)
    agree(cell, dms.Elasticity(voigt=cellwise(cell, voigt)))
    agree(cell, cellwise(cell, voigt[:, :2, :2]))
    fast, slow = agree(cell, rough, dispersion=True, density=rough)
    assert distance(fast.b0, slow.b0) < 1e-7 and distance(fast.a2, slow.a2) < 1e-7
    assert len(solves) == 3


@pytest.mark.ranks
def test_voids_holes_and_high_contrast(solves):
    grains = np.random.default_rng(1).random((14, 14)) < 0.3
    cell = box("quadrilateral", 14)
    agree(cell, dms.raster(cell, ~grains), dispersion=True)
    agree(cell, dms.Elasticity(young=dms.raster(cell, ~grains), poisson=0.3), correctors=False)
    agree(carved("quadrilateral", 14, lambda x: ~grains[*(14 * x[::-1]).astype(int)]), 2.0)
    for contrast in (1e-8, 1e8):
        agree(cell, dms.raster(cell, np.where(grains, contrast, 1)), correctors=False)
    assert len(solves) == 5


@pytest.mark.ranks
def test_an_elastic_fibre_carries_its_own_strain_alone(solves):
    cell = box("hexahedron", 4)
    young = dms.raster(cell, np.pad(np.full((2, 2, 1), 8.0), [(1, 1), (1, 1), (0, 0)]))
    with pytest.warns(UserWarning, match="singular.*does not resist the strain"):
        fast, _ = agree(cell, dms.Elasticity(young=young, poisson=0.3), correctors=False)
    assert distance(fast.a0, np.diag([2, 0, 0, 0, 0, 0])) < 1e-12 and len(solves) == 1


@pytest.mark.ranks
def test_a_stalled_iteration_falls_back(solves, monkeypatch):
    monkeypatch.setattr(fft, "MOST_ITERATIONS", {2: 3})
    agree(box("quadrilateral", 8), rough)
    assert not solves


def test_only_true_grids_are_taken(solves):
    graded = box("quadrilateral", 6)
    graded.geometry.x[:, 0] **= 1.1
    whole = box("quadrilateral", 6, SELF)
    x, cells = whole.geometry.x[:, :2], whole.geometry.dofmaps[0]
    # Cells on one side of a crack get their own copy of the middle node.
    middle, cracked = np.abs(x - 0.5).sum(axis=1).argmin(), cells.astype(np.int64)
    cracked[(cells == middle) & (x[cells, 0].mean(axis=1) > 0.5)[:, None]] = len(x)
    cracked = from_cells(WORLD, "quadrilateral", np.vstack([x, x[middle]]), cracked)
    turned = np.where(np.arange(36)[:, None] % 2, cells[:, [2, 0, 3, 1]], cells)
    turned = from_cells(WORLD, "quadrilateral", x, turned)
    for cell in (graded, cracked, turned):
        agree(cell, rough)
    assert not solves
    agree(turned, dms.raster(turned, np.arange(1, 37).reshape(6, 6)))
    assert len(solves) == 1


def test_the_tolerance_bounds_the_error_of_a0(solves):
    cell = box("quadrilateral", 16)
    a = dms.raster(cell, np.where(np.random.default_rng(2).random((16, 16)) < 0.2, 1e4, 1))
    exact = dms.homogenize(cell, a, petsc_options=DIRECT).a0
    assert 1e-12 < distance(dms.homogenize(cell, a, tolerance=1e-3).a0, exact) < 1e-3
    with pytest.raises(ValueError, match="tolerance must be"):
        dms.homogenize(cell, a, tolerance=0)


@pytest.mark.serial
def test_large_elastic_sampling_domains(monkeypatch):
    young = dms.TwoScale(lambda x, y: (1 + x[0]) * smooth(x, y) + y[2], 0.1)
    macro, window = box("tetrahedron", 1), box("tetrahedron", 3, size=0.1, origin=0.3)

    def results():
        medium = dms.Elasticity(young=young, poisson=0.3)
        space = dms.fe_hmm_space(macro, medium, micro_cells=4, boundary=dms.Boundary())
        u = fem.Function(space.function_space)
        u.interpolate(lambda x: (x - 0.35)[[1, 2, 2]])
        return by_node(space.a0)[1], nodal(space.reconstruct(u, window))[1]

    expected = results()
    monkeypatch.setattr(micro_problems, "FEWEST_ITERATED", 1)
    with monkeypatch.context() as patch:
        patch.setattr(micro_problems, "solve_domains", None)
        iterated = results()
    monkeypatch.setattr(fft, "MOST_ITERATIONS", {3: 2})
    for found in (iterated, results()):
        assert distance(found[0], expected[0]) < 1e-12 and distance(found[1], expected[1]) < 1e-7
