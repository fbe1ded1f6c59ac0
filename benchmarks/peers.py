"""Times a peer in a process of its own. The peer may be in another environment than ours.

``python peers.py NAME JOB.npz`` reads a job and replaces it by the results. This file needs only
NumPy and the peer.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "OMP_THREAD_LIMIT": "1"}


def run(name: str, python: str, path: Path | None = None, **job: Any) -> dict[str, np.ndarray]:
    """Run one of the functions below with an interpreter that can import the peer."""
    settings = os.environ | ONE_THREAD | {"DEVITO_LOGGING": "ERROR", "PYTHONPATH": str(path or "")}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "job.npz"
        np.savez(file, **job)
        subprocess.run([python, "-W", "ignore", __file__, name, file], env=settings, check=True)
        return dict(np.load(file))


def gridlod(a: np.ndarray, n: int, layers: int) -> dict[str, Any]:
    """The time of all element correctors, and of nothing else."""
    from gridlod import coef, interp, lod
    from gridlod.world import Patch, World

    held = np.zeros((a.ndim, 2), int)
    world = World(np.full(a.ndim, n), np.full(a.ndim, len(a) // n), held)
    start = time.perf_counter()
    for cell in range(world.NtCoarse):
        patch = Patch(world, int(layers), cell)
        constraints = interp.L2ProjectionPatchMatrix(patch, held)
        lod.computeBasisCorrectors(patch, constraints, coef.localizeCoefficient(patch, a.ravel()))
    return {"seconds": time.perf_counter() - start}


def devito(
    a: np.ndarray, h: float, dt: float, free: bool, profile: np.ndarray, signal: np.ndarray,
    receivers: np.ndarray,
) -> dict[str, Any]:  # fmt: skip
    """One shot of ``u_tt = div(a grad u) + F`` by the five-point scheme, in single precision.

    ``a`` is by cell and ``profile`` by node, both as ``[y, x]``. The best of several runs counts,
    after compilation.
    """
    import devito as dv

    # The flux between two nodes takes the mean of the two cells beside them; none leaves the grid.
    padded = np.pad(a.T, 1)
    share = np.pad(np.ones(a.T.shape), 1)
    share = (share[1:, 1:] + share[:-1, 1:] + share[1:, :-1] + share[:-1, :-1]) / 4
    grid = dv.Grid(share.shape, extent=tuple(float(h) * n for n in a.T.shape))
    (x, y), scale = grid.dimensions, float(dt / h) ** 2
    u = dv.TimeFunction(name="u", grid=grid, time_order=2, space_order=2)
    east, north, inverse = (dv.Function(name=n, grid=grid, space_order=2) for n in ("e", "n", "m"))
    east.data[:] = scale * (padded[1:, 1:] + padded[1:, :-1]) / 2
    north.data[:] = scale * (padded[1:, 1:] + padded[:-1, 1:]) / 2
    inverse.data[:] = 1 / share

    def gain(weight: Any, axis: Any) -> Any:
        ahead, behind = {axis: axis + axis.spacing}, {axis: axis - axis.spacing}
        return weight * (u.subs(ahead) - u) - weight.subs(behind) * (u - u.subs(behind))

    change = gain(east, x) + gain(north, y)
    if free:
        update = dv.Eq(u.forward, 2 * u - u.backward + inverse * change)
    else:
        update = dv.Eq(u.forward, 2 * u - u.backward + change, subdomain=grid.interior)
    steps, equations = len(signal), [update]
    if np.count_nonzero(profile) == 1:
        source = dv.SparseTimeFunction(name="s", grid=grid, npoint=1, nt=steps)
        source.coordinates.data[:], source.data[:, 0] = np.argwhere(profile.T) * h, signal
        equations += source.inject(u.forward, source * float(dt**2 * profile.sum()))
    else:
        shape = dv.Function(name="f", grid=grid)
        pulse = dv.TimeFunction(name="p", dimensions=(grid.time_dim,), shape=(steps,))
        shape.data[:], pulse.data[:] = dt**2 * profile.T, signal
        equations = [dv.Eq(update.lhs, update.rhs + shape * pulse, subdomain=update.subdomain)]
    record = dv.SparseTimeFunction(name="r", grid=grid, npoint=len(receivers), nt=steps)
    record.coordinates.data[:] = receivers
    operator, times = dv.Operator(equations + record.interpolate(u)), []
    for _ in range(6):
        u.data[:] = 0
        start = time.perf_counter()
        operator.apply(time_m=0, time_M=steps - 1)
        times.append(time.perf_counter() - start)
    return {"seconds": min(times), "traces": np.array(record.data)}


if __name__ == "__main__":
    peer = {"gridlod": gridlod, "devito": devito}[sys.argv[1]]
    np.savez(sys.argv[2], **peer(**np.load(sys.argv[2])))
