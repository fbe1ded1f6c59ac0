"""How the fine mesh hangs together, at the size of the coarse cells.

A grid does not see a crack, a notch or a loose grain. A *fragment* is a connected part of one
coarse cell's fine cells, and every rank knows which fragments touch.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_multiscale.common.arrays import Bools, Ints, offsets
from dolfinx_multiscale.common.parallel import Route, gather_all, reduce_all
from dolfinx_multiscale.kernels import graphs
from dolfinx_multiscale.kernels.blocks import Lists
from dolfinx_multiscale.mesh.layout import Layout


class Fragments:
    """The fragments of all coarse cells, numbered by position. Collective.

    Args:
        layout: The fine space by coarse cell.
        master: The global dof of each row, one for all periodic images.
        shared: Whether other rows have the same one.

    Attributes:
        layout: As given.
        of_row: The fragment of each row.
        start: Where the fragments of each coarse cell begin.
        part: For each fragment, the first in its connected part of the mesh.
    """

    def __init__(self, layout: Layout, master: Ints, shared: Bools) -> None:
        self.layout, elements, count = layout, layout.elements, len(layout.dofs)
        shift = np.repeat(elements.row_start[:-1], np.diff(elements.start)).astype(np.int32)
        first = graphs.components(elements.rows + shift[:, None], count)
        before = offsets(first == np.arange(count))
        counts = np.zeros(len(layout.owner), np.int64)
        counts[layout.cells] = np.diff(before[elements.row_start])
        self.start = start = offsets(reduce_all(layout.comm, counts))
        base = start[layout.cells] - before[elements.row_start[:-1]]
        self.of_row: Ints = before[first] + layout.per_row(base)

        route, node = Route.to_owners(layout.comm, master[shared], layout.owned_dofs)
        entries = np.ones(len(node), bool), (node, route.forward(self.of_row[shared]))
        holds = sp.csr_array(entries, shape=(layout.owned_dofs, start[-1]))
        pairs = sp.triu(holds.T @ holds, 1, format="coo")
        self._pairs = gather_all(layout.comm, np.column_stack(pairs.coords).astype(np.int32))
        self.part: Ints = graphs.components(self._pairs, start[-1])

    def cut_off(self, rows: Bools) -> Bools:
        """For each row, whether the mesh connects it to none of these. Collective."""
        held = np.bincount(self.part[self.of_row[rows]], minlength=len(self.part))
        return (reduce_all(self.layout.comm, held) == 0)[self.part[self.of_row]]

    def pieces(self, keys: Ints, count: int) -> tuple[Lists, Ints, Ints]:
        """Cut functions into the connected pieces of their supports. Collective.

        Args:
            keys: ``fragment * count + function``, once for each function on each own fragment.
            count: The number of functions.

        Returns:
            The functions on each fragment; the piece that each of those entries is part of; and
            the function of each piece, ascending.
        """
        known = np.sort(gather_all(self.layout.comm, keys))
        present = Lists.of(known % count, np.bincount(known // count, minlength=self.start[-1]))
        first = graphs.pieces(present, self._pairs)
        names, piece = np.unique(present.data * len(known) + first, return_inverse=True)
        return present, piece, names // max(len(known), 1)
