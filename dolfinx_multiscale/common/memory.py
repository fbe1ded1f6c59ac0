"""Refusal of requests that cannot fit in memory."""

import functools
import math
import os
from pathlib import Path

from mpi4py import MPI

from dolfinx_multiscale.common import checks

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def machine_bytes() -> int:
    """The memory of this machine or container."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(
    comm: MPI.Comm, needed: float, max_memory: float | None, request: str, advice: str
) -> None:
    """Raise on all ranks if one of them needs more bytes than it may use.

    ``max_memory`` is in GB for each rank. By default the ranks of a machine share two thirds of
    its memory, since estimates leave out what the program holds already.
    """
    if max_memory == math.inf:
        return
    if max_memory is None:
        hosts = comm.allgather(MPI.Get_processor_name())
        allowed = 2 / 3 * machine_bytes() / hosts.count(hosts[comm.rank])
    else:
        allowed = 1e9 * checks.positive("max_memory", max_memory)
    needed, allowed = max(comm.allgather((needed, allowed)), key=lambda pair: pair[0] / pair[1])
    if needed > allowed:
        raise ValueError(
            f"{request} needs about {needed / 1e9:,.3g} GB of memory on a rank, but the limit is "
            f"{allowed / 1e9:.3g} GB. {advice}, or override the limit with max_memory= (GB for "
            "each rank; float('inf') for none)."
        )
