"""The spectral space and the error estimate on public data sets.

The bounds on errors and unknowns are the project's targets, which a plain NumPy version met.
"""

import warnings

import numpy as np
import pytest
from helpers import box

import dolfinx_multiscale as dms

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::UserWarning")]
FREE = dms.Boundary()


def bump(x0, y0, width, direction=None):
    def profile(x):
        values = np.exp(-((x[0] - x0) ** 2 + (x[1] - y0) ** 2) / width)
        return values if direction is None else np.outer(direction, values)

    return profile


def steel(data, n, value, f, direction=None):
    mesh = box("quadrilateral", n)
    field = dms.raster(
        mesh, np.where(np.load(data("dual_phase_steel.npz"))["bw"][:n, :n], value, 1)
    )
    source = dms.Source(bump(0.4, 0.55, 0.005, direction), dms.ricker(f))
    return mesh, field, {"t_end": 6 / f, "dt": 0.015 / f, "source": source}


def marmousi(data, rows, columns):
    speeds = np.load(data("marmousi.npy"))[:rows, slice(*columns)][::-1]
    mesh = box("quadrilateral", speeds.shape[::-1], size=10.0 * np.array(speeds.shape[::-1]))
    return mesh, dms.raster(mesh, speeds)


def scalar_case(name, data):
    if name == "SPE10":
        mesh = box("quadrilateral", (120, 440), size=np.array([365.76, 670.56]))
        a = dms.raster(mesh, np.loadtxt(data("spe10_layers_85_84.txt")).reshape(2, 220, 60)[0])
        return mesh, a, {"t_end": 40, "dt": 0.25, "source": 1.0}, None
    if name == "Marmousi":
        mesh, c = marmousi(data, 300, (300, 700))
        source = dms.Source(bump(2000, 2700, 2e4), dms.ricker(3))
        return mesh, c**2, {"t_end": 2, "dt": 0.005, "source": source}, FREE
    return *steel(data, 320, *{"stiff": (1e4, 2), "soft": (0.01, 1)}[name]), FREE


@pytest.mark.parametrize(
    ("name", "frequency", "tolerance", "most", "boxes"),
    [
        ("SPE10", 0.013, 1e-3, 2500, (12, 22)),
        ("stiff", 4, 1e-3, 1500, (16, 16)),
        ("soft", 2, 5e-3, 1500, (16, 16)),
        ("Marmousi", 5, 1e-3, 1500, (20, 15)),
    ],
)
def test_one_percent_and_its_estimate(data, name, frequency, tolerance, most, boxes):
    mesh, a, run, boundary = scalar_case(name, data)
    ours = dms.spectral_space(mesh, a, frequency=frequency, tolerance=tolerance, boundary=boundary)
    lod = dms.lod_space(dms.MeshPair.overlay(mesh, boxes), a, layers=3, boundary=boundary)
    estimates = [dms.estimate_error(ours, **run)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # LOD's runs are not sound, and may be told so
        estimates.append(dms.estimate_error(lod, **run))
        errors = dms.wave_error(
            [ours, lod], dms.fem_space(mesh, a, boundary=boundary), every=8, **run
        )
    print(f"{name}: {ours.dim} and {lod.dim} unknowns, errors {errors}, estimates {estimates}")
    assert errors[0] <= 0.01 and ours.dim <= most
    assert (np.abs(np.log2(np.divide(estimates, errors))) < 1).all()


@pytest.mark.parametrize("name", ["steel", "Marmousi"])
def test_one_percent_on_elastic_waves(data, name):
    if name == "steel":
        mesh, young, run = steel(data, 200, 0.01, 0.5, (0, 1))
        medium, more = dms.Elasticity(young=young, poisson=0.3), {"frequency": 1, "tolerance": 5e-3}
        density = 1.0
    else:
        mesh, vp = marmousi(data, 200, (400, 640))
        density = 310 * vp**0.25
        medium = dms.Elasticity(lame=density * vp**2 / 3, shear=density * vp**2 / 3)
        source = dms.Source(bump(1200, 1700, 2e4, (0, 1)), dms.ricker(2))
        run, more = {"t_end": 3, "dt": 0.0075, "source": source}, {"frequency": 4}
    space = dms.spectral_space(mesh, medium, density=density, boundary=FREE, **more)
    fine = dms.fem_space(mesh, medium, density=density, boundary=FREE)
    error = dms.wave_error(space, fine, every=8, **run)
    print(f"elastic {name}: {space.dim} unknowns, error {error}")
    assert error <= 0.01 and space.dim <= 2000


def test_a_marine_shot(data):
    mesh, c = marmousi(data, 300, (300, 700))
    sea = dms.Boundary(
        dms.sides(mesh, "ymax"), dms.sides(mesh, "xmin", "xmax", "ymin"), impedance_window=0
    )
    x = np.arange(100.0, 4000, 50)
    run = {"t_end": 2.5, "dt": 0.005, "source": dms.PointSource((1030, 2960), dms.ricker(3))}
    spaces = (
        dms.spectral_space(mesh, c**2, frequency=6, boundary=sea),
        dms.fem_space(mesh, c**2, boundary=sea),
    )
    ours, fine = (
        dms.solve_wave(s, receivers=[(at, 2960) for at in x], **run).traces for s in spaces
    )
    for chosen in (x > 0, np.abs(x - 1030) > 600):
        error = np.linalg.norm((ours - fine)[:, chosen]) / np.linalg.norm(fine[:, chosen])
        print(f"marine shot: {spaces[0].dim} unknowns, {chosen.sum()} receivers, error {error}")
        assert error <= 0.015
