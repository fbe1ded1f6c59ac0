"""The elliptic micro problems of FE-HMM, on a grid of equal cubes.

A micro function is a linear one plus a corrector, and has no energy in common with any corrector.
Each domain takes one factorization, and a right-hand side for each unit gradient. Inside this
module lengths are in micro cells.
"""

import contextlib
import math

from mpi4py import MPI

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints, lattice, unrolled
from dolfinx_multiscale.common.options import Options
from dolfinx_multiscale.homogenization.elements import product_rule, unit_matrices
from dolfinx_multiscale.homogenization.fft import Stalled, VoxelProblem
from dolfinx_multiscale.kernels.dissection import analyse, bisect
from dolfinx_multiscale.kernels.sampling_domains import covariances, solve_domains
from dolfinx_multiscale.mesh.periodic import match_faces
from dolfinx_multiscale.model.equations import ELASTIC, Equation

# Parts of a dissection with up to this many dofs are not cut further.
_LEAF_DOFS = 32
# From this many cells a side, the FFT solver beats a factorization for elasticity in 3D.
FEWEST_ITERATED = 18


def _gauss(degree: int) -> tuple[Floats, Floats]:
    points, weights = np.polynomial.legendre.leggauss(degree + 1)
    return (points + 1) / 2, weights / 2


def micro_ticks(cells: int, degree: int) -> Floats:
    """Where along a side, from 0 to 1, the micro problems read the medium."""
    return ((np.arange(cells)[:, None] + _gauss(degree)[0]) / cells).ravel()


def _iterates(equation: Equation, d: int, cells: int, degree: int, periodic: bool) -> bool:
    return equation is ELASTIC and d == 3 and degree == 1 and periodic and cells >= FEWEST_ITERATED


def micro_bytes(equation: Equation, d: int, cells: int, degree: int, periodic: bool) -> float:
    """About the memory that one micro problem takes."""
    n = float(cells * degree)
    factor = {1: 20 * n, 2: 12 * n**2 * math.log2(n + 1), 3: 50 * n**4}[d]
    factor *= not _iterates(equation, d, cells, degree, periodic)
    (m, components, _), nodes = equation.unit_gradients(d).shape, (degree + 1) ** d
    elements = float(cells) ** d * nodes * (nodes * components**2 + 4 * m * m)
    return 8 * (factor * components**2 + elements)


def _distinct_entries(a: Floats) -> tuple[Floats, Floats]:
    """Symmetric matrices by cell and point, as few patterns of ones and the samples of each."""
    a = a[:, :1] if (a == a[:, :1]).all() else a
    patterns: list[Floats] = []
    samples: list[Floats] = []
    for i, j in zip(*np.nonzero(np.triu(a.any(axis=(0, 1))))):
        k = next(
            (k for k, s in enumerate(samples) if np.array_equal(s, a[..., i, j])), len(samples)
        )
        if k == len(samples):
            patterns.append(np.zeros(a.shape[2:]))
            samples.append(a[..., i, j])
        patterns[k][[i, j], [j, i]] = 1.0
    return np.array(patterns), np.stack(samples, axis=-1)


