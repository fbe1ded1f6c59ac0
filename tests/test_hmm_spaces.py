"""What is asked of every space, for both HMMs: solvers, boundaries, units, ranks and files."""

import functools
import gc

import numpy as np
import pytest
import ufl
from helpers import SELF, WORLD, box, dense, distance, everywhere, nodal, spectrum
from two_scale import TAU, layers, sine, smooth

import dolfinx_multiscale as dms

SHORT = [dms.fe_hmm_space, dms.fd_hmm_space]
LONG = [functools.partial(builder, long_time=True) for builder in SHORT]
each = pytest.mark.parametrize("builder", SHORT + LONG, ids=["fe", "fd", "fe-long", "fd-long"])


def graded(length=1.0, unit=1.0, epsilon=0.01):
    return dms.TwoScale(lambda x, y: unit * (sine(x, y) + x[0] / length), epsilon * length)


@each
@pytest.mark.parametrize(
    ("boundary", "waves"),
    [
        (None, [1, 2, 3]),
        (dms.Boundary(), [0, 1, 2]),
        (dms.Boundary(periodic=True), [0, 2, 2]),
        (dms.Boundary(dirichlet=lambda x: x[0] < 0.01), [0.5, 1.5, 2.5]),
    ],
)
def test_boundaries_and_a_fine_density(builder, boundary, waves):
    a, density = (dms.TwoScale(layers(1, high), 1e-4) for high in (10, 3))
    space = builder(box("interval", 100), a, density=density, boundary=boundary)
    expected = 10 / 11 * (np.pi * np.array(waves)) ** 2
    assert dms.eigenmodes(space, 3)[0] == pytest.approx(expected, rel=1e-3, abs=1e-8)


@each
def test_absorbing_ends_have_the_effective_impedance(builder):
    a, density = (dms.TwoScale(layers(1, high), 1e-4) for high in (10, 3))
    space = builder(
        box("interval", 200), a, density=density, boundary=dms.Boundary(absorbing=everywhere)
    )
    assert dense(space.damping).sum() == pytest.approx(2 * np.sqrt(40 / 11), rel=1e-6)
    result = dms.solve_wave(
        space, t_end=1.0, dt=0.002, u0=lambda x: np.exp(-100 * (x[0] - 0.5) ** 2)
    )
    assert result.energy[-1] < 1e-4 * result.energy[0]


@pytest.mark.parametrize("builder", SHORT)
def test_the_impedance_follows_the_normal(builder):
    a, boundary = dms.TwoScale(layers(1, 10), 1e-4), dms.Boundary(absorbing=everywhere)
    space = builder(box("quadrilateral", 4, size=np.array([1, 2])), a, boundary=boundary)
    assert dense(space.damping).sum() == pytest.approx(4 * np.sqrt(20 / 11) + 2 * np.sqrt(5.5))


@each
def test_point_sources_receivers_and_shots(builder):
    """The step that a source leaves behind is its integral over twice the impedance."""
    space = builder(box("interval", 400), dms.TwoScale(layers(0.55, 5.5), 1e-5))

    def signal(t):
        return np.sin(10 * np.pi * t) ** 2 * (t < 0.1)

    sources, run = (
        [dms.PointSource([x], signal) for x in (0.5, 0.4987)],
        {"t_end": 0.3, "dt": 0.001},
    )
    traces = dms.solve_shots(space, sources, receivers=[0.55, 0.5], **run)
    assert traces[:, -1] == pytest.approx(np.full((2, 2), 0.025), rel=5e-3)
    alone = dms.solve_wave(space, source=sources[1], receivers=[0.55, 0.5], **run)
    assert distance(alone.traces, traces[1]) < 1e-10


@each
def test_leapfrog_is_stable_up_to_stable_dt(builder):
    space = builder(box("interval", 30), graded())
    assert dms.stable_dt(space) == pytest.approx(2 / np.sqrt(spectrum(space)[-1]), rel=1e-6)
    energy = dms.solve_wave(space, t_end=1.0, dt=0.01, u0=lambda x: np.sin(TAU * x[0])).energy
    assert np.ptp(energy) < 1e-11 * energy[0]


