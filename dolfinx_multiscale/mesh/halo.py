"""Copies of the coarse cells that a rank's patches reach on other ranks."""

from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_multiscale.common.arrays import Floats, Ints, offsets
from dolfinx_multiscale.common.neighbours import exchange, incoming
from dolfinx_multiscale.kernels.blocks import Lists
from dolfinx_multiscale.mesh.layout import Layout


class Halo:
    """The exchange of per-cell data for some wanted coarse cells, among neighbours. Collective.

    Attributes:
        cells: The *known* cells: this rank's own, then the wanted ones of other ranks.
        index: For each coarse cell, its position among ``cells``, or -1.
        own: The number of this rank's own.
    """

    def __init__(self, layout: Layout, wanted: Ints) -> None:
        self._comm = comm = layout.comm
        marked = np.zeros(len(layout.owner), bool)
        marked[wanted] = True
        foreign = np.flatnonzero(marked & (layout.owner != comm.rank))
        foreign = foreign[np.argsort(layout.owner[foreign], kind="stable")]
        self.cells, self.own = np.concatenate([layout.cells, foreign]), len(layout.cells)
        self.index = np.full(len(layout.owner), -1)
        self.index[self.cells] = np.arange(len(self.cells))
        self._taken = np.bincount(layout.owner[foreign], minlength=comm.size)
        self._given = incoming(comm, self._taken)
        self._asked = self.index[exchange(comm, foreign, self._taken, self._given)]

    def known(self, cells: Lists) -> Lists:
        """Lists of coarse cells, by their positions among the known cells."""
        return Lists(self.index[cells.data], cells.start)

    def rows(self, own: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """From a row for each own cell to one for each known cell."""
        return np.concatenate(
            [own, exchange(self._comm, own[self._asked], self._given, self._taken)]
        )

    def lists(self, own: Lists) -> Lists:
        """From a list for each own cell to one for each known cell."""
        start = offsets(self.rows(own.sizes()))
        data = np.concatenate([own.data, np.empty(start[-1] - len(own.data), np.int64)])
        self.fill(data, start)
        return Lists(data, start)

    def _counts(self, start: Ints) -> tuple[Ints, Ints]:
        sizes = np.diff(start)
        given = offsets(sizes[self._asked])[offsets(self._given)]
        return np.diff(given), np.diff(start[self.own + offsets(self._taken)])

    def fill(self, data: npt.NDArray[Any], start: Ints) -> None:
        """Fetch the runs ``data[start[i]:start[i + 1]]`` of the cells of other ranks."""
        sent = np.concatenate([data[:0], *(data[start[i] : start[i + 1]] for i in self._asked)])
        exchange(self._comm, sent, *self._counts(start), out=data[start[self.own] :])

    def add_back(self, data: Floats, start: Ints) -> None:
        """Add the runs of the cells of other ranks to their owners' runs."""
        given, taken = self._counts(start)
        arrived, position = exchange(self._comm, data[start[self.own] :], taken, given), 0
        for i in self._asked:
            size = start[i + 1] - start[i]
            data[start[i] : start[i + 1]] += arrived[position : position + size]
            position += size
