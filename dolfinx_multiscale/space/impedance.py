"""The impedance of an absorbing boundary.

A long wave feels the effective medium, not the cell that happens to touch the boundary. So the
local impedance ``sqrt(density n.a.n)`` is scaled, window by window, to have the effective
impedance as its mean. The effective ``n.a.n`` is the geometric mean of the Cardwell-Parsons
bounds. That is exact for layers along or across the boundary, and for a checkerboard.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from dolfinx_multiscale.common import geometry
from dolfinx_multiscale.common.arrays import Bools, Floats, Ints
from dolfinx_multiscale.common.parallel import gather_all, reduce_all
from dolfinx_multiscale.model.boundary import facet_cells, facet_points
from dolfinx_multiscale.model.media import cellwise

# Samples in a window, into the depth and along each tangent, by dimension.
_SAMPLES = {1: (4096, 1), 2: (89, 34), 3: (21, 8)}
_GOLDEN = (np.sqrt(5) - 1) / 2


def impedance(
    mesh: Mesh, facets: Ints, a: Floats, density: Floats, window: float | None
) -> fem.Function:
    """The impedance on the cells behind ``facets``, from cell means of the medium. Collective."""
    middle = geometry.midpoints(mesh)[: len(density)]
    cells = facet_cells(mesh, facets)
    centre, normal, area = _facet_geometry(mesh, facets, middle[cells])
    local = np.sqrt(density[cells] * _along(a[cells], normal))
    lower, upper = geometry.bounding_box(mesh)
    # By default a window stays within the first quarter of a slender domain.
    deepest = (upper - lower) / 4 if window is None else np.full(len(lower), window)
    window = (upper - lower).max() / 16 if window is None else window
    if window > 0:
        # The shifts keep the facets of regular meshes away from the steps of floor().
        keys = np.floor(np.hstack([(centre - lower) / window + 1e-3 * _GOLDEN, 2 * normal + 0.51]))
        known, index = np.unique(gather_all(mesh.comm, keys), axis=0, return_inverse=True)
        first = sum(mesh.comm.allgather(len(keys))[: mesh.comm.rank])
        station = index.ravel()[first : first + len(keys)]

        def mean(values: Floats) -> Floats:
            sums = np.zeros((len(known), values.shape[1] + 1))
            np.add.at(sums, station, np.column_stack([values, np.ones(len(area))]) * area[:, None])
            sums = reduce_all(mesh.comm, sums)
            return sums[:, :-1] / sums[:, -1:]

        inward = mean(normal)
        inward /= np.linalg.norm(inward, axis=1, keepdims=True)
        depths = np.minimum(window, np.abs(inward) @ deepest)
        effective = _effective(mesh, middle, a, density, mean(centre), inward, depths, window)
        local *= (effective / mean(local[:, None])[:, 0])[station]
    total = np.bincount(cells, area, len(density))
    weighted = np.bincount(cells, area * local, len(density))
    return cellwise(mesh, weighted / np.where(total > 0, total, 1.0))


def _along(a: Floats, normal: Floats) -> Floats:
    return a if a.ndim == 1 else np.einsum("ni,nij,nj->n", normal, a, normal)


def _facet_geometry(mesh: Mesh, facets: Ints, inside: Floats) -> tuple[Floats, Floats, Floats]:
    """The centre, the inward unit normal and the area of each facet."""
    d, points = mesh.geometry.dim, facet_points(mesh, facets)
    centre = points.mean(axis=1)[:, :d]
    if d == 1:
        normal = np.ones((len(facets), 1))
    elif d == 2:
        normal = (points[:, 1] - points[:, 0])[:, [1, 0]] * [1, -1]
    else:
        normal = np.cross(points[:, -1] - points[:, 0], points[:, 2] - points[:, 1]) / 2
    area = np.linalg.norm(normal, axis=1)
    sign = np.sign(((inside - centre) * normal).sum(axis=1))
    return centre, normal * (sign / area)[:, None], area


def _window(count: int) -> tuple[Floats, Floats]:
    """Points in (0, 1), jittered against aliasing, and Hann weights."""
    points = (np.arange(count) + (np.arange(1, count + 1) * _GOLDEN) % 1) / count
    weights = np.sin(np.pi * points) ** 2
    return points, weights / weights.sum()


def _nearest(comm: MPI.Comm, tree: KDTree, points: Floats, reach: float) -> tuple[Bools, Ints]:
    """Which points have their nearest cell on this rank, and those cells. Collective."""
    # The nudge settles ties between two cells in the same way on any ranks.
    points = points + 1e-6 * reach * np.sqrt([2.0, 3.0, 5.0])[: points.shape[1]]
    # A search far from a rank's cells is slow, so it is left for points that no rank is near.
    distance, cell = tree.query(points, distance_upper_bound=reach)
    least = reduce_all(comm, distance, MPI.MIN)
    far = np.isinf(least)
    distance[far], cell[far] = tree.query(points[far])
    least[far] = reduce_all(comm, distance[far], MPI.MIN)
    return distance == least, cell[distance == least]


def _effective(
    mesh: Mesh,
    middle: Floats,
    a: Floats,
    density: Floats,
    centres: Floats,
    normals: Floats,
    depths: Floats,
    width: float,
) -> Floats:
    """The effective impedance in the window behind each of ``centres``."""
    comm, d = mesh.comm, centres.shape[1]
    depth, down = _window(_SAMPLES[d][0])
    side, weights = _window(_SAMPLES[d][1])
    index = np.array(list(np.ndindex((len(side),) * (d - 1))), dtype=int)
    offset, across = side[index] - 0.5, weights[index].prod(axis=1)
    # Without these settings the tree takes longer to build than to use.
    tree = KDTree(middle, balanced_tree=False, compact_nodes=False)
    reach = 2 * float(np.linalg.norm(geometry.mean_widths(mesh)))
    result = np.empty(len(centres))
    for part in np.array_split(np.arange(len(centres)), len(centres) // 128 + 1):
        normal = normals[part, None]
        mirror = normal + np.eye(d)[0] * np.where(normal[..., :1] > -0.4, 1, -1)
        mirror /= np.linalg.norm(mirror, axis=2, keepdims=True)
        tangents = (np.eye(d) - 2 * mirror * mirror.transpose(0, 2, 1))[:, 1:]
        inward = centres[part, None] + depths[part, None, None] * depth[:, None] * normal
        points = inward[:, :, None] + (width * offset @ tangents)[:, None]
        # The nearest cell continues the medium where a window leaves the mesh.
        mine, cell = _nearest(comm, tree, points.reshape(-1, d), reach)
        samples = np.zeros((2, len(mine)))
        facing = np.broadcast_to(normal[:, None], points.shape).reshape(-1, d)[mine]
        samples[:, mine] = _along(a[cell], facing), density[cell]
        stiff, heavy = reduce_all(comm, samples, MPI.MAX).reshape(2, *points.shape[:3])
        bounds = (1 / (down @ (1 / stiff))) @ across, 1 / ((1 / (stiff @ across)) @ down)
        result[part] = np.sqrt((down @ heavy @ across) * np.sqrt(bounds[0] * bounds[1]))
    return result
