"""What happens around Numba's compiler on a first run: one notice, and bars that do not time it."""

import sys
import weakref
from typing import Any

from mpi4py import MPI

from numba.core import event
from tqdm import tqdm

_NOTICE = (
    "dolfinx_multiscale is compiling its kernels, which can take a minute. Later runs reuse them, "
    "if the user's cache folder or NUMBA_CACHE_DIR can be written."
)


class _Watcher(event.Listener):
    """Numba calls this under its compiler's lock, and only for what is not cached."""

    def __init__(self) -> None:
        self.bars: weakref.WeakSet[tqdm] = weakref.WeakSet()
        self._said = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self._said and module.startswith("dolfinx_multiscale."):
            self._said = True
            if MPI.COMM_WORLD.rank == 0 and sys.stderr is not None:
                tqdm.write(_NOTICE, file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        for bar in self.bars:
            bar.unpause()


_watcher = _Watcher()
event.register("numba:compile", _watcher)


def without_compile_time(bar: tqdm) -> tqdm:
    """The bar, whose prediction will leave out the time spent compiling."""
    _watcher.bars.add(bar)
    return bar
