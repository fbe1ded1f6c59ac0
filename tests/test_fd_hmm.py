"""FD-HMM: the fluxes of its micro waves, its stencil and its rate."""

import numpy as np
import pytest
import ufl
from helpers import SELF, box, dense, distance, nodal, rate
from scipy.integrate import quad
from two_scale import SINE_A0, SMOOTH_A0, TAU, by_node, layers, shown, sine, smooth

import dolfinx_multiscale as dms
from dolfinx_multiscale.hmm.micro_waves import averaging_kernel


@pytest.mark.parametrize(("p", "q"), [(5, 6), (9, 9)])
def test_kernel_moments(p, q):
    moments = [
        quad(lambda s, r=r: s**r * averaging_kernel(s, p, q), -1, 1)[0] for r in range(p + 1)
    ]
    assert moments == pytest.approx(np.eye(p + 1)[0], abs=1e-11)


@pytest.mark.parametrize(
    ("cell", "medium", "a0", "bound"),
    [
        ("interval", sine, [[SINE_A0]], 1e-6),
        ("interval", layers(1, 1000), [[2000 / 1001]], 1e-6),
        ("quadrilateral", smooth, SMOOTH_A0, 1e-4),
        ("hexahedron", layers(1, 10, axis=2), np.diag([5.5, 5.5, 20 / 11]), 1e-6),
    ],
)
def test_effective_tensors(cell, medium, a0, bound):
    space = dms.fd_hmm_space(box(cell, 2), dms.TwoScale(medium, 1e-8))
    assert shown("error", distance(by_node(space.a0)[1], a0)) < bound


@pytest.mark.serial
def test_full_tensors_in_3d():
    def medium(x, y):
        s, c = ufl.sin(TAU * (y[0] + y[2])), ufl.cos(TAU * y[1])
        return [[3 + s, 0.7 * c, 0.3], [0.7 * c, 2 + s * c, 0.5 * s], [0.3, 0.5 * s, 2 + c]]

    mesh, a = box("hexahedron", 2), dms.TwoScale(medium, 0.01)
    elliptic = dms.fe_hmm_space(mesh, a, micro_cells=8, micro_degree=2)
    a0 = by_node(dms.fd_hmm_space(mesh, a).a0)[1]
    assert shown("error", distance(a0, by_node(elliptic.a0)[1][0])) < 1e-3


def test_the_flux_comes_from_waves():
    """A wave needs time to settle, which no elliptic problem does."""
    mesh, a = box("interval", 2), dms.TwoScale(sine, 0.01)
    errors = [
        distance(by_node(dms.fd_hmm_space(mesh, a, window=w).a0)[1], SINE_A0) for w in (1, 5, 20)
    ]
    assert shown("errors", errors)[0] > 1e-2 and 1e-4 > errors[1] > 1e-6 and errors[2] < 1e-8


@pytest.mark.parametrize(
    ("cell", "medium", "settings"),
    [("interval", sine, {}), ("quadrilateral", smooth, {"window": 3, "micro_cells": 8})],
)
def test_one_period_is_as_good_as_a_wide_box(cell, medium, settings):
    mesh = box(cell, 2)
    period = dms.fd_hmm_space(mesh, dms.TwoScale(medium, 0.01), **settings)
    wide = dms.fd_hmm_space(mesh, lambda x: medium(x, x / 0.01, np), epsilon=0.01, **settings)
    # With a short window the phase of the medium under the kernel still shows.
    assert distance(by_node(wide.a0)[1], by_node(period.a0)[1]) < (1e-3 if settings else 1e-7)


def test_a_wide_box_sees_a_graded_medium_and_stored_pixels():
    mesh, fine = box("interval", 4), box("interval", 2000)
    graded = dms.fd_hmm_space(mesh, lambda x: (1 + x[0]) * sine(x, 1e3 * x, np), epsilon=1e-3)
    x, a0 = by_node(graded.a0)
    assert distance(a0[:, 0, 0], (1 + x[:, 0]) * SINE_A0) < 1e-5
    stored = dms.fd_hmm_space(mesh, dms.raster(fine, [1, 10] * 1000), epsilon=1e-3)
    assert distance(by_node(stored.a0)[1], 20 / 11) < 1e-6


