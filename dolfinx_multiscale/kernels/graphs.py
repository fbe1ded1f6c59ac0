"""Connected components, by union and find."""

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import Pointer, at, kernel
from dolfinx_multiscale.kernels.blocks import Lists


@kernel
def _root(parent: Pointer, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def _join(parent: Pointer, one: int, other: int) -> None:
    one, other = _root(parent, one), _root(parent, other)
    parent[max(one, other)] = min(one, other)


@kernel
def _flattened(parent: Ints) -> Ints:
    for node in range(len(parent)):
        parent[node] = parent[parent[node]]
    return parent


@kernel
def components(nodes: Ints, count: int) -> Ints:
    """For each of ``count`` nodes, the least node that the rows of ``nodes`` connect it to."""
    parent = np.arange(count)
    for e in range(len(nodes)):
        for v in range(1, nodes.shape[1]):
            _join(at(parent, 0), nodes[e, 0], nodes[e, v])
    return _flattened(parent)


@kernel
def pieces(lists: Lists, pairs: Ints) -> Ints:
    """For each entry of sorted lists, the first that it is connected to.

    Equal entries are connected where their two lists are one of ``pairs``.
    """
    parent = np.arange(len(lists.data))
    for one, other in pairs:
        j, end = lists.start[other], lists.start[other + 1]
        for i in range(lists.start[one], lists.start[one + 1]):
            while j < end and lists.data[j] < lists.data[i]:
                j += 1
            if j < end and lists.data[j] == lists.data[i]:
                _join(at(parent, 0), i, j)
    return _flattened(parent)


@kernel
def meetings(fragment: Ints, functions: Ints, values: Floats, count: int) -> Ints:
    """``fragment * count + function`` for the nonzeros of sparse rows, with few repeats."""
    latest, keys, found = np.full(count, -1), np.empty(functions.size, np.int64), 0
    for r in range(len(fragment)):
        for j in range(functions.shape[1]):
            f = functions[r, j]
            if values[r, j] != 0 and latest[f] != fragment[r]:
                latest[f], keys[found] = fragment[r], fragment[r] * count + f
                found += 1
    return keys[:found]


@kernel
def bodies(nodes: Ints, holders: Lists, least: int) -> Ints:
    """For each element, the first that it reaches by steps across ``least`` shared nodes."""
    parent, shared = np.arange(len(nodes)), np.zeros(len(nodes), np.int64)
    for e in range(len(nodes)):
        for step in (1, -1):
            for node in nodes[e]:
                for i in range(holders.start[node], holders.start[node + 1]):
                    other = holders.data[i]
                    shared[other] += step
                    if step > 0 and other < e and shared[other] == least:
                        _join(at(parent, 0), e, other)
    return _flattened(parent)
