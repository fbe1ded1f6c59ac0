"""Shots by Chebyshev moments, against the same shots stepped one by one."""

import numpy as np
import pytest
from helpers import box, distance, rough
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_multiscale as dms
from dolfinx_multiscale.solve import wave
from dolfinx_multiscale.space.algebra import Algebra

STEPPERS = [None, dms.GeneralizedAlpha(0.3), dms.Newmark(0.3, 0.6), dms.Leapfrog()]


def survey(boundary=None, length=1.0, a=1.0, receivers=5, seed=0):
    pair = dms.MeshPair.refine(box("triangle", 4, size=length), 3)
    space = dms.lod_space(pair, lambda x: a * rough(x / length), layers=1, boundary=boundary)
    points = length * np.random.default_rng(seed).uniform(0.1, 0.9, (receivers + 4, 2))
    unit = length / np.sqrt(a)
    wavelet = dms.ricker(2 / unit)
    shots = [
        dms.PointSource(points[0], wavelet),
        [dms.PointSource(points[1], wavelet), dms.PointSource(points[2], lambda t: t < 0.3 * unit)],
        1 / length**2,
        None,
        dms.PointSource(points[3], lambda t: 1e-9 * np.cos(t / unit)),
        dms.PointSource(points[0], lambda t: 0.0),
    ]
    return space, shots, {"t_end": unit, "dt": unit / 1000, "receivers": points[4:]}


def assert_as_stepped(traces, space, shots, run):
    for found, shot in zip(traces, shots, strict=True):
        stepped = dms.solve_wave(space, source=shot, **run).traces
        assert distance(found, stepped) < 1e-10 if stepped.any() else not found.any()


def without_steps(space, shots, run):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(wave, "march", None)
        return dms.solve_shots(space, shots, **run)


@pytest.mark.parametrize("boundary", [None, dms.Boundary()], ids=["held", "free"])
@pytest.mark.parametrize("stepper", STEPPERS)
def test_moments_give_the_traces_of_any_stepper(stepper, boundary):
    space, shots, run = survey(boundary)
    run |= {"stepper": stepper}
    assert_as_stepped(without_steps(space, shots, run), space, shots, run)


@pytest.mark.serial
@given(
    seed=st.integers(0, 99),
    receivers=st.integers(1, 9),
    length=st.sampled_from([1e-6, 1e4]),
    a=st.sampled_from([1e-15, 1e10]),
)
def test_few_or_many_receivers_in_any_units(seed, receivers, length, a):
    space, shots, run = survey(None, length, a, receivers, seed)
    run["dt"] *= 2
    assert_as_stepped(without_steps(space, shots, run), space, shots, run)


def test_a_missed_eigenvalue_leads_back_to_stepping(monkeypatch):
    space, shots, run = survey()
    low = 0.7 * (2 / dms.stable_dt(space)) ** 2
    monkeypatch.setattr(Algebra, "estimate_top", lambda self, tolerance: low)
    assert_as_stepped(dms.solve_shots(space, shots, **run), space, shots, run)


def test_leapfrog_at_its_limit():
    space, shots, run = survey()
    dt = dms.stable_dt(space)
    run |= {"stepper": dms.Leapfrog(), "dt": dt, "t_end": 1000 * dt}
    traces = dms.solve_shots(space, shots[:2] * 2, **run)
    assert distance(traces[0], dms.solve_wave(space, source=shots[0], **run).traces) < 1e-8