@pytest.mark.serial
def test_the_stencil_is_the_flux_form():
    n, size, a = 6, np.array([1.0, 2.0]), np.array([[2.0, 0.7], [0.7, 1.0]])
    mesh = box("quadrilateral", n, SELF, size)
    space = dms.fd_hmm_space(mesh, a, boundary=dms.Boundary(periodic=True))
    values = np.random.default_rng(0).normal(size=n * n)
    acceleration = -np.linalg.solve(dense(space.mass), dense(space.stiffness) @ values)
    u, expected = (
        nodal(space.prolong(c))[1].reshape(n + 1, -1)[:n, :n].T for c in (values, acceleration)
    )
    h, divergence = size / n, 0
    for k, m in ((0, 1), (1, 0)):
        pair = u + np.roll(u, -1, k)
        across = (np.roll(pair, -1, m) - np.roll(pair, 1, m)) / (4 * h[m])
        flux = a[k, k] * (np.roll(u, -1, k) - u) / h[k] + a[k, m] * across
        divergence += (flux - np.roll(flux, 1, k)) / h[k]
    assert distance(divergence, expected) < 1e-11


@pytest.mark.serial
def test_second_order_with_off_diagonal_terms():
    def medium(x, y):
        c = 0.5 + 0.4 * x[0] * x[1]
        return layers(1, 10)(x, y) * ufl.as_matrix([[1 + x[1], c], [c, 2]])

    sizes, errors = np.array([8, 16, 32]), []
    for n in sizes:
        mesh = box("quadrilateral", n)
        x = ufl.SpatialCoordinate(mesh)
        # The laminate formula, for the harmonic mean 20/11 and the mean 5.5 of the factor.
        p, c = 1 + x[1], 0.5 + 0.4 * x[0] * x[1]
        along = 5.5 * (2 - c**2 / p) + 20 / 11 * c**2 / p
        a0 = ufl.as_matrix([[20 / 11 * p, 20 / 11 * c], [20 / 11 * c, along]])
        w = ufl.sin(np.pi * x[0]) * ufl.sin(TAU * x[1])
        source = [2 * w, dms.Source(-ufl.div(a0 * ufl.grad(w)), np.square)]
        space = dms.fd_hmm_space(mesh, dms.TwoScale(medium, 1e-3), micro_cells=4)
        dt = 0.9 * dms.stable_dt(space)
        u = dms.solve_wave(space, t_end=1.0, dt=dt, source=source, stepper=dms.Leapfrog()).u
        points, values = nodal(u)
        errors.append(distance(values, np.sin(np.pi * points[:, 0]) * np.sin(TAU * points[:, 1])))
    assert shown("rate", rate(1 / sizes, shown("errors", errors))) == pytest.approx(2, abs=0.1)


@pytest.mark.ranks
def test_meshes_that_are_not_uniform_are_refused():
    graded, sheared = box("interval", 8), box("quadrilateral", 4)
    graded.geometry.x[:, 0] **= 2
    sheared.geometry.x[:, 0] += 0.2 * sheared.geometry.x[:, 1]
    for mesh in (graded, sheared, box("triangle", 4)):
        with pytest.raises(ValueError, match="mesh must be uniform"):
            dms.fd_hmm_space(mesh, dms.TwoScale(sine, 0.01))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"long_time": True}, "long_time=True is for 1D"),
        ({"a": lambda x: 1 + x[0]}, "Give epsilon="),
        ({"epsilon": 0.3}, "the TwoScale has 0.1"),
        ({"window": 0.5}, "window must be 1 period or more"),
        ({"micro_cells": 10**6}, "GB of memory"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        dms.fd_hmm_space(box("quadrilateral", 2), **{"a": dms.TwoScale(smooth, 0.1)} | arguments)
