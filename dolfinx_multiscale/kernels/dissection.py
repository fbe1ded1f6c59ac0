"""Nested dissection of a set of elements, and the fronts that it leads to.

An element is a small dense matrix over a list of variables: a fine cell over its nodes, or a
condensed coarse cell over its rim. The elements are cut in halves again and again. A variable is
eliminated in the smallest part that holds all its elements.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import kernel

UNCUT = 127


@kernel
def _sort(order: Ints, keys: Floats, scratch: Ints, begin: int, end: int) -> None:
    """Stable merge sort of ``order[begin:end]`` by ``keys[order]``."""
    width = 1
    while width < end - begin:
        for low in range(begin, end - width, 2 * width):
            middle, high = low + width, min(low + 2 * width, end)
            if keys[order[middle - 1]] <= keys[order[middle]]:
                continue
            for i in range(low, middle):
                scratch[i] = order[i]
            i, j = low, middle
            while i < middle:
                if j < high and keys[order[j]] < keys[scratch[i]]:
                    order[i + j - middle] = order[j]
                    j += 1
                else:
                    order[i + j - middle] = scratch[i]
                    i += 1
        width *= 2


@kernel
def bisect(axes: Floats, order: Ints, leaf: int, cuts: Ints) -> None:
    """Reorder elements by recursive bisection of their midpoints, ``axes[:, order]``.

    ``cuts[i]`` becomes the depth of the cut before element ``i``, or ``UNCUT``. Parts of up to
    ``leaf`` elements stay whole.
    """
    cuts[:] = UNCUT
    scratch, parts = np.empty(len(order), np.int64), [(0, len(order), 0)]
    while parts:
        begin, end, depth = parts.pop()
        if end - begin <= leaf or depth == UNCUT:
            continue
        axis, longest = 0, -1.0
        for k in range(len(axes)):
            low, high = np.inf, -np.inf
            for i in range(begin, end):
                low, high = min(low, axes[k, order[i]]), max(high, axes[k, order[i]])
            if high - low > 1.0001 * longest:
                axis, longest = k, high - low
        keys = axes[axis]
        _sort(order, keys, scratch, begin, end)
        # A wide gap between midpoints is a line of the mesh, and so a short separator.
        middle, best = (begin + end) // 2, 0.0
        for i in range(begin + 1, end):
            score = (keys[order[i]] - keys[order[i - 1]]) * min(i - begin, end - i) ** 2
            if score > 1.0001 * best:
                middle, best = i, score
        cuts[middle] = depth
        parts.append((begin, middle, depth + 1))
        parts.append((middle, end, depth + 1))


class Plan(NamedTuple):
    """The fronts of an elimination, children before parents.

    Attributes:
        place: Each variable's number in the order of elimination. Kept variables keep theirs.
        tree: For each front: its first element and the one after its last, its first child or -1
            (the second is the front before it), and its parent.
        start: Where each front's variables begin in ``members``.
        members: The places of the variables of each front, ascending.
        pivots: The place of each front's first pivot.
        stored: Where each front's rows begin in the factor.
        stacked: Where each front's matrix begins in the work space, and last the size of that.
    """

    place: Ints
    tree: Ints
    start: Ints
    members: Ints
    pivots: Ints
    stored: Ints
    stacked: Ints


@kernel
def tree_of(cuts: Ints) -> Ints:
    """The ``tree`` of a :class:`Plan`."""
    leaves = 1
    for i in range(1, len(cuts)):
        leaves += cuts[i] != UNCUT
    tree, pending = np.full((2 * leaves - 1, 4), -1), np.empty(UNCUT + 2, np.int64)
    count, top, begin = 0, 0, 0
    for end in range(1, len(cuts) + 1):
        depth = cuts[end] if end < len(cuts) else -1
        if depth == UNCUT:
            continue
        tree[count, 0], tree[count, 1] = begin, end
        while top > 0 and cuts[tree[count, 0]] > depth:
            top -= 1
            left = pending[top]
            tree[left, 3] = tree[count, 3] = count + 1
            count += 1
            tree[count, 0], tree[count, 1], tree[count, 2] = tree[left, 0], end, left
        pending[top], top, count, begin = count, top + 1, count + 1, end
    return tree


@kernel
def analyse(starts: Ints, variables: Ints, cuts: Ints, n: int, kept: int, border: int) -> Plan:
    """Plan the elimination of all but the last ``kept`` of ``n`` variables.

    Element ``e`` has ``variables[starts[e]:starts[e + 1]]``, where -1 is one that is held at zero.
    The last ``border`` variables are in no element, but couple to every other variable.
    """
    tree = tree_of(cuts)
    fronts = len(tree)
    root = fronts - 1

    # For each variable a chain through the leaves that hold it, from the last to the first.
    head, links = np.full(n, -1), 0
    leaf, link = np.empty(len(variables), np.int64), np.empty(len(variables), np.int64)
    for f in range(fronts):
        if tree[f, 2] < 0:
            for i in range(starts[tree[f, 0]], starts[tree[f, 1]]):
                v = variables[i]
                if v >= 0 and (head[v] < 0 or leaf[head[v]] != f):
                    leaf[links], link[links], head[v] = f, head[v], links
                    links += 1

    # Climb from those leaves to their common ancestor. The variable is in each front on the way.
    home, visited = np.full(n, root), np.full(fronts, -1)
    path, path_start = np.empty(links * 4 + 2 * n + fronts, np.int64), np.zeros(n + 1, np.int64)
    start, pivots = np.zeros(fronts + 1, np.int64), np.zeros(fronts + 1, np.int64)
    steps = 0
    for v in range(n - border):
        if steps + fronts > len(path):
            path = np.concatenate((path, path))
        i = head[v]
        if v < n - kept and i >= 0:
            first = i
            while link[first] >= 0:
                first = link[first]
            f = leaf[first]
            while f < leaf[i]:
                f = tree[f, 3]
            home[v] = f
        visited[home[v]], path[steps] = v, home[v]
        start[home[v] + 1] += 1
        steps += 1
        while i >= 0:
            f = leaf[i]
            while visited[f] != v:
                visited[f], path[steps] = v, f
                start[f + 1] += 1
                f, steps = tree[f, 3], steps + 1
            i = link[i]
        path_start[v + 1] = steps
        if v < n - kept:
            pivots[home[v] + 1] += 1

    stored = np.zeros(fronts + 1, np.int64)
    for f in range(fronts):
        size = start[f + 1] + border
        stored[f + 1] = stored[f] + pivots[f + 1] * size
        start[f + 1], pivots[f + 1] = start[f] + size, pivots[f] + pivots[f + 1]
    place, order, cursor = np.arange(n), np.arange(n), pivots.copy()
    for v in range(n - kept):
        place[v] = cursor[home[v]]
        order[place[v]] = v
        cursor[home[v]] += 1
    members, cursor = np.empty(start[fronts], np.int64), start.copy()
    for position in range(n - border):
        for i in range(path_start[order[position]], path_start[order[position] + 1]):
            members[cursor[path[i]]] = position
            cursor[path[i]] += 1
    for f in range(fronts):
        for j in range(border):
            members[cursor[f] + j] = n - border + j
    return Plan(place, tree, start, members, pivots, stored, _stack(tree, start))


@kernel
def _stack(tree: Ints, start: Ints) -> Ints:
    """Offsets into two stacks, used by turns, so that a front never overlaps its children."""
    fronts = len(tree)
    side, stacked = np.zeros(fronts, np.int64), np.zeros(fronts + 1, np.int64)
    for f in range(fronts - 2, -1, -1):
        side[f] = 1 - side[tree[f, 3]]
    top, most = np.zeros(2, np.int64), np.zeros(2, np.int64)
    for f in range(fronts):
        stacked[f] = top[side[f]]
        top[side[f]] += (start[f + 1] - start[f]) ** 2
        most[side[f]] = max(most[side[f]], top[side[f]])
        if tree[f, 2] >= 0:
            top[1 - side[f]] = stacked[tree[f, 2]]
    for f in range(fronts):
        stacked[f] += side[f] * most[0]
    stacked[fronts] = most[0] + most[1]
    return stacked
