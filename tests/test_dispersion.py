"""The dispersive tensors, against closed forms and Bloch eigenvalues."""

import numpy as np
import pytest
import ufl
from bloch import lowest_branch
from helpers import box, distance
from hypothesis import given
from hypothesis import strategies as st
from two_scale import SINE_B0, TAU, by_node, shown, sine, smooth

import dolfinx_multiscale as dms


def along(effective, *directions):
    k = np.array(directions) / np.linalg.norm(directions, axis=1, keepdims=True)
    return np.einsum("ijkl,ni,nj,nk,nl->n", effective.dispersion_tensor, k, k, k, k)


def assert_well_posed(effective):
    b0, a2, d = effective.b0, effective.a2, len(effective.a0)
    assert np.array_equal(b0, b0.T) and np.linalg.eigvalsh(b0)[0] >= -1e-14
    assert np.allclose(a2, a2.transpose(3, 2, 1, 0), rtol=0, atol=1e-15)
    assert np.linalg.eigvalsh(a2.reshape(d * d, -1))[0] >= -1e-14


@pytest.mark.parametrize(
    ("mean", "a0", "b0"), [(np.sqrt(2), 1.0, 0.0090963265), (1.1, np.sqrt(0.21), SINE_B0)]
)
def test_sines_in_1d(mean, a0, b0):
    """b0 is the variance of the corrector, which has a closed form."""
    effective = dms.homogenize(
        box("interval", 64), lambda x: mean + np.sin(TAU * x[0]), degree=3, dispersion=True
    )
    assert shown("error", distance([effective.a0[0, 0] / a0, effective.b0[0, 0] / b0], 1)) < 1e-6
    assert not effective.a2.any()
    k = np.array([0.0, 3.0])
    assert effective.frequency(k, 0.1) == pytest.approx(k * np.sqrt(a0 / (1 + 0.01 * b0 * k**2)))


@pytest.mark.ranks
@pytest.mark.parametrize(("size", "unit"), [(1, 1), (1e-6, 1e10)])
def test_laminate(size, unit):
    """Quezada de Luna and Ketcheson's closed form."""
    cell = box("quadrilateral", 4, size=size)
    effective = dms.homogenize(
        cell, dms.raster(cell, [[unit], [10 * unit]]), degree=2, dispersion=True
    )
    c = effective.dispersion_tensor / (unit * size**2)
    entries = [c[0, 0, 0, 0], c[1, 1, 1, 1], 6 * c[0, 0, 1, 1]]
    ratios = np.divide(entries, [-0.23203125, -0.02535687453, 0.1534090909])
    assert shown("error", distance(ratios, 1)) < 1e-8
    assert_well_posed(effective)


@pytest.mark.parametrize(
    ("a", "directions", "values"),
    [
        # From Bloch eigenvalues.
        (
            lambda x: 1 - 0.5 * np.cos(TAU * x[1]),
            [(1, 0), (1, 1), (0, 1)],
            [-3.39361617e-3, -1.6117e-5, -3.20838536e-3],
        ),
        (
            lambda x: smooth(None, x, np),
            [(1, 0), (1, 1), (-1, 1)],
            [-2.01638e-4, -4.402593e-3, -4.579362e-3],
        ),
    ],
)
def test_smooth_media_in_2d(a, directions, values):
    effective = dms.homogenize(box("quadrilateral", 24), a, degree=2, dispersion=True)
    assert shown("error", distance(along(effective, *directions), values)) < 1e-4
    assert_well_posed(effective)


def solid(y):
    return 3 + np.sin(TAU * y[0]) * np.cos(TAU * y[2]) + 0.7 * np.cos(TAU * (y[1] + y[2]))


def tilted(y):
    s, c = np.sin(TAU * y[0]), np.cos(TAU * (y[0] + y[1]))
    return np.array([[3 + s, 0.4 + 0.7 * c], [0.4 + 0.7 * c, 2 + s * c]])


def heavy(y):
    return 2 + np.cos(TAU * y[0] + 1)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("cell", "n", "a", "density", "directions", "modes"),
    [
        ("hexahedron", 12, solid, lambda y: 1.0, [(1, 0, 0), (0, 1, 1), (1, -2, 3)], (3, 3, 4)),
        ("quadrilateral", 20, tilted, lambda y: 1.0, [(1, 0), (0, 1), (1, 1), (1, -2)], (7, 7)),
        ("quadrilateral", 20, tilted, heavy, [(1, 0), (0, 1), (1, 1), (1, -2)], (7, 7)),
        ("interval", 64, lambda y: sine(y, y, np), heavy, [(1,)], (24,)),
    ],
)
def test_against_bloch_eigenvalues(cell, n, a, density, directions, modes):
    effective = dms.homogenize(box(cell, n), a, degree=2, dispersion=True, density=density)
    units = np.array(directions) / np.linalg.norm(directions, axis=1, keepdims=True)
    second, fourth = np.array([lowest_branch(a, k, modes, density) for k in units]).T
    assert distance(effective.frequency(units, 0.0) ** 2, second) < 1e-4
    assert (
        shown("error", distance(along(effective, *directions) / effective.density, fourth)) < 1e-3
    )
    assert_well_posed(effective)


@pytest.mark.parametrize(
    ("builder", "settings"),
    [(dms.fe_hmm_space, {"micro_cells": 64, "micro_degree": 2}), (dms.fd_hmm_space, {})],
)
def test_both_hmms_include_a_fine_density_in_1d(builder, settings):
    density = dms.TwoScale(lambda x, y: 2 + ufl.cos(TAU * y[0] + 1), 0.01)
    space = builder(
        box("interval", 4), dms.TwoScale(sine, 0.01), density=density, long_time=True, **settings
    )
    second, fourth = lowest_branch(lambda y: sine(y, y, np), [1.0], (24,), heavy)
    assert shown("error", distance(by_node(space.b0)[1], -fourth / second)) < 1e-3


@pytest.mark.serial
@given(st.integers(0, 10**6))
def test_the_family_of_a_random_medium(seed):
    rng, cell = np.random.default_rng(seed), box("quadrilateral", 4)
    a = dms.raster(cell, 10 ** rng.uniform(-1, 1, (4, 4)))
    effective = dms.homogenize(cell, a, degree=2, dispersion=True)
    assert_well_posed(effective)
    shift = rng.normal(size=2)
    other = effective.with_b0(effective.b0 + np.outer(shift, shift))
    assert_well_posed(other)
    assert distance(other.dispersion_tensor, effective.dispersion_tensor) < 1e-10
    k = 1e-3 * shift / np.linalg.norm(shift)
    assert other.frequency(k) == pytest.approx(effective.frequency(k), rel=1e-11)


def test_ill_posed_members_are_refused():
    effective = dms.EffectiveMedium(2.0, b0=0.1)
    assert effective.with_b0(0.3).a2.item() == pytest.approx(0.4)
    with pytest.raises(ValueError, match="ill-posed"):
        effective.with_b0(0.05)
    with pytest.raises(ValueError, match="b0 must be symmetric and semidefinite"):
        dms.EffectiveMedium(np.eye(2), b0=-np.eye(2))
    with pytest.raises(ValueError, match="dispersion=True"):
        dms.EffectiveMedium(2.0).frequency(1.0)
