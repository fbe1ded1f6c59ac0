"""The FFT solver and both long-time HMMs, against closed forms and exact Bloch waves."""

import numpy as np
import pytest
import scipy.integrate
import ufl
from bloch import exact_wave, pixels
from helpers import box, distance, nodal, rate, spectrum
from two_scale import SINE_A0, SINE_B0, TAU, by_node, shown, sine

import dolfinx_multiscale as dms

PERIODIC = dms.Boundary(periodic=True)
BOUSSINESQ = dms.EffectiveMedium(SINE_A0, b0=SINE_B0)


def relative(values, reference):
    return np.linalg.norm(values - reference) / np.linalg.norm(reference)


def pulse(x):
    return np.exp(-100 * (x[0] - 1) ** 2)


def sine_medium(y):
    return sine(y, y, np)


@pytest.mark.serial
def test_the_exact_wave_has_converged_and_is_the_resolved_one():
    u0 = pulse(pixels((3200,), [2]))
    coarse, fine = (exact_wave(sine_medium, 0.02, [2], u0, 100, [m]) for m in (32, 48))
    assert shown("change", relative(coarse, fine)) < 1e-5
    mesh = box("interval", 2000, size=2.0)
    space = dms.fem_space(mesh, dms.TwoScale(sine, 0.02), degree=3, boundary=PERIODIC, lumped=True)
    u = dms.solve_wave(space, t_end=0.5, dt=5e-5, u0=pulse, stepper=dms.Leapfrog()).u
    exact = dms.grid_function(mesh, exact_wave(sine_medium, 0.02, [2], u0, 0.5, [32]), degree=3)
    assert dms.error_norm(u, exact, relative=True) < 5e-4


@pytest.mark.serial
def test_the_long_run():
    """An independent spectral code gave 0.633, 0.056 and, for this stencil, 0.054."""
    a, u0, fine = (
        dms.TwoScale(sine, 0.02),
        pulse(pixels((3200,), [2])),
        box("interval", 3200, size=2.0),
    )
    exact = exact_wave(sine_medium, 0.02, [2], u0, 100, [32])
    reference = dms.grid_function(fine, exact, degree=2)

    def error(space):
        u = dms.solve_wave(space, t_end=100, dt=0.001, u0=pulse, stepper=dms.Leapfrog()).u
        return shown("error", dms.error_norm(u, reference, relative=True))

    mesh, settings = (
        box("interval", 80, size=2.0),
        {"degree": 3, "micro_degree": 2, "micro_cells": 64},
    )
    assert error(dms.fe_hmm_space(mesh, a, boundary=PERIODIC, **settings)) == pytest.approx(
        0.633, abs=0.01
    )
    assert error(dms.fe_hmm_space(mesh, a, boundary=PERIODIC, long_time=True, **settings)) < 0.07
    assert (
        error(
            dms.fd_hmm_space(box("interval", 200, size=2.0), a, boundary=PERIODIC, long_time=True)
        )
        < 0.07
    )
    effective = dms.homogenize(box("interval", 64), a, degree=3, dispersion=True)
    for epsilon, expected in ((0.02, 0.056), (0.0, 0.633)):
        u = dms.solve_dispersive(effective, epsilon, [2], u0, [100])[0]
        assert shown("error", relative(u, exact)) == pytest.approx(expected, abs=1e-3)


@pytest.mark.serial
def test_only_the_dispersive_error_falls_with_epsilon():
    epsilons, errors = np.array([0.02, 0.01, 0.005]), []
    for epsilon in epsilons:
        u0, t = np.exp(-30 * (pixels((round(64 / epsilon),), [2])[0] - 1) ** 2), 0.2 / epsilon**2
        # Random times of one passage, as the error moves with the pulses and rings fast.
        times = t + np.random.default_rng(0).random(50) / np.sqrt(SINE_A0)
        exact = np.array([exact_wave(sine_medium, epsilon, [2], u0, s, [32]) for s in times])
        errors.append(
            [
                relative(dms.solve_dispersive(BOUSSINESQ, e, 2, u0, times), exact)
                for e in (epsilon, 0)
            ]
        )
    assert shown("rate", rate(epsilons, shown("errors", errors))) == pytest.approx([1, 0], abs=0.15)