class MicroProblems:
    """The problems on sampling domains of one grid. Making it is collective.

    Coefficients come as ``(domain, [z, y,] x, *shape)``, sampled at :func:`micro_ticks`.

    Args:
        comm: The ranks that share the compilation.
        equation: The scalar or the elastic one.
        d: The dimension.
        cells: Micro cells along a side.
        degree: The micro degree.
        periodic: Whether correctors are periodic, or else vanish on the boundary.
        options: Compiler options.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        equation: Equation,
        d: int,
        cells: int,
        degree: int,
        periodic: bool,
        options: Options,
    ) -> None:
        self._d, self._cells, self._degree = d, cells, degree
        ticks, weights = _gauss(degree)
        unit = unit_matrices(comm, equation, degree, product_rule(d, ticks, weights), options)
        self._weights, (size, m) = np.tile(weights, cells) / cells, unit.linear.shape
        self._m, self._components = m, size // (degree + 1) ** d
        self._unit, self._iterates = unit, _iterates(equation, d, cells, degree, periodic)
        load = unit.stiffness @ unit.linear
        tables = unit.stiffness[..., *np.tril_indices(size)], load.reshape(*load.shape[:3], -1)
        # By the number of a coefficient's entries: a scalar stands for a multiple of the identity.
        self._tables = {
            m * m: [table.reshape(-1, table.shape[-1]) for table in tables],
            1: [np.einsum("qiin->qn", table) for table in tables],
        }
        self._mass = np.ascontiguousarray(unit.mass.reshape(-1, size * size).T)

        side = cells * degree
        points, corners = lattice([side + 1] * d), lattice([cells] * d)
        if periodic:
            master = match_faces(points / side, np.zeros(d), np.ones(d), range(d))
            # Holding one node removes the translations, which have no gradient.
            held = master == 0
        else:
            master, held = np.arange(len(points)), (points % side == 0).any(axis=1)
        free = ~held & (master == np.arange(len(points)))
        number = unrolled((np.cumsum(free) - 1)[master], self._components)
        variable = np.where(np.repeat(held, self._components), -1, number)
        self._strides = (side + 1) ** np.arange(d)
        nodes = (degree * corners[:, None] + lattice([degree + 1] * d)) @ self._strides

        order, cuts = np.arange(len(nodes)), np.empty(len(nodes), np.int8)
        leaf = _LEAF_DOFS // (degree**d * self._components) or 1
        bisect(np.array(corners.T, np.float64, order="C"), order, leaf, cuts)
        dofs = unrolled(nodes, self._components)
        starts, variables = size * np.arange(len(nodes) + 1), variable[dofs[order]].ravel()
        plan = analyse(starts, variables, cuts, int(free.sum()) * self._components + m, m, m)
        self._row = np.where(variable < 0, len(plan.place), plan.place[variable])
        self._rows = np.ascontiguousarray(self._row[dofs])
        self._layout = plan, starts, variables, order * tables[0].shape[-1], self._rows

    def _by_cell(self, values: Floats) -> Floats:
        """Samples as ``(domain, cell, point, entry)``."""
        d, count = self._d, len(values)
        split = values.reshape(count, *[self._cells, self._degree + 1] * d, -1)
        axes = 0, *range(1, 2 * d, 2), *range(2, 2 * d + 1, 2), 2 * d + 1
        return split.transpose(axes).reshape(count, len(self._rows), -1, split.shape[-1])

    def _elements(self, a: Floats) -> list[Floats]:
        """The element matrices, and the loads of the unit gradients, by domain."""
        values = self._by_cell(a)
        flat = np.ascontiguousarray(values).reshape(len(a) * len(self._rows), -1)
        return [(flat @ table).reshape(len(a), -1) for table in self._tables[values.shape[-1]]]

    def _solve(self, matrices: Floats, loads: Floats, keep: bool) -> tuple[Floats, Floats]:
        m, count = self._m, len(matrices)
        schur = np.empty((count, m, m))
        x = np.empty((count if keep else 0, len(self._layout[0].place) + 1, m))
        if solve_domains(*self._layout, matrices, loads, schur, x) >= 0:
            raise RuntimeError(
                "The Cholesky factorization of a micro problem failed: the contrast of a in a "
                "sampling domain is beyond double precision."
            )
        return schur, x

    def mean(self, values: Floats) -> Floats:
        """The mean over each domain."""
        for _ in range(self._d):
            shape = values.shape
            values = (self._weights @ values.reshape(*shape[:2], -1)).reshape(-1, *shape[2:])
        return values

    def _iterate(self, a: Floats) -> tuple[Floats, Floats]:
        """``a0`` and the correctors of one periodic domain, by the FFT solver."""
        counts, m = np.full(self._d, self._cells), self._m
        patterns, samples = _distinct_entries(
            self._by_cell(a[None])[0].reshape(len(self._rows), -1, m, m)
        )
        problem = VoxelProblem(counts, self._unit, patterns, samples, 1e-8)
        chi = np.array([problem.corrector(k) for k in range(m)])
        a0 = np.array([problem.energies(chi, k) for k in range(m)]) / len(self._rows)
        # A cell's first dofs are those of its lowest node, and the held node is the first of all.
        by_node, x = (
            chi.reshape(m, self._components, -1).T,
            np.zeros((len(self._layout[0].place) + 1, m)),
        )
        x[self._rows[:, : self._components]] = by_node - by_node[0]
        return (a0 + a0.T) / 2, x

    def solve(self, a: Floats, correctors: bool = False) -> tuple[Floats, Floats]:
        """``a0``, the mean energy of the micro functions; and on request their correctors."""
        if self._iterates:
            with contextlib.suppress(Stalled):
                a0, chi = map(np.array, zip(*map(self._iterate, a)))
                return a0, chi
        matrices, loads = self._elements(a)
        schur, chi = self._solve(matrices, loads, correctors)
        mean = self.mean(a)
        mean = mean[:, None, None] * np.eye(self._m) if mean.ndim == 1 else mean
        return (mean + mean.transpose(0, 2, 1)) / 2 + schur / len(self._rows), chi

    def spread(self, chi: Floats, density: Floats) -> Floats:
        """The mean of ``chi chi^T`` for a side of 1, with ``chi`` of zero mean; both by mass.

        In 1D the micro function is measured against the mass coordinate, whose slope is the
        density over its mean. That carries all the dispersion that a varying density adds.
        """
        if self._d == 1 and density.strides[1]:
            matrices = self._elements(np.ones(density.shape))[0]
            shift = self._solve(matrices, self._elements(density)[1], True)[1]
            chi = chi + shift / self.mean(density)[:, None, None]
        masses = self._mass @ self._by_cell(density)[..., 0].transpose(0, 2, 1)
        return covariances(self._rows, np.ascontiguousarray(masses), chi) / self._cells**2

    def evaluate(self, chi: Floats, density: Floats, which: Ints, points: Floats) -> Floats:
        """The correctors of zero mean, for a side of 1, at a point of each domain in ``which``.

        They come by point, component and unit gradient.
        """
        size, components = self._rows.shape[1], self._components
        shares = self._by_cell(density)[..., 0] @ self._mass.reshape(size, size, -1).sum(axis=0).T
        shares = shares[..., ::components] / shares[..., ::components].sum((1, 2), keepdims=True)
        by_node = chi[:, self._rows.reshape(len(self._rows), -1, components)]
        mean = np.einsum("ken,kencm->kcm", shares, by_node)
        cell = np.minimum((points * self._cells).astype(np.int64), self._cells - 1)
        nodes = np.linspace(0, 1, self._degree + 1)
        powers = (points * self._cells - cell)[..., None] ** np.arange(len(nodes))
        lagrange = powers @ np.linalg.inv(np.vander(nodes, increasing=True))
        values = -mean[which % len(mean)]
        for node in lattice([len(nodes)] * self._d):
            weight = lagrange[:, np.arange(self._d), node].prod(axis=1)
            rows = self._row.reshape(-1, components)[(self._degree * cell + node) @ self._strides]
            values += weight[:, None, None] * chi[which[:, None] % len(chi), rows]
        return values / self._cells
