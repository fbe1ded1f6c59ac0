"""What the demos share: their common flags, timing and printing."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI


def parser(description: str) -> argparse.ArgumentParser:
    """A parser with the flags that every demo takes."""
    result = argparse.ArgumentParser(description=description.splitlines()[0])
    result.add_argument("--small", action="store_true", help="run at a small size, in seconds")
    result.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    return result


def timed[T](work: Callable[[], T]) -> tuple[T, float]:
    """The result of a call, and its wall time in seconds."""
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def say(text: str) -> None:
    """Print from rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)
