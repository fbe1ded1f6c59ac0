"""Periodic problems on a grid of equal voxels, by conjugate gradients with no matrix.

The preconditioner is the exact inverse for the mean medium, applied by FFT. So the number of
iterations depends on the contrast and the geometry, but hardly on the size of the grid. The voxel's
matrix comes from the equation's compiled form. Nothing here communicates.
"""

import functools

import numpy as np
import scipy.fft

from dolfinx_multiscale.common.arrays import Floats, Ints, lattice
from dolfinx_multiscale.homogenization.elements import UnitMatrices
from dolfinx_multiscale.kernels.voxels import Stencil, apply_green, apply_stiffness, combine

# By dimension, about as many iterations as a factorization or multigrid costs.
MOST_ITERATIONS = {2: 400, 3: 3000}
_NOTHING = np.zeros(0)


class Stalled(RuntimeError):
    """The iteration has not reached its tolerance."""


class VoxelProblem:
    """The stiffness matrix of degree 1 on a periodic grid, and its solver.

    Args:
        counts: The voxels along x, y and z.
        unit: The matrices of one voxel, whose sides should be of order 1.
        patterns: Constant matrices, of which the coefficient is a combination.
        samples: Their factors by voxel, point and pattern, with x running fastest. The points are
            those of ``unit``, or one for all of them.
        tolerance: The relative residual to reach.

    Attributes:
        shape: That of a field: by component, line of nodes and x.
    """

    def __init__(
        self, counts: Ints, unit: UnitMatrices, patterns: Floats, samples: Floats, tolerance: float
    ) -> None:
        self._counts, self._tolerance, self._d = tuple(counts[::-1]), tolerance, len(counts)
        d, components = len(counts), len(unit.linear) // 2 ** len(counts)
        self.shape = (components, int(counts[1:].prod()), int(counts[0]))
        matrices = np.einsum("tij,qijab->qtab", patterns, unit.stiffness)
        matrices = matrices.sum(axis=0) if samples.shape[1] == 1 else np.concatenate(matrices)
        samples = samples.reshape(*self.shape[1:], len(matrices)).transpose(0, 2, 1).copy()
        mean = samples.mean(axis=(0, 2))
        self._size = np.abs(mean).max()
        # How much softer than the mean the solid gets, which hides errors from the residual.
        own = np.resize(np.trace(patterns, axis1=1, axis2=2) > 0, len(mean)) & (mean > 0)
        least = samples.min(axis=(0, 2), initial=np.inf, where=samples > 0)
        self._softest = (least[own] / mean[own]).min()
        self._coefficients = np.divide(samples, self._size, samples)

        steps = [np.array([[1.0, 1.0], [-1.0, 1.0]])] * d
        to_modes = functools.reduce(np.kron, [*steps, np.eye(components)])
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
        out, totals = np.empty(self.shape), np.zeros(self._linear.shape[1])
        apply_stiffness(self._stencil, self._coefficients, u, out, self._linear[k], totals)
        return out, self._linear @ totals

    def _precondition(self, r: Floats) -> Floats:
        axes = range(1, self._d + 1)
        spectrum = scipy.fft.rfftn(r.reshape(-1, *self._counts), axes=axes)
        apply_green(self._green, spectrum.view(np.float64).reshape(len(r), -1))
        # In two steps, the complex part works in place.
        spectrum = scipy.fft.ifftn(spectrum, axes=axes[:-1], overwrite_x=True)
        return scipy.fft.irfft(spectrum, self._counts[-1]).reshape(self.shape)

    def _iterate(self, r: Floats, energy: float) -> Floats:
        """Solve ``K u = r``, which lowers ``energy`` by ``u . K u``. ``r`` is overwritten."""
        u, p, q = (np.zeros(self.shape) for _ in range(3))
        square, product, start = float(np.vdot(r, r)), np.inf, energy
        # A load may be nothing but rounding errors.
        enough = max(self._tolerance**2 * square, 1e-28 * energy**2 / r.size)
        for _ in range(MOST_ITERATIONS[self._d]):
            z = self._precondition(r)
            before, product = product, float(np.vdot(r, z))
            # At a high contrast the residual is small long before the error in the energy is.
            scale = max(abs(energy), 1e-3 * self._softest * start)
            if square <= enough and product <= self._tolerance * self._softest * scale:
                return u
            combine(1.0, z, product / before, p)
            apply_stiffness(self._stencil, self._coefficients, p, q, _NOTHING, _NOTHING)
            if not (curvature := float(np.vdot(p, q))) > 0:
                break
            combine(product / curvature, p, 1.0, u)
            square = combine(-product / curvature, q, 1.0, r)
            energy -= product**2 / curvature
        raise Stalled("Conjugate gradients with the FFT preconditioner have not converged.")

    def corrector(self, k: int) -> Floats:
        """The periodic field that brings unit gradient ``k`` to equilibrium. It may stall."""
        forces, energies = self._forces(np.zeros(self.shape), k)
        return self._iterate(np.negative(forces, forces), energies[k])

    def energies(self, correctors: Floats, k: int) -> Floats:
        """Row ``k`` of ``a0``, times the volume of the grid."""
        forces, energies = self._forces(correctors[k], k)
        # With the residual's share, the error is the square of that of the correctors.
        return self._size * (energies + correctors.reshape(len(energies), -1) @ forces.ravel())

    def solve(self, load: Floats) -> Floats:
        """A periodic solution for nodal forces without a resultant. It may stall."""
        return self._iterate(load.reshape(self.shape) / self._size, 0.0)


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
