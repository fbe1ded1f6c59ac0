"""The error estimate, against the true error."""

import numpy as np
import pytest
from helpers import box, rough
from spaces import BASES, HMMS

import dolfinx_multiscale as dms

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def within_two(estimates, errors):
    return (np.abs(np.log2(np.divide(estimates, errors))) < 1).all()


@pytest.mark.serial
def test_every_basis_on_a_rough_medium():
    pair = dms.MeshPair.refine(box("triangle", 8), 32)
    a = dms.raster(pair.fine, 10 ** np.random.default_rng(0).uniform(-1, 1, (64, 64)))
    spaces, run = (
        [build(pair, a) for build in BASES.values()],
        {"t_end": 1, "dt": 0.01, "source": 1.0},
    )
    errors = dms.wave_error(spaces, dms.fem_space(pair.fine, a), every=5, **run)
    estimates = [dms.estimate_error(space, every=5, **run) for space in spaces]
    print(dict(zip(BASES, np.round(np.divide(estimates, errors), 2))))
    assert min(errors) < 0.01 and max(errors) > 0.3 and within_two(estimates, errors)


def pulse(x):
    return np.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2) / 0.02)


RUNS = {
    "point": {"source": dms.PointSource((0.4, 0.5), dms.ricker(1.5))},
    "too high": {"source": dms.PointSource((0.4, 0.5), dms.ricker(4))},
    "start": {"u0": pulse, "projection": "ritz"},
    "hidden": {"u0": lambda x: pulse(x) * (1 + 0.3 * np.sin(120 * x[0]))},
    "explicit": {"v0": pulse, "stepper": dms.Leapfrog()},
}


@pytest.mark.ranks
@pytest.mark.parametrize("name", RUNS)
def test_all_kinds_of_run(name):
    mesh = box("quadrilateral", 64)
    boundary = dms.Boundary(absorbing=dms.sides(mesh, "xmin", "ymax"))
    space = dms.spectral_space(mesh, rough, frequency=2.5, tolerance=1e-2, boundary=boundary)
    run = {"t_end": 1, "dt": min(0.02, dms.stable_dt(space))} | RUNS[name]
    fine = dms.fem_space(mesh, rough, boundary=boundary)
    error = dms.wave_error(space, fine, **(run | {"stepper": None}))
    assert within_two(dms.estimate_error(space, receivers=[(0.5, 0.5)], **run), error)


def test_elastic_waves_and_coefficients():
    pair, medium = (
        dms.MeshPair.refine(box("quadrilateral", 6), 8),
        dms.Elasticity(young=rough, poisson=0.3),
    )
    space, fine = dms.lod_space(pair, medium), dms.fem_space(pair.fine, medium)
    start, run = space.project(lambda x: np.outer([0, 1], pulse(x))), {"t_end": 1, "dt": 0.05}
    error = dms.wave_error(space, fine, u0=space.prolong(start), **run)
    assert within_two(dms.estimate_error(space, u0=start, **run), error)


def test_a_tiny_mesh_is_its_own_reference():
    pair, run = dms.MeshPair.refine(box("triangle", 4), 2), {"t_end": 1, "dt": 0.1, "source": 1.0}
    space, fine = dms.msfem_space(pair, rough), dms.fem_space(pair.fine, rough)
    assert dms.estimate_error(space, **run) == pytest.approx(dms.wave_error(space, fine, **run))
    assert dms.estimate_error(fine, **run) == 0


def test_what_cannot_be_estimated_says_why():
    pair, run = dms.MeshPair.refine(box("interval", 8), 4), {"t_end": 1, "dt": 0.1, "source": 1.0}
    for build in HMMS.values():
        with pytest.raises(ValueError, match=r"HMM cannot be estimated.*micro_cells"):
            dms.estimate_error(build(pair, 1.0), **run)
    with pytest.raises(ValueError, match=r"space\.mass.*lumped"):
        dms.estimate_error(dms.fem_space(pair.fine, 1.0, lumped=True), **run)
    space = dms.lod_space(pair, 1.0)
    with pytest.raises(TypeError, match="sorce"):
        dms.estimate_error(space, sorce=1.0, **run)
    space.damping = 0.1 * space.mass
    with pytest.raises(ValueError, match=r"space\.damping.*attenuation="):
        dms.estimate_error(space, **run)
