"""Cell problems on a grid of equal voxels, by conjugate gradients with no matrix.

The preconditioner is the exact inverse for the mean medium, applied by FFT. So the number of
iterations depends on the contrast and the geometry, but hardly on the size of the grid. The voxel's
matrix comes from the equation's compiled form. Each rank holds the grid and takes some loads.
"""

import functools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.fft
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_multiscale.common import geometry
from dolfinx_multiscale.common.arrays import Floats, Ints, lattice
from dolfinx_multiscale.common.memory import require_memory
from dolfinx_multiscale.common.parallel import collective, gather_all, reduce_all
from dolfinx_multiscale.common.work import in_chunks, one_blas_thread
from dolfinx_multiscale.homogenization.elements import unit_matrices
from dolfinx_multiscale.homogenization.medium import CellMedium
from dolfinx_multiscale.kernels.voxels import Stencil, apply_green, apply_stiffness, combine

# By dimension, about as many iterations as a factorization or multigrid costs.
MOST_ITERATIONS = {2: 400, 3: 3000}
# By dimension, the fewest cells for which the iteration is the faster.
FEWEST_CELLS = {2: 10_000, 3: 2_000}
_NOTHING = np.zeros(0)


class Stalled(RuntimeError):
    """The iteration has not reached its tolerance."""


@dataclass(frozen=True)
class Grid:
    """A mesh whose cells are voxels of a box, perhaps not all of them.

    Attributes:
        box: The lower and upper corner.
        counts: The voxels along x, y and z.
        voxels: The voxel of each cell of all ranks, with x running fastest.
        corners: Those of a voxel, from 0 to 1, in the order that all cells share; or ``None``.
    """

    box: Floats
    counts: Ints
    voxels: Ints
    corners: Ints | None

    @property
    def full(self) -> bool:
        """Whether every voxel is a cell."""
        return bool(len(self.voxels) == self.counts.prod())


def voxel_grid(mesh: Mesh, box: Floats) -> Grid | None:
    """The mesh as a grid in 2D or 3D, if it is one and has no crack. Collective."""
    comm, d, sides = mesh.comm, mesh.geometry.dim, box[1] - box[0]
    if mesh.topology.cell_name() not in geometry.BOXES[1:] or mesh.geometry.cmaps[0].degree > 1:
        return None
    x, vertices = mesh.geometry.x[:, :d], geometry.cell_vertices(mesh)[: geometry.cell_count(mesh)]
    typical = gather_all(comm, x[vertices[:1]])[0]
    counts = np.rint(sides / np.ptp(typical, axis=0))
    # Where few voxels are cells, their grid would cost more than their matrix.
    if counts.prod() > 20 * mesh.topology.index_map(d).size_global:
        return None
    counts, spacing = counts.astype(np.int64), sides / counts
    index = np.rint((x - box[0]) / spacing).astype(np.int64)
    fits = np.abs(box[0] + index * spacing - x).max(initial=0) <= geometry.tolerance(*box)
    strides, unit = np.cumprod([1, *(counts + 1)])[:d], lattice([2] * d)
    corners = np.rint((typical - typical.min(axis=0)) / spacing).astype(np.int64)
    numbers = (index @ strides)[vertices.T]
    lowest = numbers.min(axis=0)
    numbers -= lowest
    alike = (corners @ strides == numbers.T).all()
    pattern = np.sort(corners @ strides if alike else numbers.T)
    fits, alike = reduce_all(comm, [fits and (pattern == unit @ strides).all(), alike], MPI.LAND)
    if not fits:
        return None
    lowest, touched = gather_all(comm, lowest), np.zeros((counts + 1).prod(), bool)
    for offset in unit @ strides:
        touched[lowest + offset] = True
    if touched.sum() != mesh.topology.index_map(0).size_global:
        return None
    voxels = np.ravel_multi_index(np.unravel_index(lowest, counts[::-1] + 1), counts[::-1])
    return Grid(box, counts, voxels, corners if alike else None)


