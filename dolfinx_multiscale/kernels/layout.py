"""The fine cells and nodes of each coarse cell."""

from typing import NamedTuple

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import kernel
from dolfinx_multiscale.kernels.dissection import bisect


class Elements(NamedTuple):
    """The fine cells (elements) of a rank's coarse cells, in the order of their dissection.

    A row is a fine node as one coarse cell sees it: a node has a row in each cell that holds it.

    Attributes:
        start: Where each coarse cell's elements begin.
        row_start: Where each coarse cell's rows begin.
        rows: For each element, the rows of its vertices, counted within the coarse cell.
        cuts: The dissection of each coarse cell.
        source: For each element, its position among the element matrices as they arrive.
    """

    start: Ints
    row_start: Ints
    rows: Ints
    cuts: Ints
    source: Ints


@kernel
def arrange(
    start: Ints, source: Ints, axes: Floats, nodes: Ints, count: int, leaf: int
) -> tuple[Elements, Ints]:
    """Dissect each coarse cell, and number its rows as they first appear.

    ``source`` lists the elements cell by cell, and is reordered. ``nodes`` numbers their vertices
    below ``count``. Returns the elements, and the node of each row.
    """
    cuts, rows = np.empty(len(source), np.int8), np.empty(nodes.shape, np.int32)
    row_start, node_of = np.zeros(len(start), np.int64), np.empty(nodes.size, np.int64)
    latest, total = np.full(count, -1), 0
    for c in range(len(start) - 1):
        bisect(axes, source[start[c] : start[c + 1]], leaf, cuts[start[c] : start[c + 1]])
        for e in range(start[c], start[c + 1]):
            for v in range(nodes.shape[1]):
                node = nodes[source[e], v]
                if latest[node] < row_start[c]:
                    latest[node], node_of[total] = total, node
                    total += 1
                rows[e, v] = latest[node] - row_start[c]
        row_start[c + 1] = total
    return Elements(start, row_start, rows, cuts, source), node_of[:total].copy()
