"""The time that each method needs for a long run, beside a resolved run of the same accuracy.

The medium is ``1.1 + sin(2 pi x / 0.02)`` on a ring of length 2, and the pulse runs to t = 100.
Each method tries a ladder of meshes and steps, and reports its fastest run whose relative L2
distance from the exact wave is at most 0.07. Times include the offline stage, but no compilation.
"""

import functools
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from harness import best_of, one_thread, report

import dolfinx_multiscale as dms

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from bloch import exact_wave, pixels

EPSILON, T_END, TOLERANCE = 0.02, 100.0, 0.07
MEDIUM = dms.TwoScale(lambda x, y: 1.1 + ufl.sin(2 * np.pi * y[0]), EPSILON)
HMM = {"degree": 3, "micro_degree": 2, "micro_cells": 64}


def pulse(x):
    """The initial value."""
    return np.exp(-100 * (x[0] - 1) ** 2)


def line(n: int, length: float = 2.0) -> mesh.Mesh:
    """A mesh of n equal cells."""
    return mesh.create_interval(MPI.COMM_SELF, n, [0.0, length])


def stepped(builder, n: int, dt: float, t_end: float, **settings):
    """A leapfrog run, at ``dt`` or just below the stable step."""
    space = builder(line(n), MEDIUM, boundary=dms.Boundary(periodic=True), **settings)
    dt = min(dt, 0.98 * dms.stable_dt(space))
    return dms.solve_wave(space, t_end=t_end, dt=dt, u0=pulse, stepper=dms.Leapfrog()).u


def by_fft(n: int, t_end: float):
    """The cell problems and the FFT solver."""
    effective = dms.homogenize(line(32, 1.0), MEDIUM, degree=3, dispersion=True)
    u = dms.solve_dispersive(effective, EPSILON, [2], pulse(pixels((n,), [2])), t_end)
    return dms.grid_function(line(n), u, degree=3)


def ladders() -> dict[str, dict]:
    """For each method its runs by name, each a function of the last time."""

    def run(builder, n, dt, **settings):
        return functools.partial(stepped, builder, n, dt, **settings)

    return {
        "resolved": {
            f"degree {p}, {n} cells, stable step": run(dms.fem_space, n, 1.0, degree=p, lumped=True)
            for p, n in ((3, 500), (3, 1000), (4, 400), (4, 700), (5, 800))
        },
        "FE-HMM": {"degree 3, 80 cells, dt = 0.001": run(dms.fe_hmm_space, 80, 0.001, **HMM)},
        "FE-HMM-L": {
            f"degree 3, {n} cells, dt = {dt}": run(dms.fe_hmm_space, n, dt, long_time=True, **HMM)
            for n in (50, 80)
            for dt in (0.001, 0.0015, 0.002, 0.003)
        },
        "FD-HMM": {
            f"{n} cells, dt = {dt}": run(dms.fd_hmm_space, n, dt, long_time=True)
            for n in (200, 300)
            for dt in (0.001, 0.0015, 0.002, 0.003)
        },
        "solve_dispersive": {"128 points": functools.partial(by_fft, 128)},
    }


def main() -> None:
    """Print every run, then the best of each method."""
    one_thread()
    u0 = pulse(pixels((6400,), [2]))
    rough, exact = (
        exact_wave(lambda y: 1.1 + np.sin(2 * np.pi * y[0]), EPSILON, [2], u0, T_END, [modes])
        for modes in (32, 48)
    )
    change = np.linalg.norm(rough - exact) / np.linalg.norm(exact)
    report(
        f"The exact wave is a sum of Bloch waves; from 65 to 97 harmonics it moves by {change:.0e}"
    )
    reference = dms.grid_function(line(3200), exact, degree=2)
    best = []
    for method, ladder in ladders().items():
        runs = []
        for name, run in ladder.items():
            run(0.01)
            seconds, u = best_of(1, functools.partial(run, T_END))
            error = dms.error_norm(u, reference, relative=True)
            runs.append(
                (error > TOLERANCE, seconds, f"{method:17}{name:35}{seconds:7.3f} s  {error:.3f}")
            )
            report(runs[-1][2])
        best.append(min(runs)[2])
    report("\nThe fastest runs within the tolerance, if there is one:\n" + "\n".join(best))


if __name__ == "__main__":
    main()
