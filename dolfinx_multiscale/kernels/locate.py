"""Points in cells with straight edges."""

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import at, kernel


@kernel
def _pull_back(x: Floats, vertices: Ints, point: Floats, xi: Floats, system: Floats) -> float:
    """Set ``xi`` to the reference point, and return how far that is outside the reference cell."""
    d = len(point)
    simplex = len(vertices) == d + 1
    xi[:] = 0.0 if simplex else 0.5
    for _ in range(20):
        system[:] = 0.0
        for i in range(d):
            system[i, d] = point[i] - x[vertices[0], i]
        for v in range(1, len(vertices)):
            for j in range(d + 1):
                # The derivative of vertex v's weight along j; for j = d, minus the weight.
                if simplex:
                    factor = -xi[v - 1] if j == d else 1.0 * (j == v - 1)
                else:
                    factor = -1.0 if j == d else 1.0
                    for k in range(d):
                        if k == j:
                            factor *= 1.0 if v >> k & 1 else -1.0
                        else:
                            factor *= xi[k] if v >> k & 1 else 1.0 - xi[k]
                for i in range(d):
                    system[i, j] += factor * (x[vertices[v], i] - x[vertices[0], i])
        for k in range(d):
            pivot = k
            for i in range(k + 1, d):
                if abs(system[i, k]) > abs(system[pivot, k]):
                    pivot = i
            for j in range(d + 1):
                system[k, j], system[pivot, j] = system[pivot, j], system[k, j]
            for i in range(d):
                if i != k:
                    factor = system[i, k] / system[k, k]
                    for j in range(k, d + 1):
                        system[i, j] -= factor * system[k, j]
        change = 0.0
        for k in range(d):
            xi[k] += system[k, d] / system[k, k]
            change += abs(system[k, d] / system[k, k])
        if simplex or change < 1e-9:
            outside, total = 0.0, 0.0
            for k in range(d):
                outside = max(outside, -xi[k], xi[k] - 1.0)
                total += xi[k]
            return max(outside, total - 1.0) if simplex else outside
    return np.inf


@kernel
def pull_back(x: Floats, cells: Ints, which: Ints, points: Floats) -> tuple[Floats, Floats]:
    """Reference coordinates of each point in the cell named for it, and how far outside it is."""
    d = points.shape[1]
    reference, outside = np.empty_like(points), np.empty(len(points))
    system = np.empty((d, d + 1))
    for p in range(len(points)):
        outside[p] = _pull_back(x, cells[which[p]], points[p], reference[p], system)
    return reference, outside


@kernel
def find_cells(x: Floats, cells: Ints, points: Floats, margin: float) -> Ints:
    """For each point the cell that it is least outside of, or -1 if none is near.

    A cell is near if its bounding box, grown by ``margin`` times its size, holds the point. The
    points are put into buckets, so the work is linear in the numbers of cells and points.
    """
    n, d = points.shape
    found, best = np.full(n, -1), np.full(n, np.inf)
    if n == 0:
        return found
    side = max(1, int(max(n, 4096) ** (1 / d)))
    origin, top, scale = np.empty(d), np.empty(d), np.empty(d)
    for k in range(d):
        origin[k], top[k] = points[:, k].min(), points[:, k].max()
        scale[k] = (side - 0.5) / (top[k] - origin[k]) if top[k] > origin[k] else 0.0
    head, following = np.full(side**d, -1), np.empty(n, np.int64)
    for p in range(n):
        bucket = 0
        for k in range(d - 1, -1, -1):
            bucket = bucket * side + int((points[p, k] - origin[k]) * scale[k])
        following[p], head[bucket] = head[bucket], p

    low, high, xi, system = np.empty(d), np.empty(d), np.empty(d), np.empty((d, d + 1))
    begin, end = np.zeros(3, np.int64), np.ones(3, np.int64)
    for c in range(len(cells)):
        near, vertices = True, at(cells, c * cells.shape[1])
        for k in range(d - 1, -1, -1):
            axis = at(x, k)
            least = most = axis[vertices[0] * x.shape[1]]
            for v in range(1, cells.shape[1]):
                value = axis[vertices[v] * x.shape[1]]
                least, most = min(least, value), max(most, value)
            low[k], high[k] = least - margin * (most - least), most + margin * (most - least)
            near = high[k] >= origin[k] and low[k] <= top[k]
            if not near:
                break
            begin[k] = int((max(low[k], origin[k]) - origin[k]) * scale[k])
            end[k] = int((min(high[k], top[k]) - origin[k]) * scale[k]) + 1
        if not near:
            continue
        for iz in range(begin[2], end[2]):
            for iy in range(begin[1], end[1]):
                for ix in range(begin[0], end[0]):
                    p = head[(iz * side + iy) * side + ix]
                    while p >= 0:
                        boxed = best[p] > 0.0
                        for k in range(d):
                            boxed = boxed and low[k] <= points[p, k] <= high[k]
                        if boxed:
                            outside = _pull_back(x, cells[c], points[p], xi, system)
                            if outside < best[p]:
                                best[p], found[p] = outside, c
                        p = following[p]
    return found