def paying_grid(V: fem.FunctionSpace, box: Floats, medium: CellMedium) -> Grid | None:
    """The grid, if the FFT solver can take the problem and should be the fastest. Collective."""
    mesh, d = V.mesh, V.mesh.geometry.dim
    count = mesh.topology.index_map(d).size_global
    if V.element.basix_element.degree > 1 or count < FEWEST_CELLS.get(d, np.inf):
        return None
    grid = voxel_grid(mesh, box)
    if grid is None or (grid.corners is None and not medium.constant):
        return None
    terms = len(medium.patterns()) * (1 if medium.constant else len(medium.rule.weights))
    fields = 3 * terms + V.dofmap.bs * (12 + len(medium.equation.unit_gradients(d)))
    try:
        require_memory(mesh.comm, 8.0 * fields * grid.counts.prod(), None, "The grid", "")
    except ValueError:
        return None  # a matrix is shared among the ranks, and the grid is not
    return grid


class VoxelSolver:
    """The cell problems of degree 1 on a grid. All methods are collective.

    Inside, a voxel's longest side and the largest mean coefficient are 1.

    Raises:
        Stalled: From a solve that takes too many iterations.
    """

    def __init__(
        self, V: fem.FunctionSpace, grid: Grid, medium: CellMedium, tolerance: float
    ) -> None:
        self._comm, self._tolerance, self._d = V.mesh.comm, tolerance, len(grid.counts)
        d, counts, rule = self._d, grid.counts, medium.rule
        self._shape = (V.dofmap.bs, int(counts[1:].prod()), int(counts[0]))
        self._counts, spacing = tuple(counts[::-1]), (grid.box[1] - grid.box[0]) / counts
        self._length, self._volume = spacing.max(), (counts * spacing / spacing.max()).prod()
        x = geometry.node_points(V)[: V.dofmap.index_map.size_local]
        index = np.rint((x - grid.box[0]) / spacing).astype(np.int64) % counts
        self._nodes = index @ np.cumprod([1, *counts])[:d]

        corners = (lattice([2] * d) if medium.constant else grid.corners) * spacing / self._length
        points = rule.points, rule.weights
        unit = unit_matrices(self._comm, medium.equation, 1, points, rule.options, corners)
        patterns, samples = medium.terms()
        matrices = np.einsum("tij,qijab->qtab", patterns, unit.stiffness)
        matrices = matrices.sum(axis=0) if medium.constant else np.concatenate(matrices)
        samples = gather_all(self._comm, samples.reshape(len(samples), len(matrices)))
        mean = samples.sum(axis=0) / counts.prod()
        self._size = np.abs(mean).max()
        # How much softer than the mean the solid gets, which hides errors from the residual.
        own = np.resize(np.trace(patterns, axis1=1, axis2=2) > 0, len(mean)) & (mean > 0)
        self._softest = min(c[c > 0].min() / m for c, m in zip(samples.T[own], mean[own]))
        spread = np.zeros((len(mean), counts.prod()))
        spread[:, grid.voxels] = samples.T / self._size
        self._coefficients = spread.reshape(-1, *self._shape[1:]).transpose(1, 0, 2).copy()

        steps = [np.array([[1.0, 1.0], [-1.0, 1.0]])] * d
        to_modes = functools.reduce(np.kron, [*steps, np.eye(V.dofmap.bs)])
        self._linear = np.ascontiguousarray((to_modes @ unit.linear).T)
        matrices = to_modes @ matrices @ to_modes.T / 4**d
        kept = np.abs(matrices) > 1e-14 * np.abs(matrices).max(axis=(1, 2), keepdims=True)
        ahead = (lattice(counts[1:])[:, None] + lattice([2] * (d - 1))) % counts[1:]
        lines = np.ascontiguousarray(ahead @ np.cumprod([1, *counts[1:]])[:-1])
        self._stencil = Stencil(lines, np.ascontiguousarray(np.argwhere(kept)), matrices[kept])
        reference = to_modes.T @ np.tensordot(mean / self._size, matrices, 1) @ to_modes
        self._green = _green(reference, counts)

    def _forces(self, u: Floats, k: int) -> tuple[Floats, Floats]:
        """Of ``u`` plus linear function ``k``: nodal forces, and energies with all those."""
        out, totals = np.empty(self._shape), np.zeros(self._linear.shape[1])
        apply_stiffness(self._stencil, self._coefficients, u, out, self._linear[k], totals)
        return out, self._linear @ totals

    def _precondition(self, r: Floats) -> Floats:
        axes = range(1, self._d + 1)
        spectrum = scipy.fft.rfftn(r.reshape(-1, *self._counts), axes=axes)
        apply_green(self._green, spectrum.view(np.float64).reshape(len(r), -1))
        # In two steps, the complex part works in place.
        spectrum = scipy.fft.ifftn(spectrum, axes=axes[:-1], overwrite_x=True)
        return scipy.fft.irfft(spectrum, self._counts[-1]).reshape(self._shape)

    def _iterate(self, r: Floats, energy: float) -> Floats:
        """Solve ``K u = r``, which lowers ``energy`` by ``u . K u``. ``r`` is overwritten."""
        u, p, q = (np.zeros(self._shape) for _ in range(3))
        square, product, start = np.vdot(r, r), np.inf, energy
        # A load may be nothing but rounding errors.
        enough = max(self._tolerance**2 * square, 1e-28 * energy**2 / r.size)
        for _ in range(MOST_ITERATIONS[self._d]):
            z = self._precondition(r)
            before, product = product, np.vdot(r, z)
            # At a high contrast the residual is small long before the error in the energy is.
            scale = max(abs(energy), 1e-3 * self._softest * start)
            if square <= enough and product <= self._tolerance * self._softest * scale:
                return u
            combine(1.0, z, product / before, p)
            apply_stiffness(self._stencil, self._coefficients, p, q, _NOTHING, _NOTHING)
            if not (curvature := np.vdot(p, q)) > 0:
                break
            combine(product / curvature, p, 1.0, u)
            square = combine(-product / curvature, q, 1.0, r)
            energy -= product**2 / curvature
        raise Stalled("Conjugate gradients with the FFT preconditioner have not converged.")

    def _at_nodes(self, u: Floats) -> Floats:
        return u.reshape(len(u), -1)[:, self._nodes].T.ravel()

    def first_order(self) -> tuple[Floats, list[Floats]]:
        """``a0``, and the owned dofs of the correctors."""
        comm, m = self._comm, len(self._linear)
        mine, solutions = range(comm.rank, m, comm.size), np.zeros((m, *self._shape))

        def solve(begin: int, _: int) -> Floats:
            forces, energies = self._forces(np.zeros(self._shape), mine[begin])
            return self._iterate(np.negative(forces, forces), energies[mine[begin]])

        with collective(comm):
            for u, k in zip(in_chunks(solve, len(mine), comm, "Cell problems", most=1), mine):
                solutions[k] = u
        for k in range(m):
            comm.Bcast(solutions[k], root=k % comm.size)
        # With the residual's share, the error of the energy is the square of the correctors'.
        a0 = np.zeros((m, m))
        for k in mine:
            forces, energies = self._forces(solutions[k], k)
            a0[k] = energies + solutions.reshape(m, -1) @ forces.ravel()
        a0 = reduce_all(comm, a0) * self._size / self._volume
        return (a0 + a0.T) / 2, [self._length * self._at_nodes(u) for u in solutions]

    def solve(self, load: Floats) -> Floats:
        """The owned dofs of a periodic solution, for those of a load without a resultant."""
        count, columns = int(np.prod(self._counts)), load.reshape(-1, self._shape[0]).T
        r = reduce_all(self._comm, [np.bincount(self._nodes, c, count) + 0.0 for c in columns])
        r /= self._size * self._length ** (self._d - 2)
        with collective(self._comm), one_blas_thread():
            u = self._iterate(r.reshape(self._shape), 0.0)
        return self._at_nodes(u)


def _green(matrix: Floats, counts: Ints) -> Floats:
    """By row, column and mode of a real FFT: the inverse of a grid whose voxels have one matrix."""
    corners = lattice([2] * len(counts))
    components = len(matrix) // len(corners)
    blocks = matrix.reshape(len(corners), components, len(corners), components)
    impulse = np.zeros((components, components, *counts[::-1]))
    for i, j in np.ndindex(len(corners), len(corners)):
        impulse[:, :, *((corners[i] - corners[j]) % counts)[::-1]] += blocks[i, :, j]
    # A voxel is symmetric about its centre, so the symbol is real.
    symbol = scipy.fft.rfftn(impulse, axes=range(2, impulse.ndim)).real
    symbol = symbol.reshape(components, components, -1).transpose(2, 0, 1)
    green = np.zeros(symbol.shape)
    green[1:] = np.linalg.inv(symbol[1:])
    return np.ascontiguousarray(green.transpose(1, 2, 0))
