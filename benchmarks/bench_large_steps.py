"""One step of a space that is too large for a band. Run it on one rank and on two, and compare."""

import argparse

from mpi4py import MPI

from cases import rough_case
from harness import best_of, one_thread, peak_gb, report

import dolfinx_multiscale as dms


def main() -> None:
    """Print the time of a step, and of what comes before the first."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=256, help="coarse cells along a side")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--direct", action="store_true", help="factorize, for comparison")
    args = parser.parse_args()
    one_thread()
    pair, a = rough_case("quadrilateral", args.cells, 3)
    options = {"pc_type": "cholesky"} if args.direct else None
    space = dms.lod_space(pair, a, layers=2, petsc_options=options)
    # Ten coarse cells in a wavelength, and fifty steps in a period.
    frequency = 0.03 * args.cells
    source, dt = dms.Source(1.0, dms.ricker(frequency)), 0.02 / frequency

    def seconds(steps: int) -> float:
        return best_of(2, lambda: dms.solve_wave(space, t_end=steps * dt, dt=dt, source=source))[0]

    first = seconds(1)
    step = (seconds(args.steps + 1) - first) / args.steps
    report(f"{space.dim} unknowns on {MPI.COMM_WORLD.size} rank(s), {peak_gb():.1f} GB a rank")
    report(f"Set-up and first step {first:.2f} s, then {1e3 * step:.1f} ms a step")


if __name__ == "__main__":
    main()
