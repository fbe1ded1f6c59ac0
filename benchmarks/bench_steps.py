"""The online stage at 32^2 / 512^2, on one thread: one step, and one shot among 64.

Devito is timed only if you name an interpreter that has it.
"""

import argparse
import math

import numpy as np
import peers
from cases import pixels, rough_case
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devito-python", help="an interpreter that has Devito")
    args = parser.parse_args()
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
    # Devito takes the step that is stable for any medium with a up to 1.
    steps, profile = math.ceil(512 * math.sqrt(2)), np.zeros((513, 513))
    profile[256, 256] = 512**2
    job = {"a": pixels(512, 2), "h": 1 / 512, "dt": 1 / steps, "free": False, "profile": profile}
    job |= {"signal": wavelet(np.arange(steps) / steps), "receivers": receivers}
    shot = theirs = math.inf
    # By turns, so that a slow spell of the machine does not fall on one side alone.
    for _ in range(5):
        shot = min(shot, best_of(6, lambda: dms.solve_shots(space, shots, **run))[0] / 64)
        if args.devito_python:
            theirs = min(theirs, peers.run("devito", args.devito_python, **job)["seconds"])
    report(f"A shot among 64, with its share of the factorization and points: {1e3 * shot:.2f} ms")
    if args.devito_python:
        report(f"  Devito, {steps} steps, {1e3 * theirs:.1f} ms: {theirs / shot:.1f} times")


if __name__ == "__main__":
    main()
