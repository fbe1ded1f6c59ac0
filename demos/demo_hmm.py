"""A wave in a graded composite, by FE-HMM and FD-HMM beside the resolved solution.

We solve ``u_tt = div(a(x, x / epsilon) grad u)`` on the unit square, from a pulse at rest. The
medium has slanted layers, which grow stronger from left to right:

    a(x, y) = 1 + (0.3 + 0.65 x_1) sin(2 pi (y_1 + y_2)).

Both HMMs find the effective tensor from small problems in the fast variable ``y``, at a cost that
does not depend on ``epsilon``. The first-order corrector then puts the oscillations back, in a
window: ``u + epsilon chi . grad u``.
"""

from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from shared import parser, say, timed

import dolfinx_multiscale as dms


def composite(x, y):
    """The coefficient, in the slow and the fast variable."""
    return 1 + (0.3 + 0.65 * x[0]) * ufl.sin(2 * np.pi * (y[0] + y[1]))


def pulse(x):
    """The initial value."""
    return np.exp(-80 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))


def square(n: int, lower=(0.0, 0.0), side: float = 1.0) -> mesh.Mesh:
    """A mesh of n by n squares."""
    corners = [np.array(lower), np.add(lower, side)]
    return mesh.create_rectangle(MPI.COMM_WORLD, corners, [n, n], mesh.CellType.quadrilateral)


def slope(u: fem.Function, window: mesh.Mesh) -> fem.Function:
    """The derivative along x, in the window."""
    V = fem.functionspace(u.function_space.mesh, ("DG", 2))
    derivative, shown = fem.Function(V), fem.Function(fem.functionspace(window, ("DG", 0)))
    derivative.interpolate(fem.Expression(u.dx(0), V.element.interpolation_points))
    cells = np.arange(len(shown.function_space.dofmap.list), dtype=np.int32)
    data = fem.create_interpolation_data(shown.function_space, V, cells)
    shown.interpolate_nonmatching(derivative, cells, data)
    return shown


def main(argv: list[str] | None = None) -> dict[str, float]:
    """Run the demo, and return the relative errors."""
    args = parser(__doc__).parse_args(argv)
    periods, elements, points = (16, 12, 32) if args.small else (40, 24, 64)
    a = dms.TwoScale(composite, 1 / periods)
    fine = square(6 * periods)

    builders = {
        "resolved": lambda: dms.fem_space(fine, a, degree=2, lumped=True),
        "FE-HMM": lambda: dms.fe_hmm_space(square(elements), a, degree=2),
        "FD-HMM": lambda: dms.fd_hmm_space(square(points), a, micro_cells=16),
    }
    built = {name: timed(build) for name, build in builders.items()}
    resolved, fe_hmm = built["resolved"][0], built["FE-HMM"][0]
    # Prepared data keep the resolved wave free of ringing on the scale of the layers.
    prepared = dms.well_prepared(resolved, fe_hmm.a0, pulse)

    waves, errors = {}, {}
    for name, (space, offline) in built.items():
        u0 = prepared if space is resolved else pulse
        run = {
            "t_end": 0.3,
            "dt": min(0.004, 0.9 * dms.stable_dt(space)),
            "stepper": dms.Leapfrog(),
        }
        result, online = timed(partial(dms.solve_wave, space, u0=u0, **run))
        waves[name] = result.u
        errors[name] = dms.error_norm(result.u, waves["resolved"], relative=True)
        say(
            f"{name:9}{space.dim:8,} unknowns  {offline:5.1f} s offline  {online:5.1f} s online  "
            f"L2 error {errors[name]:.3f}"
        )

    window = square(96, (0.65, 0.375), 0.25)
    rebuilt = fe_hmm.reconstruct(waves["FE-HMM"], window, degree=2)
    slopes = [slope(u, window) for u in (waves["resolved"], waves["FE-HMM"], rebuilt)]
    macro, corrected = (dms.error_norm(s, slopes[0], relative=True) for s in slopes[1:])
    say(f"Error of du/dx in the window: {macro:.3f} for FE-HMM, {corrected:.3f} once rebuilt")

    titles = [*waves, *(f"du/dx in a window: {n}" for n in ("resolved", "FE-HMM", "rebuilt"))]
    limits = [(-0.25, 0.25)] * 3 + [(-8, 8)] * 3
    dms.plot([*waves.values(), *slopes], args.output / "hmm.png", title=titles, clim=limits)
    return {
        "fe_hmm": errors["FE-HMM"],
        "fd_hmm": errors["FD-HMM"],
        "slope": macro,
        "rebuilt_slope": corrected,
    }


if __name__ == "__main__":
    main()
