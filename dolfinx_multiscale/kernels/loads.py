"""Points in fine cells, and the loads of values at those points."""

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import kernel


@kernel
def map_points(x: Floats, nodes: Ints, cells: Ints, shapes: Floats) -> Floats:
    """Reference points in some cells as ``(3, n)``; ``shapes`` is by point and geometry node."""
    count = len(shapes)
    out = np.empty((3, len(cells) * count))
    for i in range(len(cells)):
        for q in range(count):
            a = b = c = 0.0
            for n in range(shapes.shape[1]):
                node, weight = nodes[cells[i], n], shapes[q, n]
                a, b, c = a + weight * x[node, 0], b + weight * x[node, 1], c + weight * x[node, 2]
            out[0, i * count + q], out[1, i * count + q], out[2, i * count + q] = a, b, c
    return out


@kernel
def add_loads(
    x: Floats, nodes: Ints, dofs: Ints, cells: Ints, slopes: Floats, tests: Floats, values: Floats,
    out: Floats,
) -> None:  # fmt: skip
    """Add the integrals of values times test functions, over some cells or one facet of each.

    Args:
        x, nodes: The geometry's coordinates and dofmap.
        dofs: The nodes of the space in each cell.
        cells: Where to integrate.
        slopes: The geometry's shape functions along each edge of the reference cell or facet, by
            point, edge and node.
        tests: The test functions times the rule's weights, by point and node.
        values: By cell, point and component. One point stands for all.
        out: By node and component.
    """
    t, edges = np.zeros((3, 3)), slopes.shape[1]
    for i in range(len(cells)):
        cell, first = cells[i], nodes[cells[i], 0]
        for q in range(len(tests)):
            for e in range(edges):
                a = b = c = 0.0
                # Differences keep their digits far from the origin.
                for n in range(1, slopes.shape[2]):
                    node, slope = nodes[cell, n], slopes[q, e, n]
                    a += slope * (x[node, 0] - x[first, 0])
                    b += slope * (x[node, 1] - x[first, 1])
                    c += slope * (x[node, 2] - x[first, 2])
                t[e, 0], t[e, 1], t[e, 2] = a, b, c
            a, b, c = t[0, 0], t[0, 1], t[0, 2]
            if edges > 1:
                a, b, c = (
                    b * t[1, 2] - c * t[1, 1],
                    c * t[1, 0] - a * t[1, 2],
                    a * t[1, 1] - b * t[1, 0],
                )
            size = np.sqrt(a * a + b * b + c * c) if edges else 1.0
            if edges == 3:
                size = abs(a * t[2, 0] + b * t[2, 1] + c * t[2, 2])
            for k in range(out.shape[1]):
                value = size * values[i, min(q, values.shape[1] - 1), k]
                for n in range(tests.shape[1]):
                    out[dofs[cell, n], k] += value * tests[q, n]
