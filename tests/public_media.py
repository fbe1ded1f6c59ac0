"""Runs on public data sets. `data` takes a file's name to its path."""

import numpy as np
from helpers import box

import dolfinx_multiscale as dms

FREE = dms.Boundary()
# By case: the spectral space's frequency and tolerance, and LOD's boxes.
SETTINGS = {
    "SPE10": (0.013, 1e-3, (12, 22)),
    "stiff": (4, 1e-3, (16, 16)),
    "soft": (2, 5e-3, (16, 16)),
    "Marmousi": (5, 1e-3, (20, 15)),
}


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
