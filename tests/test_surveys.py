"""Point sources, receivers, shots and absorbing sides, on every space."""

import numpy as np
import pytest
import ufl
from helpers import (
    SELF,
    UNSOUND,
    WORLD,
    bent,
    box,
    distance,
    everywhere,
    l_shape,
    left,
    nodal,
    rough,
)
from spaces import SPACES

import dolfinx_multiscale as dms

FREE, OPEN = dms.Boundary(), dms.Boundary(absorbing=everywhere)


def burst(t):
    return np.sin(10 * np.pi * t) ** 2 if t < 0.1 else 0.0


@pytest.mark.ranks
@pytest.mark.parametrize("name", SPACES)
def test_a_point_source_leaves_half_its_impulse_behind(name):
    for n, points in ((150, [0.5, 1 / 3]), (211, [0.5])):
        space = SPACES[name](dms.MeshPair.refine(box("interval", n), 3), 1.0)
        shots = [dms.PointSource(point, burst) for point in points]
        traces = dms.solve_shots(space, shots, t_end=0.3, dt=0.002, receivers=[0.37, 0.45])
        assert traces[:, -20:].mean(axis=1) == pytest.approx(0.025, rel=0.005)


@pytest.mark.ranks
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("name", ["fem", "lod", "msfem"])
def test_a_source_on_a_vertex_an_edge_or_a_rank_boundary_counts_once(name, cell):
    space = SPACES[name](dms.MeshPair.refine(box(cell, 2), 2), rough, boundary=FREE)
    d = space.function_space.mesh.geometry.dim
    ones = space.project(1.0)
    weight = space.mass * ones
    for point in ([0.5, 0.5, 0.5], [0.5, 0.3, 0.25], [0.3, 0.3, 0.3], [0, 1, 0], [1, 0.5, 0.1]):
        result = dms.solve_wave(space, t_end=1, dt=0.5, source=dms.PointSource(point[:d]))
        assert weight.dot(space.project(result.v)) == pytest.approx(1, rel=1e-9)


@pytest.mark.ranks
@pytest.mark.parametrize("name", SPACES)
def test_traces_come_in_the_order_of_the_receivers(name):
    rng = np.random.default_rng(0)
    lines = [[0, 0], [1, 1], [0, 0.3], [0.7, 1], [0.5, 0.5], [0.25, 0.6], [0.1, 0.75], [0.5, 0.5]]
    points = rng.permutation(np.vstack([lines, rng.random((9, 2))]))
    space = SPACES[name](dms.MeshPair.refine(box("quadrilateral", 4), 3), 2.0, boundary=FREE)
    run = {"t_end": 0.2, "dt": 0.1, "u0": lambda x: np.cos(2 * x[0]) + x[1] ** 2}
    result = dms.solve_wave(space, receivers=points, **run)
    assert result.traces.shape == (3, 17)

    # Bilinear interpolation of the nodal values, by hand.
    values = nodal(result.u)[1]
    values = values.reshape(2 * [round(np.sqrt(len(values)))])
    grid = np.linspace(0, 1, len(values))
    exact = [np.interp(y, grid, [np.interp(x, grid, row) for row in values]) for x, y in points]
    assert distance(result.traces[-1], exact) < 1e-12
    for one in (points[3], points[3:4], [*points[3], 0]):
        assert (
            distance(dms.solve_wave(space, receivers=one, **run).traces, result.traces[:, 3:4])
            < 1e-13
        )
    for none in (None, [], np.zeros((0, 2))):
        assert dms.solve_wave(space, receivers=none, **run).traces.shape == (3, 0)


@pytest.mark.ranks
def test_points_outside_the_mesh_are_quoted():
    space = dms.lod_space(dms.MeshPair.refine(l_shape("triangle", 4), 2), 1.0)
    run = {"t_end": 1, "dt": 0.5}
    with pytest.raises(ValueError, match=r"receiver \(0.51, 0.75\) \(number 1\) is outside"):
        dms.solve_wave(space, receivers=[[0.5, 0.75], [0.51, 0.75]], **run)
    with pytest.raises(ValueError, match=r"point source \(-0.001, 0.5\).* is outside"):
        dms.solve_wave(space, source=dms.PointSource([-0.001, 0.5]), **run)
    for bad in (np.ones((2, 5)) / 4, [[0.1, 0.1, 0.1]], [[np.nan, 0.1]]):
        with pytest.raises(ValueError, match="receivers must"):
            dms.solve_wave(space, receivers=bad, **run)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "options", [None, {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}]
)
@pytest.mark.parametrize("name", ["fem", "lod"])
@pytest.mark.filterwarnings(UNSOUND)
def test_shots_equal_single_runs(name, options):
    def build(comm):
        pair = dms.MeshPair.refine(bent(box("quadrilateral", 6, comm)), 2)
        return SPACES[name](pair, rough, boundary=OPEN, petsc_options=options)

    space, alone, wavelet = build(WORLD), build(SELF), dms.ricker(4)
    shots = [dms.PointSource([x, 0.4], wavelet) for x in (0.2, 0.5, 0.7)]
    shots += [dms.Source(rough, np.sin), [1.0, shots[0]], None]
    run = {"t_end": 0.5, "dt": 0.1, "receivers": [[0.1, 0.2], [0.6, 0.6]], "u0": rough}
    run["stepper"] = dms.GeneralizedAlpha(0.8)
    for sources in (shots, shots[:2], [shots[0], lambda x, t: x[0] * t]):
        single = [dms.solve_wave(alone, source=source, **run).traces for source in sources]
        assert distance(dms.solve_shots(space, sources, **run), single) < 1e-9
    assert dms.solve_shots(space, [], **run).shape == (0, 6, 2)


