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


def devito(**job: Any) -> dict[str, Any]:
    """See :func:`stencils.shots`."""
    import stencils

    return stencils.shots(**job)


def release(
    a: np.ndarray, pixel: float, boxes: np.ndarray, interpolation: str, layers: int,
    absorbing: bool, peak: float, t_end: float, dt: float, sources: np.ndarray,
    receivers: np.ndarray, kept: int,
) -> dict[str, Any]:  # fmt: skip
    """The CPU times of LOD in an earlier release, from the array on, and the first traces."""
    from mpi4py import MPI

    from dolfinx import mesh

    import dolfinx_multiscale as dms

    boundary = dms.Boundary(absorbing=(lambda x: np.full(x.shape[1], True)) if absorbing else None)
    settings = {"interpolation": str(interpolation), "layers": int(layers), "boundary": boundary}
    make, cell = (mesh.create_rectangle, "quadrilateral")
    if a.ndim == 3:
        make, cell = mesh.create_box, "hexahedron"

    def work(a: np.ndarray, boxes: list[int], shots: np.ndarray, points: np.ndarray) -> dict:
        clock, size = [time.process_time()], pixel * np.array(a.shape[::-1])
        domain = make(MPI.COMM_WORLD, [0 * size, size], a.shape[::-1], mesh.CellType[cell])
        field = dms.raster(domain, a)
        clock.append(time.process_time())
        space = dms.lod_space(dms.MeshPair.overlay(domain, boxes), field, **settings)
        clock.append(time.process_time())
        shots = [dms.PointSource(point, dms.ricker(float(peak))) for point in shots]
        traces = dms.solve_shots(space, shots, t_end=float(t_end), dt=float(dt), receivers=points)
        return {"parts": np.diff([*clock, time.process_time()]), "traces": traces[: int(kept)]}

    inside = np.full((len(sources), a.ndim), 5.0 * pixel)
    work(a[(slice(12),) * a.ndim], [3] * a.ndim, inside, inside[:2] / 2)  # to compile
    return work(a, boxes.tolist(), sources, receivers)


if __name__ == "__main__":
    peer = {"gridlod": gridlod, "devito": devito, "release": release}[sys.argv[1]]
    np.savez(sys.argv[2], **peer(**np.load(sys.argv[2])))
