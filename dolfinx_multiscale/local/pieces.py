"""Functions from a grid, cut into the connected pieces of their supports.

A grid does not see a notch that is narrower than its functions, and would tie the two sides
together. A *fragment* is a connected part of one coarse cell's fine cells.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfinx_multiscale.common.arrays import Floats, Ints, offsets
from dolfinx_multiscale.common.parallel import Route, gather_all, reduce_all
from dolfinx_multiscale.kernels import graphs
from dolfinx_multiscale.kernels.blocks import Blocks, Lists
from dolfinx_multiscale.mesh.layout import Layout
from dolfinx_multiscale.space.columns import Columns
from dolfinx_multiscale.space.problem import Problem


def _fragments(layout: Layout) -> tuple[Ints, Ints]:
    """The fragment of each row, and where those of each coarse cell begin. Collective."""
    elements, count = layout.elements, len(layout.dofs)
    shift = np.repeat(elements.row_start[:-1], np.diff(elements.start)).astype(np.int32)
    first = graphs.components(elements.rows + shift[:, None], count)
    before = offsets(first == np.arange(count))
    counts = np.zeros(len(layout.owner), np.int64)
    counts[layout.cells] = np.diff(before[elements.row_start])
    start = offsets(reduce_all(layout.comm, counts))
    base = start[layout.cells] - before[elements.row_start[:-1]]
    return before[first] + layout.per_row(base), start


def _neighbours(layout: Layout, problem: Problem, fragment: Ints, count: int) -> Ints:
    """The pairs of fragments that share a node, on all ranks. Collective."""
    route, node = Route.to_owners(layout.comm, layout.to_rows(problem.master), layout.owned_dofs)
    entries = np.ones(len(node), bool), (node, route.forward(fragment))
    holds = sp.csr_array(entries, shape=(layout.owned_dofs, count))
    pairs = sp.triu(holds.T @ holds, 1, format="coo")
    return gather_all(layout.comm, np.column_stack([pairs.row, pairs.col]).astype(np.int64))


def in_pieces(
    layout: Layout, problem: Problem, functions: Columns, positions: Floats
) -> tuple[Columns, Floats]:
    """One function for each piece of each of these, and their positions. Collective."""
    (ids, values), (fragment, start) = functions, _fragments(layout)
    row_start, whole = layout.elements.row_start, np.diff(start)[layout.cells] == 1
    # For each cell in several fragments: their numbers and rows, and the columns that are on each.
    parted: dict[int, list[tuple[int, Any, Any]]] = {}
    for c in np.flatnonzero(~whole).tolist():
        own = fragment[row_start[c] : row_start[c + 1]]
        parted[c] = [(f, own == f, values.get(c)[own == f].any(axis=0)) for f in np.unique(own)]
    # A key stands for one function on one fragment.
    count = len(positions)
    keys = start[layout.cells][ids.owners()] * count + ids.data
    more = [f * count + ids.get(c)[on] for c, parts in parted.items() for f, _, on in parts]
    known = np.sort(gather_all(layout.comm, np.concatenate([keys[whole[ids.owners()]], *more])))
    present = Lists.of(known % count, np.bincount(known // count, minlength=start[-1]))

    first = graphs.pieces(present, _neighbours(layout, problem, fragment, start[-1]))
    names, piece = np.unique(present.data * len(known) + first, return_inverse=True)
    function = names // len(known)
    if not (np.diff(function) == 0).any():
        return functions, positions

    numbers, blocks, every = [], [], slice(None)
    for c in range(len(layout.cells)):
        block, parts = values.get(c), parted.get(c, [(start[layout.cells[c]], every, every)])
        pieces = [piece[present.start[f] : present.start[f + 1]] for f, _, _ in parts]
        numbers.append(np.unique(np.concatenate(pieces)))
        blocks.append(np.zeros((len(block), len(numbers[c]))))
        for (_, rows, on), these in zip(parts, pieces):
            place = np.arange(len(block))[rows, None], np.searchsorted(numbers[c], these)
            blocks[c][place] = block[rows][:, on]
    ids = Lists.of(np.concatenate([[], *numbers]), [len(n) for n in numbers])
    values = Blocks.zeros(layout.sizes, ids.sizes())
    values.data[:] = np.concatenate([[], *blocks], axis=None)
    return Columns(ids, values), positions[function]