def reflected(space):
    """The share of a pulse's amplitude that is still there after it has met both ends."""
    energy = dms.solve_wave(
        space,
        t_end=0.8,
        dt=0.004,
        v0=lambda x: (x[0] - 0.5) * np.exp(-(((x[0] - 0.5) / 0.12) ** 2)),
    ).energy
    assert (np.diff(energy) <= 1e-12 * energy[0]).all()
    return np.sqrt(energy[-1] / energy[0])


LAMINATE = dms.TwoScale(lambda x, y: ufl.conditional(y[0] < 0.5, 10, 1), 1 / 200)


@pytest.mark.parametrize("name", SPACES)
def test_a_laminate_needs_its_effective_impedance(name):
    pair = dms.MeshPair.refine(box("interval", 100), 8)
    assert reflected(SPACES[name](pair, LAMINATE, boundary=OPEN)) < 0.03
    if name == "fem":
        local = dms.Boundary(absorbing=everywhere, impedance_window=0)
        # The ends have impedances sqrt(10) and 1, where sqrt(20/11) is right.
        shares = (np.array([np.sqrt(10), 1]) - np.sqrt(20 / 11)) / (
            np.array([np.sqrt(10), 1]) + np.sqrt(20 / 11)
        )
        assert reflected(SPACES[name](pair, LAMINATE, boundary=local)) == pytest.approx(
            np.sqrt(np.mean(shares**2)), abs=0.01
        )


def test_the_default_window_stays_within_a_slender_domain():
    strip = box("quadrilateral", (40, 8), size=np.array([40, 1]))
    bottom = dms.Boundary(absorbing=lambda x: np.isclose(x[1], 0))
    space = dms.fem_space(strip, dms.raster(strip, [[1], [1], [1], [100]]), boundary=bottom)
    ones = space.project(1.0)
    assert ones.dot(space.damping * ones) == pytest.approx(40)


@pytest.mark.ranks
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_impedance_of_layers_and_of_a_tensor(cell):
    d = 2 if cell == "triangle" else 3
    domain = box(cell, (32, 32, 1)[:d])

    def mean_impedance(a, axis, density=1.0):
        boundary = dms.Boundary(absorbing=lambda x: np.isclose(x[axis], 0), impedance_window=0.5)
        space = dms.fem_space(domain, a, density=density, boundary=boundary)
        ones = space.project(1.0)
        return ones.dot(space.damping * ones)

    layers = dms.raster(domain, np.reshape([10, 1] * 8, (1,) * (d - 1) + (16,)))
    # An impedance that is off by this share reflects half of it.
    close = 0.04 if d == 2 else 0.1
    assert mean_impedance(layers, 0) == pytest.approx(np.sqrt(20 / 11), rel=close)
    assert mean_impedance(layers, 1) == pytest.approx(np.sqrt(5.5), rel=close)
    assert mean_impedance(4.0, 0, density=layers) == pytest.approx(np.sqrt(22), rel=close)
    assert mean_impedance(np.diag([4, 9, 1][:d]) + 0.5 * (1 - np.eye(d)), 1, 4.0) == pytest.approx(
        6
    )


@pytest.mark.ranks
def test_impedance_does_not_depend_on_the_ranks():
    # Many of the samples lie on the faces between these tetrahedra.
    sides = dms.Boundary(absorbing=left)
    spaces = [
        dms.fem_space(box("tetrahedron", 8, comm), rough, boundary=sides) for comm in (SELF, WORLD)
    ]
    assert spaces[0].damping.norm() == pytest.approx(spaces[1].damping.norm(), rel=1e-12)
