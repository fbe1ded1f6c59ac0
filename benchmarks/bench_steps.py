"""The online stage at 32^2 / 512^2, on one thread: one step, and one shot among 64."""

import argparse

import numpy as np
from cases import rough_case
from harness import best_of, one_thread, report

import dolfinx_multiscale as dms


def step_seconds(space: dms.Space, steps: int, dt: float, **more: object) -> float:
    """What one more step adds to a call of ``solve_wave``."""
    source = dms.Source(1.0, dms.ricker(2.0))

    def seconds(count: int) -> float:
        run = {"t_end": count * dt, "dt": dt, "source": source, **more}
        return best_of(3, lambda: dms.solve_wave(space, **run))[0]

    return (seconds(steps + 1) - seconds(1)) / steps


def main() -> None:
    """Print times and ratios."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    one_thread()
    pair, a = rough_case("quadrilateral", 32, 16)
    space = dms.lod_space(pair, a, layers=2, interpolation="averaged")
    for name, options in (("MUMPS", {"pc_type": "cholesky"}), ("PETSc's Cholesky", None)):
        lod = step_seconds(space, 5000, 0.01)
        fine = step_seconds(dms.fem_space(pair.fine, a, petsc_options=options), 200, 0.01)
        times = f"LOD {1e3 * lod:.3f} ms, fine with {name} {1e3 * fine:.1f} ms"
        report(f"One step: {times}: {fine / lod:.0f} times")
    explicit = step_seconds(
        dms.fem_space(pair.fine, a, lumped=True), 300, 1e-3, stepper=dms.Leapfrog()
    )
    report(f"One fine explicit step with a lumped mass: {1e3 * explicit:.2f} ms")

    wavelet, line = dms.ricker(2.0), np.linspace(0.1, 0.9, 64)
    receivers = np.column_stack([line, np.full(64, 0.7)])
    shots = [dms.PointSource((x, 0.5), wavelet) for x in line]
    run = {"t_end": 1.0, "dt": 0.01, "receivers": receivers}
    shot = best_of(10, lambda: dms.solve_shots(space, shots, **run))[0] / 64
    report(f"A shot among 64, with its share of the factorization and points: {1e3 * shot:.2f} ms")


if __name__ == "__main__":
    main()