@each
@pytest.mark.parametrize(("length", "unit", "density"), [(1e-6, 1e10, 8e3), (1e4, 1e-15, 1e-3)])
def test_any_units(builder, length, unit, density):
    scaled = builder(box("interval", 10, size=length), graded(length, unit), density=density)
    plain = builder(box("interval", 10), graded())
    assert distance(spectrum(scaled) * density * length**2 / unit, spectrum(plain)) < 1e-9


@pytest.mark.parametrize("builder", SHORT)
def test_epsilon_does_not_matter(builder):
    wide, narrow = (spectrum(builder(box("interval", 10), graded(epsilon=e))) for e in (1e-2, 1e-8))
    assert distance(narrow, wide) < 1e-12


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("builder", "cell", "n"),
    [(builder, "interval", n) for builder in SHORT + LONG for n in (2, 9)]
    + [(builder, "quadrilateral", 4) for builder in (*SHORT, LONG[0])],
)
def test_the_ranks_do_not_matter(builder, cell, n):
    """Two cells leave a rank empty."""
    a = graded() if cell == "interval" else dms.TwoScale(lambda x, y: smooth(x, y) + x[0], 0.01)
    results = []
    for comm in (WORLD, SELF):
        space = builder(
            box(cell, n, comm), a, density=lambda x: 1 + x[0], boundary=dms.Boundary(periodic=True)
        )
        u = dms.solve_wave(space, t_end=0.2, dt=0.05, source=lambda x: x[0] * (1 + x[1])).u
        results.append(nodal(u)[1])
    assert distance(*results) < 1e-10


@pytest.mark.ranks
@each
@pytest.mark.parametrize("n", [2, 7])
def test_a_stored_space_solves_no_micro_problem(builder, n, folder, monkeypatch):
    mesh, a, boundary, path = box("interval", n), graded(), dms.Boundary(), folder / "space.h5"
    space = builder(mesh, a, density=2.0, boundary=boundary)
    dms.save_space(path, space)
    monkeypatch.setattr(type(space._method), "micro_solver", None)
    again = dms.load_space(path, mesh, a, density=2.0, boundary=boundary)
    assert np.array_equal(spectrum(again), spectrum(space))

    dented = dms.TwoScale(
        lambda x, y: a.function(x, y) + ufl.conditional(abs(y[0] - 0.3) < 0.02, 1e-4, 0), 0.01
    )
    for other, density in ((dented, 2.0), (a, 2.001), (graded(epsilon=0.02), 2.0)):
        with pytest.raises(ValueError, match="another medium"):
            dms.load_space(path, mesh, other, density=density, boundary=boundary)


@pytest.mark.ranks
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_stored_sampling_points_do_not_depend_on_the_partition(cell, folder):
    a = dms.TwoScale(lambda x, y: smooth(x, y) + x[0] + 2 * x[1], 0.01)
    space = dms.fe_hmm_space(box(cell, 4), a, degree=2, micro_cells=4)
    dms.save_space(folder / "space.h5", space)
    alone = dms.load_space(folder / "space.h5", box(cell, 4, SELF), a)
    assert distance(spectrum(alone), spectrum(space)) < 1e-13


@each
@pytest.mark.parametrize("projection", ["l2", "ritz"])
def test_projections_keep_members_of_the_space(builder, projection):
    space = builder(box("interval", 9), graded())
    u = space.basis_function(3)
    assert dms.error_norm(space.prolong(space.project(u, projection=projection)), u) < 1e-13


@pytest.mark.serial
@each
def test_a_dropped_space_needs_no_garbage_collector(builder):
    builder(box("interval", 4), graded())
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        builder(box("interval", 4), graded())
        gc.collect()
        cyclic = {type(item).__module__.split(".")[0] for item in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not cyclic & {"petsc4py", "dolfinx_multiscale"}
