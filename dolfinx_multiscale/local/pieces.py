"""Functions from a grid, cut into the connected pieces of their supports."""

from typing import Any

import numpy as np

from dolfinx_multiscale.common.arrays import Floats
from dolfinx_multiscale.kernels.blocks import Blocks, Lists
from dolfinx_multiscale.mesh.fragments import Fragments
from dolfinx_multiscale.space.columns import Columns


def in_pieces(
    fragments: Fragments, functions: Columns, positions: Floats
) -> tuple[Columns, Floats]:
    """One function for each piece of each of these, and their positions. Collective."""
    (ids, values), layout = functions, fragments.layout
    fragment, start = fragments.of_row, fragments.start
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
    keys = np.concatenate([keys[whole[ids.owners()]], *more])
    present, piece, function = fragments.pieces(keys, count)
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
