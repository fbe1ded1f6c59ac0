"""What the benchmarks share: one thread, the best of several runs, and plain reports."""

import os
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

import dolfinx_multiscale  # noqa: F401  (loads every BLAS before its threads are limited)


def one_thread() -> None:
    """Hold BLAS, and with it the library, to one thread for the rest of the process."""
    threadpool_limits(1)


def best_of[T](repeats: int, work: Callable[[], T]) -> tuple[float, T]:
    """The least wall time of several calls, over all ranks, and the last result."""
    best, result = float("inf"), None
    for _ in range(repeats):
        result = None  # so that two results are never alive at once
        MPI.COMM_WORLD.barrier()
        start = time.perf_counter()
        result = work()
        MPI.COMM_WORLD.barrier()
        best = min(best, time.perf_counter() - start)
    return best, result


def cpu_time[T](work: Callable[[], T]) -> tuple[float, T]:
    """The CPU time of a call, which on one thread is its wall time on a quiet machine."""
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def cached(file: Path, work: Callable[[], dict[str, Any]]) -> dict[str, np.ndarray]:
    """Arrays by name from an ``.npz`` file, which is first made if it is missing."""
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(partial := file.with_suffix(f".{os.getpid()}.npz"), **work())
        partial.replace(file)
    return dict(np.load(file))


def peak_gb() -> float:
    """The largest resident memory that any rank has had, in GB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return MPI.COMM_WORLD.allreduce(peak, MPI.MAX) * (1 if sys.platform == "darwin" else 1024) / 1e9


def report(text: str) -> None:
    """Print from rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)