@pytest.mark.serial
def test_layers_in_2d():
    def a(y):
        return 1 - 0.5 * np.cos(TAU * y[1])

    x = pixels((640, 48), [4, 4])
    u0 = np.exp(-10 * ((x - 2) ** 2).sum(axis=0))
    exact = exact_wave(a, 0.1, [4, 4], u0, 250, [0, 7])
    effective = dms.homogenize(box("quadrilateral", [2, 24]), a, degree=3, dispersion=True)
    errors = [
        relative(dms.solve_dispersive(effective, e, [4, 4], u0, 250), exact) for e in (0.1, 0)
    ]
    assert shown("errors", errors)[0] < 0.05 and errors[1] > 0.4


@pytest.mark.parametrize("wide", [False, True])
def test_beta_of_fd_hmm(wide):
    a = (lambda x: sine_medium(x / 0.02)) if wide else dms.TwoScale(sine, 0.02)
    space = dms.fd_hmm_space(box("interval", 2), a, long_time=True, epsilon=0.02)
    beta = by_node(space.a0)[1] * by_node(space.b0)[1]
    assert shown("error", distance(beta, 0.0107828031)) < 1e-3


@pytest.mark.ranks
def test_the_long_time_stencil_and_its_limit():
    a, limit = dms.TwoScale(sine, 0.1), np.sqrt(24 / 7 * SINE_B0) * 0.1
    n = int(1 / limit)
    space = dms.fd_hmm_space(box("interval", n), a, long_time=True, boundary=PERIODIC)
    a0, b0, half = (
        by_node(space.a0)[1][0].item(),
        by_node(space.b0)[1][0].item(),
        np.pi * np.arange(n) / n,
    )
    first = n * (27 * np.sin(half) - np.sin(3 * half)) / 12
    symbol = first * a0 * (first - 0.01 * b0 * (2 * n * np.sin(half)) ** 3)
    assert distance(spectrum(space), np.sort(symbol)) < 1e-10 and symbol.min() >= 0
    with pytest.raises(ValueError, match=rf"ill-posed.*limit 0.0284.*at most {n} cells"):
        dms.fd_hmm_space(box("interval", n + 1), a, long_time=True, boundary=PERIODIC)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_fe_hmm_l_has_the_boussinesq_frequencies(degree):
    mesh, a = box("interval", 240 // degree**2), dms.TwoScale(sine, 0.25)
    space = dms.fe_hmm_space(mesh, a, degree=degree, micro_degree=2, long_time=True)
    expected = BOUSSINESQ.frequency(np.pi * np.arange(1, 4), 0.25) ** 2
    assert spectrum(space)[:3] == pytest.approx(expected, rel=2e-4)
    # Initial values enter by the plain L2 product, which leaves them undamped.
    u = space.prolong(space.project(lambda x: np.sin(3 * np.pi * x[0])))
    assert dms.error_norm(u, lambda x: np.sin(3 * np.pi * x[0])) < 1e-4


@pytest.mark.serial
def test_long_time_hmms_in_a_graded_medium():
    # The corrector of a cosine vanishes at both ends, so they add no error of first order.
    a = dms.TwoScale(lambda x, y: 1.1 + ufl.cos(TAU * y[0]) + 0.3 * x[0], 0.01)
    resolved = dms.fem_space(box("interval", 1600), a, degree=3)
    exact = dms.eigenmodes(resolved, 16)[0][8:]

    def error(builder, n, **settings):
        values = spectrum(builder(box("interval", n), a, **settings))[8:16]
        return shown("error", distance(values / exact, 1))

    settings = {"degree": 3, "micro_degree": 2, "micro_cells": 64}
    assert error(dms.fe_hmm_space, 60, **settings) > 1e-3
    assert error(dms.fe_hmm_space, 60, long_time=True, **settings) < 1e-4
    assert error(dms.fd_hmm_space, 200, long_time=True) < 1e-4


def some_medium(d):
    root = np.random.default_rng(d).normal(size=(2, d, d))
    a0, b0 = root @ root.transpose(0, 2, 1) + np.eye(d)
    return dms.EffectiveMedium(a0, b0=b0, a2=np.multiply.outer(b0, b0), density=2.5)


@pytest.mark.serial
@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_plane_wave_with_velocity_and_steady_source(d):
    medium, lengths, times = some_medium(d), [2.0, 3.0, 0.5][:d], np.array([7.3, 0.0, 1e3])
    k = TAU * np.array([2, -1, 1])[:d] / lengths
    phase = np.tensordot(k, pixels((5, 6, 9)[-d:], lengths), 1)
    inertia = 2.5 * (1 + 0.01 * k @ medium.b0 @ k)
    stiffness = k @ medium.a0 @ k + 0.01 * (k @ medium.b0 @ k) ** 2
    omega, t = np.sqrt(stiffness / inertia), times.reshape(-1, *[1] * d)
    u = dms.solve_dispersive(
        medium,
        0.1,
        lengths,
        np.cos(phase),
        times,
        v0=omega * np.sin(phase) + 1e-3,
        source=np.sin(phase) + 5e-6,
    )
    forced = np.sin(phase) * (1 - np.cos(omega * t)) / stiffness + 1e-6 * t**2
    assert distance(u, np.cos(phase - omega * t) + 1e-3 * t + forced) < 1e-10


@pytest.mark.serial
@pytest.mark.parametrize("signal", [dms.ricker(4.0), lambda t: float(t < 0.3137), np.cos])
def test_signals_against_adaptive_quadrature(signal):
    medium, x, times = some_medium(1), pixels((16,), [TAU])[0], [5.0, 0.4]
    omega, inertia = medium.frequency(3.0, 0.1), 2.5 * (1 + 0.09 * medium.b0.item())

    def answer(response, t):
        breaks = {"points": [0.3137, 0.375], "limit": 200, "epsabs": 1e-13}
        return scipy.integrate.quad(lambda s: response(t - s) * signal(s), 0, t, **breaks)[0]

    expected = [
        answer(lambda s: s / 2.5, t)
        + np.cos(3 * x) * answer(lambda s: np.sin(omega * s) / omega / inertia, t)
        for t in times
    ]
    for source in (
        dms.Source(1 + np.cos(3 * x), signal),
        [dms.Source(1.0, signal), dms.Source(lambda x: np.cos(3 * x[0]), signal)],
        lambda x, t: (1 + np.cos(3 * x[0])) * signal(t),
    ):
        u = dms.solve_dispersive(medium, 0.1, TAU, 0 * x, times, source=source)
        assert np.abs(u - expected).max() < 1e-10


@pytest.mark.serial
def test_a_point_source_leaves_its_step():
    source = dms.PointSource([0.4], lambda t: np.sin(10 * np.pi * t) ** 2 * (t < 0.1))
    u = dms.solve_dispersive(dms.EffectiveMedium(1.0), 0, 1.0, np.zeros(500), 0.3, source=source)
    assert u[120:280] == pytest.approx(0.025, rel=1e-4)
    assert u[:200] == pytest.approx(u[399:199:-1], abs=1e-12)


@pytest.mark.ranks
def test_results_go_on_a_mesh():
    def wave(x):
        return np.sin(np.pi * x[0]) * np.cos(TAU * x[1] + 1)

    values = wave(pixels((24, 32), [2, 1]))
    whole = dms.grid_function(box("triangle", 5, size=np.array([2, 1])), values, degree=2)
    part = dms.grid_function(box("triangle", 3, origin=1.5), values, bounds=[[0, 0], [2, 1]])
    for x, found in map(nodal, (whole, part)):
        assert distance(found, wave(x.T)) < 1e-7


@pytest.mark.serial
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"effective": dms.EffectiveMedium(1.0)}, "dispersion=True"),
        ({"effective": 1.0}, "result of homogenize"),
        ({"epsilon": -1}, "epsilon must be 0 or more"),
        ({"lengths": [1, 1]}, "lengths must be 1 positive"),
        ({"u0": np.ones((2, 2))}, "u0 must have 1 axes"),
        ({"u0": [1, np.nan]}, r"u0 must be finite.*\[1\]"),
        ({"times": [1, -1]}, "times must be"),
        ({"v0": np.ones(3)}, "v0 must have u0's shape"),
        ({"source": dms.PointSource([3.0])}, "outside the box"),
        ({"source": dms.Source(1.0, lambda t: np.nan)}, "signal.*must be finite"),
    ],
)
def test_bad_arguments(arguments, message):
    good = {"effective": BOUSSINESQ, "epsilon": 0.1, "lengths": 1, "u0": np.ones(4), "times": [1]}
    with pytest.raises((ValueError, TypeError), match=message):
        dms.solve_dispersive(**good | arguments)
