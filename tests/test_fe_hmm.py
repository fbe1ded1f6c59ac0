"""FE-HMM: its rates, its modelling error, and its micro solver against plain DOLFINx."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import ufl
from dolfinx import fem
from helpers import DIMENSION, SELF, WORLD, box, dense, distance, nodal, rate, rough, spectrum
from two_scale import MESHES, SINE_A0, SMOOTH_A0, TAU, by_node, layers, read, shown, sine, smooth

import dolfinx_multiscale as dms


@pytest.mark.serial
@pytest.mark.parametrize(
    ("cell", "degree"),
    [(cell, degree) for cell in ("interval", "triangle", "quadrilateral") for degree in (1, 2, 3)]
    + [("tetrahedron", 2), ("hexahedron", 1)],
)
def test_macro_rates_of_a_wave(cell, degree):
    """u = t^2 w, which the stepper follows exactly, in layers that two micro cells resolve."""
    d, errors = DIMENSION[cell], []
    a = dms.TwoScale(lambda x, y: ufl.exp(x[0] * x[d - 1]) * layers(1, 10)(x, y), 1e-3)
    density = dms.TwoScale(lambda x, y: ufl.exp(x[0]) * layers(1, 3)(x, y), 1e-3)
    sizes = np.array([6, 12] if d == 3 else [8, 16])
    for n in sizes:
        mesh = box(cell, n)
        x = ufl.SpatialCoordinate(mesh)
        w = np.prod([ufl.sin(np.pi * x[k]) for k in range(d)])
        a0 = ufl.exp(x[0] * x[d - 1]) * ufl.as_matrix(np.diag([20 / 11, 5.5, 5.5][:d]).tolist())
        source = [4 * ufl.exp(x[0]) * w, dms.Source(-ufl.div(a0 * ufl.grad(w)), np.square)]
        space = dms.fe_hmm_space(mesh, a, degree=degree, micro_cells=2, density=density)
        u = dms.solve_wave(space, t_end=1.0, dt=0.05, source=source, stepper=dms.Newmark()).u
        errors.append([dms.error_norm(u, w, norm) for norm in ("l2", "h1")])
    assert shown("rate", rate(1 / sizes, shown("errors", errors))) == pytest.approx(
        [degree + 1, degree], abs=0.15
    )


@pytest.mark.serial
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_cubic_elements_in_3d_are_plain_ones_in_a_constant_medium(cell):
    mesh, a = box(cell, 2), np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])
    space = dms.fe_hmm_space(mesh, a, degree=3, micro_cells=2)
    assert (
        distance(dense(space.stiffness), dense(dms.fem_space(mesh, a, degree=3).stiffness)) < 1e-12
    )


@pytest.mark.serial
@pytest.mark.parametrize("micro_degree", [1, 2])
def test_micro_rates_of_a_wave(micro_degree):
    mesh, a, cells = box("triangle", 8), dms.TwoScale(smooth, 1e-3), np.array([12, 24, 48])
    spaces = [dms.fe_hmm_space(mesh, a, micro_cells=n, micro_degree=micro_degree) for n in cells]
    errors = dms.wave_error(spaces, dms.fem_space(mesh, SMOOTH_A0), t_end=1, dt=0.05, source=1.0)
    assert shown("rate", rate(1 / cells, shown("errors", errors))) == pytest.approx(
        2 * micro_degree, abs=0.1
    )


@pytest.mark.serial
def test_modelling_errors():
    mesh, a, periods = box("triangle", 2), dms.TwoScale(smooth, 1e-3), np.array([2, 4, 8])

    def tensor(n, coupling):
        space = dms.fe_hmm_space(
            mesh, a, delta=n * 1e-3, micro_cells=8 * n, micro_degree=2, coupling=coupling
        )
        return by_node(space.a0)[1][0]

    changes = [distance(tensor(n, "periodic"), tensor(1, "periodic")) for n in periods]
    assert shown("periodic", max(changes)) < 1e-12
    errors = [distance(tensor(n, "dirichlet"), SMOOTH_A0) for n in periods]
    assert shown("rate", rate(1 / periods, shown("errors", errors))) == pytest.approx(1, abs=0.1)


@pytest.mark.serial
def test_first_order_in_epsilon_against_resolved_waves():
    """In L2 the macro wave is close; in H1 only the rebuilt one, and only from prepared data."""
    periods, errors = np.array([16, 32, 64]), []

    def u0(x):
        return np.sin(np.pi * x[0]) ** 4

    for n in periods:
        a = dms.TwoScale(lambda x, y: (1 + x[0]) * sine(x, y), 1 / n)
        fine, run = box("interval", 32 * n), {"t_end": 0.25, "dt": 0.002}
        resolved = dms.fem_space(fine, a, degree=2)
        space = dms.fe_hmm_space(box("interval", 32), a, degree=3, micro_degree=2)
        u = dms.solve_wave(space, u0=u0, **run).u
        exact = dms.solve_wave(resolved, u0=dms.well_prepared(resolved, space.a0, u0), **run).u
        rebuilt = space.reconstruct(u, fine, degree=2)
        plain = dms.wave_error(space, resolved, u0=u0, every=5, **run)
        errors.append([plain, *(dms.error_norm(w, exact, "h1") for w in (rebuilt, u))])
    assert shown("rate", rate(1 / periods, shown("errors", errors))) == pytest.approx(
        [1, 1, 0], abs=0.15
    )


def tilted(y, lib):
    s, c = lib.sin(TAU * y[0]), lib.cos(TAU * (y[0] + y[1]))
    return [[3 + s, 0.7 * c], [0.7 * c, 2 + s * c]]


@pytest.mark.parametrize(
    ("cell", "degree", "medium"),
    [("quadrilateral", 1, tilted), ("quadrilateral", 2, tilted), ("hexahedron", 1, None)],
)
def test_micro_solver_is_plain_dolfinx(cell, degree, medium):
    def solid(y, lib):
        return 2 + lib.sin(TAU * y[0]) * lib.cos(TAU * (y[1] - y[2]))

    a = dms.TwoScale(lambda x, y: (medium or solid)(y, ufl), 1e-8)
    space = dms.fe_hmm_space(box(cell, 2), a, micro_cells=5, micro_degree=degree, long_time=True)
    effective = dms.homogenize(box(cell, 5), a, degree=degree)
    assert distance(by_node(space.a0)[1], effective.a0) < 1e-12
    variances = [dms.error_norm(chi, 0.0) ** 2 for chi in effective.correctors]
    assert distance(np.diag(by_node(space.b0)[1][0]), variances) < 1e-11


@pytest.mark.parametrize("form", ["callable", "ufl", "raster", "product"])
def test_ordinary_coefficients(form):
    """Layers of 1 and 10 with the period 1/8, whose interfaces the micro cells fit."""
    mesh, fine = box("quadrilateral", 4), box("triangle", [16, 1])
    pixels = dms.raster(fine, [[1, 10] * 8])
    a = {
        "callable": lambda x: np.where(x[0] * 8 % 1 < 0.5, 1, 10),
        "ufl": ufl.conditional(ufl.sin(8 * TAU * ufl.SpatialCoordinate(mesh)[0]) > 0, 1, 10),
        "raster": pixels,
        "product": ufl.sqrt(pixels) ** 2 * ufl.Identity(2),
    }[form]
    space = dms.fe_hmm_space(mesh, a, delta=0.25, micro_cells=64, density=pixels)
    # Gauss points do not fit the interfaces, which the micro cells then miss by a part of 1/32.
    assert distance(by_node(space.a0)[1], np.diag([20 / 11, 5.5])) < 0.02
    assert distance(by_node(space.density)[1], 5.5) < 1e-12
    same = dms.fe_hmm_space(
        box("quadrilateral", 4, SELF),
        lambda x: np.where(x[0] * 8 % 1 < 0.5, 1, 10),
        delta=0.25,
        micro_cells=64,
        density=5.5,
    )
    assert distance(spectrum(space), spectrum(same)) < 1e-11


def test_an_ordinary_density_is_read_in_step_with_the_period():
    def b0(density):
        a, mesh = dms.TwoScale(sine, 0.013), box("interval", 7)
        return by_node(dms.fe_hmm_space(mesh, a, density=density, long_time=True).b0)[1]

    two_scale = dms.TwoScale(lambda x, y: 2 + ufl.cos(TAU * y[0]), 0.013)
    assert distance(b0(lambda x: 2 + np.cos(TAU * x[0] / 0.013)), b0(two_scale)) < 1e-10


def test_every_ufl_operator_is_read_as_ffcx_reads_it():
    mesh = box("triangle", 3)
    f = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (2,))))
    f.interpolate(lambda x: x[:2] ** 2)
    c = fem.Constant(mesh, np.array([[2.0, 0.3], [0.1, 1.0]]))

    def formula(x, y):
        s = ufl.variable(x[0])
        terms = [g(0.9 * x[1]) for g in (ufl.tan, ufl.sinh, ufl.cosh, ufl.tanh, ufl.asin, ufl.acos)]
        terms += [ufl.atan(s), ufl.erf(s), ufl.ln(2 + s), ufl.diff(s**3, s), abs(s - 0.4), 2**s]
        terms += [ufl.max_value(s, 0.5), ufl.min_value(s, 0.3), ufl.sign(s - 0.5) ** 2]
        terms += [ufl.conditional(ufl.Or(s > 0.7, ufl.Not(x[1] >= 0.2)), 1, 2), ufl.dot(f, x)]
        return sum(terms) * ufl.inv(c.T * c) + ufl.outer(f, f) / ufl.det(c)

    space = dms.fe_hmm_space(mesh, dms.TwoScale(formula, 0.1), micro_cells=2)
    expected = fem.Function(space.a0.function_space)
    expected.interpolate(
        fem.Expression(formula(ufl.SpatialCoordinate(mesh), None), np.full((1, 2), 1 / 3))
    )
    assert distance(by_node(space.a0)[1], by_node(expected)[1]) < 1e-12


def test_a_jump_inside_macro_cells_leaves_the_fields_positive():
    jump = dms.TwoScale(lambda x, y: ufl.conditional(x[0] < 0.41, 1, 1e4) * sine(x, y), 1e-3)
    space = dms.fe_hmm_space(box("interval", 4), jump, degree=3, density=jump)
    assert min(by_node(space.a0)[1].min(), by_node(space.density)[1].min(), spectrum(space)[0]) > 0


def test_a_curved_domain_with_tagged_facets():
    data = read(MESHES / "quarter_ring.msh")
    boundary = dms.Boundary(dirichlet=(data.facet_tags, [1, 2]))
    a = dms.TwoScale(lambda x, y: [[sine(x, y), 0], [0, SINE_A0]], 1e-4)
    space = dms.fe_hmm_space(data.mesh, a, degree=2, micro_degree=2, boundary=boundary)
    j, y = scipy.special.j0, scipy.special.y0
    k = scipy.optimize.brentq(lambda k: j(k / 2) * y(k) - j(k) * y(k / 2), 5, 7)
    assert dms.eigenmodes(space, 1)[0][0] == pytest.approx(SINE_A0 * k**2, rel=5e-4)


@pytest.mark.ranks
@pytest.mark.parametrize("ordinary", [False, True])
def test_reconstruction_of_a_plane(ordinary):
    fine, window = box("quadrilateral", [16, 1]), box("triangle", 12, size=0.3, origin=0.35)
    a = dms.raster(fine, [[1, 10] * 8]) if ordinary else dms.TwoScale(layers(1, 10), 0.125)
    space = dms.fe_hmm_space(box("triangle", 4), a, delta=0.125, micro_cells=4, micro_degree=2)
    u = fem.Function(space.function_space)
    u.interpolate(lambda x: 2 * x[0] + x[1])
    x, values = nodal(space.reconstruct(u, window))
    chi = 9 / 11 * (0.25 - np.abs(x[:, 0] * 8 % 1 - 0.5))
    assert distance(values, 2 * x[:, 0] + x[:, 1] + 0.25 * chi) < 1e-12
    with pytest.raises(ValueError, match="window must lie within"):
        space.reconstruct(u, box("triangle", 2, origin=0.5))


@pytest.mark.ranks
def test_reconstruction_on_any_ranks():
    def rebuilt(comm):
        a = dms.TwoScale(lambda x, y: smooth(x, y) + x[0] * x[1], 0.05)
        space = dms.fe_hmm_space(box("triangle", 4, comm), a, micro_cells=8)
        return nodal(
            space.reconstruct(dms.solve_static(space, 1.0), box("triangle", 20, comm, 0.5))
        )[1]

    assert distance(rebuilt(WORLD), rebuilt(SELF)) < 1e-11


@pytest.mark.parametrize("boundary", [None, dms.Boundary(periodic=True)])
def test_well_prepared_data_have_the_effective_acceleration(boundary):
    mesh = box("interval", 64)
    space, plain = (dms.fem_space(mesh, a, boundary=boundary) for a in (rough, 0.7))
    u0 = fem.Function(plain.function_space)
    u0.interpolate(lambda x: np.sin(np.pi * x[0]) ** 2)
    g = dms.well_prepared(space, dms.EffectiveMedium(0.7), u0)
    forces = [s.prolong(s.stiffness * s.project(w)) for s, w in ((space, g), (plain, u0))]
    assert distance(nodal(forces[0])[1], nodal(forces[1])[1]) < 1e-9
    if boundary:
        assert nodal(g)[1][:-1].mean() == pytest.approx(0.5)


def test_doubtful_sampling_domains_draw_warnings():
    mesh, a = box("interval", 4), dms.TwoScale(sine, 0.01)
    with pytest.warns(UserWarning, match="delta is 1.5 times epsilon"):
        dms.fe_hmm_space(mesh, a, delta=0.015)
    with pytest.warns(UserWarning, match="only 2 nodes for each of its 16 periods"):
        dms.fe_hmm_space(mesh, a, delta=0.16)


@pytest.mark.filterwarnings("error")
def test_sound_sampling_domains_draw_none():
    mesh, a = box("interval", 4), dms.TwoScale(sine, 0.01)
    dms.fe_hmm_space(mesh, a, delta=0.03)
    dms.fe_hmm_space(mesh, a, delta=0.015, coupling="dirichlet")


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"degree": 4}, "degree must be from 1 to 3"),
        ({"micro_degree": 3}, "micro_degree must be from 1 to 2"),
        ({"micro_cells": 1}, "micro_cells"),
        ({"micro_cells": 100_000}, "GB of memory.*max_memory"),
        ({"coupling": "neumann"}, "'periodic' or 'dirichlet'"),
        ({"delta": -1.0}, "delta must be positive"),
        ({"long_time": "yes"}, "True or False"),
        ({"a": rough}, "Give delta="),
        ({"a": "steel"}, "a must be a TwoScale"),
        ({"a": np.ones((3, 3))}, "2 by 2 matrix"),
        ({"a": dms.TwoScale(lambda x, y: y[2], 0.1)}, "does not fit a mesh in 2D"),
        ({"a": dms.TwoScale(lambda x, y: 1.5 - x[0] - y[1], 0.1)}, r"positive.*x = \(.*y = \("),
        ({"a": dms.TwoScale(lambda x, y: [[1, y[0]], [0, 1]], 0.1)}, "symmetric"),
        ({"a": dms.TwoScale(lambda x, y: [[1, 2], [2, 1]], 0.1)}, "positive definite"),
        ({"density": dms.TwoScale(sine, 0.03)}, "one epsilon"),
        ({"density": lambda x: np.where(x[0] > 0.9, np.nan, 1)}, "density must be positive"),
        ({"density": dms.TwoScale(sine, 0.1), "long_time": True}, "only in 1D"),
        ({"density": lambda x: sine(x, 10 * x, np), "long_time": True}, "only in 1D"),
        ({"boundary": "free"}, "a Boundary"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dms.fe_hmm_space(box("triangle", 4), **{"a": dms.TwoScale(smooth, 0.1)} | arguments)


def test_a_stored_medium_must_cover_the_sampling_domains():
    mesh = box("triangle", 4)
    with pytest.raises(ValueError, match="mesh of the whole domain"):
        dms.fe_hmm_space(mesh, dms.raster(box("triangle", 4, size=0.5), [[1.0]]), delta=0.1)
    with pytest.raises(ValueError, match="only 1 wide"):
        dms.fe_hmm_space(mesh, dms.raster(mesh, [[1.0]]), delta=2.0)
