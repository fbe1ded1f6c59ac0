"""Long work: threads, BLAS thread limits and progress bars."""

import functools
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

from mpi4py import MPI

import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from dolfinx_multiscale.common.compiling import without_compile_time


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread: its own threads only slow small products down."""
    return _blas().limit(limits=1)


def thread_count() -> int:
    """One under MPI; else what BLAS may use, so that the usual controls apply."""
    if MPI.COMM_WORLD.size > 1:
        return 1
    return max((library["num_threads"] for library in _blas().info()), default=1)


def progress(comm: MPI.Comm, label: str, total: int) -> tqdm:
    """A bar that appears on rank 0, on a terminal, once the work has taken a second."""
    shown = comm.rank == 0 and sys.stderr is not None and sys.stderr.isatty()
    # Left unset, tqdm takes this from TQDM_DISABLE.
    hidden = {} if shown else {"disable": True}
    return without_compile_time(tqdm(desc=label, total=total, delay=1.0, leave=False, **hidden))


def in_chunks[T](
    task: Callable[[int, int], T], count: int, comm: MPI.Comm, label: str, most: int = 32
) -> Iterator[T]:
    """Yield ``task(begin, end)`` for consecutive ranges that cover ``count`` items.

    The tasks run on threads and should release the GIL. Results come in order, so sums of them
    do not depend on the number of threads. Nothing is communicated.
    """
    threads = thread_count()
    size = max(1, min(most, count // 16))
    chunks = [(begin, min(begin + size, count)) for begin in range(0, count, size)]
    with one_blas_thread(), progress(comm, label, count) as bar:
        results = _ahead(task, chunks, threads) if threads > 1 else (task(*c) for c in chunks)
        for result, (begin, end) in zip(results, chunks):
            yield result
            bar.update(end - begin)


def for_chunks(
    task: Callable[[int, int], None], count: int, comm: MPI.Comm, label: str, most: int = 32
) -> None:
    """Run :func:`in_chunks` for the tasks' effects alone."""
    deque(in_chunks(task, count, comm, label, most), maxlen=0)


def _ahead[T](
    task: Callable[[int, int], T], chunks: list[tuple[int, int]], threads: int
) -> Iterator[T]:
    # Few tasks are queued, to bound the memory of waiting results and to let Ctrl-C through.
    with ThreadPoolExecutor(threads) as pool:
        queue: deque[Future[T]] = deque()
        for chunk in chunks:
            queue.append(pool.submit(task, *chunk))
            if len(queue) > 2 * threads:
                yield queue.popleft().result()
        while queue:
            yield queue.popleft().result()
