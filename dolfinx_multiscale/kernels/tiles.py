"""A *tile* of neighbouring patches, and the one dissection that serves them all.

The union of their cells is dissected. In each part of it, the patches that hold the same cells
there form a *class*, and share one front. Sets of patches are the bits of an integer.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import kernel
from dolfinx_multiscale.kernels.blocks import Lists, entries
from dolfinx_multiscale.kernels.dissection import bisect, tree_of

# In ``Skeleton.kind``, beside the number of cells that hold a node.
CONSTRAINT, SPRING, SEED = -1, -2, -3

MOST_PATCHES = 62


class Skeleton(NamedTuple):
    """The condensed cells that a rank knows: its own, then those of its halo.

    Attributes:
        keys: The variables of each cell: rim nodes, multipliers, seeds.
        kind: For each key: for a node, how many cells of the whole mesh hold it; else its sort.
        function: For each key of a seed, the basis function that it belongs to.
        unknowns: For each cell, the number of its keys that are no seeds.
        values: The lower triangles of the condensed matrices.
        value_start: Where each cell's values begin.
        axes: The midpoints of the cells, by axis.
    """

    keys: Lists
    kind: Ints
    function: Ints
    unknowns: Ints
    values: Floats
    value_start: Ints
    axes: Floats


class Patches(NamedTuple):
    """For each patch: its cells; those whose seeds load it; and the functions to solve for.

    All lists ascend in the order of the coarse mesh.
    """

    cells: Lists
    loaded: Lists
    functions: Lists


class Tile(NamedTuple):
    """The variables are the nodes as they are eliminated, then constraints, springs and loads.

    Attributes:
        cells: The cells, in the order of the dissection.
        holds, loaded: For each of them, the patches that hold it, and those that it loads.
        tree: The parts, as in ``Plan``.
        classes: By part and patch, its class; 0 if it has no cell there.
        variables: For each cell, the variable of each of its unknowns, or -1.
        holders: For each constraint, the cells that hold it.
        ends: The end of the nodes that each part eliminates; then of constraints and of springs.
        free: For each variable, the patches that have it.
        loads: Where the loads of each patch begin, one for each of its functions.
        column: For each load, the place of its function among the tile's.
    """

    cells: Ints
    holds: Ints
    loaded: Ints
    tree: Ints
    classes: Ints
    variables: Lists
    holders: Lists
    ends: Ints
    free: Ints
    loads: Ints
    column: Ints


@kernel
def _classes(tree: Ints, holds: Ints, count: int) -> Ints:
    classes = np.empty((len(tree), count), np.int64)
    for p in range(count):
        for f in range(len(tree)):
            same, present = (1 << count) - 1, 0
            for e in range(tree[f, 0], tree[f, 1]):
                held = holds[e] >> p & 1
                same, present = same & (holds[e] if held else ~holds[e]), present | held
            classes[f, p] = same * present
    return classes


@kernel
def plan_tile(
    skeleton: Skeleton, patches: Patches, chosen: Ints, union: Ints, functions: Ints, leaf: int
) -> Tile:
    """Plan the ``chosen`` patches, given all their cells and all their functions."""
    keys, kind, cells = skeleton.keys, skeleton.kind, union.copy()
    cuts = np.empty(len(cells), np.int8)
    bisect(skeleton.axes, cells, leaf, cuts)
    tree, where = tree_of(cuts), np.empty(len(skeleton.unknowns), np.int64)
    parts, start = len(tree), np.zeros(len(cells) + 1, np.int64)
    holds, loaded = np.zeros(len(cells), np.int64), np.zeros(len(cells), np.int64)
    for e, c in enumerate(cells):
        where[c], start[e + 1] = e, start[e] + skeleton.unknowns[c]
    loads = np.zeros(len(chosen) + 1, np.int64)
    for p, patch in enumerate(chosen):
        for c in entries(patches.cells, patch):
            holds[where[c]] |= 1 << p
        for c in entries(patches.loaded, patch):
            loaded[where[c]] |= 1 << p
        loads[p + 1] = loads[p] + len(entries(patches.functions, patch))

    # A key is known by its first entry. A node is eliminated in the least part with all its cells.
    first, held = np.empty(len(kind), np.int64), np.empty(start[-1], np.int64)
    for e in range(len(cells) - 1, -1, -1):
        for i in range(start[e + 1] - 1, start[e] - 1, -1):
            held[i] = keys.data[keys.start[cells[e]] + i - start[e]]
            first[held[i]] = i
    count, home = np.zeros(len(held), np.int64), np.empty(len(held), np.int64)
    having = np.empty(len(held), np.int64)
    for f in range(parts):
        for e in range(tree[f, 0], tree[f, 1] if tree[f, 2] < 0 else 0):
            for i in range(start[e], start[e + 1]):
                v = first[held[i]]
                if v == i:
                    home[v], having[v] = f, -1
                while home[v] < f:
                    home[v] = tree[home[v], 3]
                count[v], having[v] = count[v] + 1, having[v] & holds[e]
    ends = np.zeros(parts + 3, np.int64)
    for i, key in enumerate(held):
        if kind[key] < 0:
            home[i], having[i] = parts + (kind[key] == SPRING), -1
        if first[key] == i and (kind[key] < 0 or count[i] == kind[key]):
            ends[home[i] + 1] += 1
        else:
            home[i] = -1
    for f in range(parts + 2):
        ends[f + 1] += ends[f]
    size, nodes, constraints = ends[-1], ends[parts], ends[parts + 1] - ends[parts]
    variables, free = np.full(len(held), -1), np.empty(size + loads[-1], np.int64)
    cursor, total = np.zeros(constraints + 1, np.int64), 0
    for i, key in enumerate(held):
        if home[i] >= 0:
            variables[i], free[ends[home[i]]] = ends[home[i]], having[i]
            ends[home[i]] += 1
        if home[i] == parts:
            cursor[variables[i] - nodes + 1], total = total, total + count[i]
        variables[i] = variables[first[key]]
    holders = np.empty(total, np.int64)
    for e in range(len(cells)):
        for i in range(start[e], start[e + 1]):
            if kind[held[i]] == CONSTRAINT:
                holders[cursor[variables[i] - nodes + 1]] = e
                cursor[variables[i] - nodes + 1] += 1

    column = np.empty(loads[-1], np.int64)
    for p, patch in enumerate(chosen):
        j = 0
        for i, function in enumerate(entries(patches.functions, patch)):
            while functions[j] != function:
                j += 1
            column[loads[p] + i], free[size + loads[p] + i] = j, 1 << p
    classes, lists = _classes(tree, holds, len(chosen)), Lists(variables, start)
    return Tile(
        cells, holds, loaded, tree, classes, lists, Lists(holders, cursor), ends[:-1], free, loads,
        column,
    )  # fmt: skip
