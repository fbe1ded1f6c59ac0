"""Problems on patches of condensed coarse cells."""

from typing import NamedTuple

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import at, kernel
from dolfinx_multiscale.kernels.blocks import Blocks, Lists, entries
from dolfinx_multiscale.kernels.dissection import analyse, bisect
from dolfinx_multiscale.kernels.frontal import back_substitute, factorize

# In ``Skeleton.kind``, beside the number of cells that hold a node.
CONSTRAINT, SPRING, SEED = -1, -2, -3

# A constraint is dropped if this little of its square is independent of the others.
_DEPENDENT = 1e-13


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


@kernel
def _solve_multipliers(schur: Floats, constraints: int, m: int, x: Floats) -> bool:
    """Set the first ``m`` rows of ``x`` so that ``schur[:m] @ x = 0`` with the identity below.

    The constraints' block is negative semidefinite and is pivoted, to drop dependent ones. The
    springs come last, when their block has become positive definite.
    """
    n = len(schur)
    scale, order, done = np.zeros(m), np.empty(m, np.int64), np.zeros(m, np.bool_)
    for i in range(constraints):
        scale[i] = 1 / schur[i, i] if schur[i, i] < 0 else 0.0
    rank, spring = 0, constraints
    while True:
        k, best = -1, _DEPENDENT
        for i in range(constraints if spring == constraints else 0):
            if not done[i] and schur[i, i] * scale[i] > best * 1.0001:
                k, best = i, schur[i, i] * scale[i]
        if k < 0:
            if spring == m:
                break
            k, spring = spring, spring + 1
            if not schur[k, k] > 0:
                return False
        order[rank], done[k], rank = k, True, rank + 1
        pivot, inverse = at(schur, k * n), 1 / schur[k, k]
        for i in range(m):
            if not done[i] and pivot[i] != 0:
                row, factor = at(schur, i * n), pivot[i] * inverse
                for j in range(n):
                    row[j] -= factor * pivot[j]
    x[:m] = 0.0
    r = n - m
    for step in range(rank - 1, -1, -1):
        k = order[step]
        row, inverse = at(x, k * r), -1 / schur[k, k]
        for j in range(r):
            row[j] = schur[k, m + j] * inverse
        for later in order[step + 1 : rank]:
            other, factor = at(x, later * r), schur[k, later] * inverse
            for j in range(r):
                row[j] += factor * other[j]
    return True


@kernel
def solve_patches(
    skeleton: Skeleton, patches: Patches, leaf: int, begin: int, end: int, out: Floats
) -> tuple[int, float]:
    """Solve some patches. Returns the first that failed or -1, and the flops spent.

    For each patch and each of its cells in turn, ``out`` receives the values of the cell's
    unknowns, with one column for each function. A node is free where the patch holds all its
    cells. The loads ride along as variables that are never eliminated, which leaves only a back
    substitution.
    """
    keys, kind = skeleton.keys, skeleton.kind
    count, variable = np.zeros(len(kind), np.int64), np.empty(len(kind), np.int64)
    loaded, written, flops = np.zeros(len(skeleton.unknowns), np.bool_), 0, 0.0
    for p in range(begin, end):
        cells, functions = entries(patches.cells, p), entries(patches.functions, p)
        order, cuts = cells.copy(), np.empty(len(cells), np.int8)
        bisect(skeleton.axes, order, leaf, cuts)

        for c in entries(patches.loaded, p):
            loaded[c] = True
        starts = np.zeros(len(order) + 1, np.int64)
        for e, c in enumerate(order):
            size = keys.start[c + 1] - keys.start[c] if loaded[c] else skeleton.unknowns[c]
            starts[e + 1], loaded[c] = starts[e] + size, False
        held = np.empty(starts[-1], np.int64)
        for e, c in enumerate(order):
            for i in range(starts[e + 1] - starts[e]):
                key = held[starts[e] + i] = keys.data[keys.start[c] + i]
                count[key] += 1
                variable[key] = -1
        # Free nodes first, then the constraints, the springs and the loads.
        ends = np.zeros(3, np.int64)
        n = 0
        for sort in range(3):
            for key in held:
                wanted = count[key] if sort == 0 else -sort
                if kind[key] == wanted and variable[key] < 0:
                    variable[key], n = n, n + 1
            ends[sort] = n
        variables, r = np.empty(len(held), np.int64), len(functions)
        for i, key in enumerate(held):
            variables[i], count[key] = variable[key], 0
            if kind[key] == SEED:
                j = np.searchsorted(functions, skeleton.function[key])
                variables[i] = n + j if j < r and functions[j] == skeleton.function[key] else -1

        m = n - ends[0]
        border = np.empty((n + r, 0))
        plan = analyse(starts, variables, cuts, n + r, m + r, border.shape[1])
        factor, schur, x = np.empty(plan.stored[-1]), np.empty((m + r, m + r)), np.empty((n + r, r))
        value_starts = skeleton.value_start[order]
        if not (
            factorize(plan, starts, variables, skeleton.values, value_starts, border, factor, schur)
            and _solve_multipliers(schur, ends[1] - ends[0], m, x[ends[0] :])
        ):
            return p, flops
        for i in range(r):
            for j in range(r):
                x[n + i, j] = i == j
        back_substitute(plan, factor, x)
        for f in range(len(plan.tree)):
            size = plan.start[f + 1] - plan.start[f]
            rest = size - (plan.pivots[f + 1] - plan.pivots[f])
            flops += (size**3 - rest**3) / 3 + r * (size**2 - rest**2)

        for c in cells:
            for i in range(keys.start[c], keys.start[c] + skeleton.unknowns[c]):
                v, target = variable[keys.data[i]], at(out, written)
                for j in range(r):
                    target[j] = x[plan.place[v], j] if v >= 0 else 0.0
                written += r
    return -1, flops


@kernel
def add_solutions(
    patches: Patches, begin: int, end: int, solutions: Floats, functions: Lists, out: Blocks
) -> None:
    """Add what :func:`solve_patches` gave to each cell's block, whose columns are ``functions``."""
    source = at(solutions, 0)
    for p in range(begin, end):
        solved = entries(patches.functions, p)
        columns = np.empty(len(solved), np.int64)
        for c in entries(patches.cells, p):
            own, column = entries(functions, c), 0
            for j, f in enumerate(solved):
                while own[column] != f:
                    column += 1
                columns[j] = column
            for i in range(out.rows[c]):
                row = at(out.data, out.start[c] + i * len(own))
                for j in range(len(solved)):
                    row[columns[j]] += source[j]
                source = at(source, len(solved))
