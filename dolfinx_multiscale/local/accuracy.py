"""How far a space's natural frequencies are from the fine ones, with no fine eigenproblem.

For a load ``M P w``, the Galerkin solution leaves a fine residual ``r``. The energy of its error
is ``r A^-1 r``, since that error has no moments, and so does not feel the penalty in ``A``. For a
mode, that energy over the mode's own is twice the relative error of its frequency. A few block
Lanczos steps find the largest such ratio among all combinations of the modes in the band.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.special
from numpy.polynomial.chebyshev import chebinterpolate

from dolfinx_multiscale.common.arrays import Floats, offsets
from dolfinx_multiscale.common.parallel import gather_all, reduce_all
from dolfinx_multiscale.common.work import in_chunks
from dolfinx_multiscale.kernels.sparse import product
from dolfinx_multiscale.local.modes import SKETCH
from dolfinx_multiscale.local.rims import RimBasis
from dolfinx_multiscale.local.skeleton import Skeleton
from dolfinx_multiscale.space.core import Core

PROBES, _STEPS = 8, 2
# The band's edge is smoothed by this much in the logarithm of the eigenvalue, which takes a
# polynomial of about this degree.
_EDGE, _DEGREE = 0.2, 30


class Accuracy(NamedTuple):
    """What was measured.

    Attributes:
        error: The largest relative error of a frequency in the band.
        inside: The share of the worst error's energy that the cells' interiors explain. It is small
            where the patches are at fault, and not the modes.
        by_cell: For each owned cell, the error of the waves that pass it.
    """

    error: float
    inside: float
    by_cell: Floats


class Residuals:
    """The errors of Galerkin solutions, on the fine mesh. All methods are collective."""

    def __init__(
        self, basis: RimBasis, skeleton: Skeleton, stiffness: Floats, mass: Floats
    ) -> None:
        self._basis, self._skeleton = basis, skeleton
        self._start = offsets([cell.size - cell.interior for cell in basis.cells])
        self._matrices = [(cell.assemble(stiffness), cell.assemble(mass)) for cell in basis.cells]

    def errors(self, c: Floats, w: Floats) -> tuple[Floats, Floats, Floats]:
        """For ``z = A^-1 (K P c - M P w)``: ``P^T [K z, M z]``, and ``z K z`` by owned cell.

        The last result is the part of that which the interiors explain, summed over all cells.
        """
        basis, cells, comm, k = self._basis, self._basis.cells, self._basis.layout.comm, c.shape[1]
        both, loads = np.hstack([c, w]), np.empty((self._start[-1], k))

        def condense(begin: int, end: int) -> list[Floats]:
            halves: list[Floats] = []
            for i, (stiffness, mass) in enumerate(self._matrices[begin:end], begin):
                x = basis.extend(i, both[basis.functions.get(i)])
                halves.append(product(stiffness, x[:, :k].copy()) - product(mass, x[:, k:].copy()))
                loads[self._start[i] : self._start[i + 1]] = cells[i].condense(halves[-1])[0]
            return halves

        halves = [h for chunk in in_chunks(condense, len(cells), comm, "Residuals") for h in chunk]
        rims, (inside, energy) = self._skeleton.solve(loads), np.zeros((2, len(cells), k))

        def finish(begin: int, end: int) -> list[tuple[int, Floats]]:
            products = []
            for i in range(begin, end):
                z, inside[i] = cells[i].finish(halves[i], rims[self._start[i] : self._start[i + 1]])
                images = [product(matrix, z) for matrix in self._matrices[i]]
                energy[i] = np.einsum("ij,ij->j", z, images[0])
                products.append((i, basis.condense(i, np.hstack(images))))
            return products

        total = np.zeros(both.shape)
        for chunk in in_chunks(finish, len(cells), comm, "Errors"):
            for i, part in chunk:
                total[basis.functions.get(i)] += part
        return reduce_all(comm, total), energy, reduce_all(comm, inside.sum(axis=0))


def probes(basis: RimBasis) -> Floats:
    """Random coefficients that mean the same functions however the modes are turned. Collective."""
    result = np.zeros((len(basis.positions), PROBES))
    for c, (number, cell) in enumerate(zip(basis.layout.cells, basis.cells)):
        sketch = cell.sketch @ np.random.default_rng(number).standard_normal((SKETCH, PROBES))
        result[basis.own.get(c)] = sketch * (cell.count**0.5 / (np.linalg.norm(sketch) or 1.0))
    return reduce_all(basis.layout.comm, result)


def is_dependent(core: Core, start: Floats) -> bool:
    """Whether the mass matrix is singular to rounding, as where cells take all their modes."""
    algebra = core.algebra
    root = np.sqrt(algebra.held(core.mass.getDiagonal().array_r[:, None]))
    probe = start[algebra.rows, :1]
    try:
        image = root * algebra.mass_solver(root * probe)
    except RuntimeError:
        return True
    return not algebra.dot(image, image) < 1e22 * algebra.dot(probe, probe)


def measure(core: Core, residuals: Residuals, start: Floats, band: float) -> Accuracy:
    """The accuracy of the modes with eigenvalues up to ``band``. Collective."""
    algebra, comm = core.algebra, core.problem.comm
    # Rigid motions have no energy to divide by; this stands in for it.
    floor = max(1e-6 * band, 1e-12 * algebra.eigenvalue_scale)
    steady, shifted = (algebra.solver(stiffness=1.0, mass=m) for m in (floor, max(band, floor)))

    def held(whole: Floats) -> Floats:
        return np.ascontiguousarray(whole[algebra.rows])

    def whole(columns: Floats) -> Floats:
        return gather_all(comm, algebra.owned(columns))

    def weight(t: Any) -> Any:
        x = (1 + t) / 2
        return scipy.special.erfc((np.log(1 / x - 1) / _EDGE - 1.5) / np.sqrt(2)) / (2 * x**2)

    series, band = chebinterpolate(weight, _DEGREE), max(band, floor)

    def filtered(dual: Floats) -> Floats:
        """``(lambda + floor) M^-1 dual`` within the band, and 0 beyond it."""

        def x_times(v: Floats) -> Floats:
            return band * shifted(algebra.product("mass", v))

        v = shifted(dual.copy())
        now = band**2 * ((1 + floor / band) * v - x_times(v))
        before, total = 2 * x_times(now) - now, series[0] * now
        before, now = now, before
        for coefficient in series[1:-1]:
            total += coefficient * now
            before, now = now, 4 * x_times(now) - 2 * now - before
        return total + series[-1] * now

    loads, images, energies, insides = [filtered(algebra.product("mass", held(start)))], [], [], []
    responses = []
    for _ in range(_STEPS):
        w = loads[-1]
        w /= np.sqrt(algebra.total((w * w).sum(axis=0))) + 1e-300
        c = steady(algebra.product("mass", w))
        products, energy, inside = residuals.errors(whole(c), whole(w - floor * c))
        kz, mz = map(held, np.hsplit(products, 2))
        images.append(algebra.product("mass", steady(kz + floor * mz)) - mz)
        loads.append(filtered(images[-1]))
        energies.append(energy)
        insides.append(inside)
        responses.append(loads[-1].copy())

    image = np.hstack(images)
    error, gain = (algebra.total(np.hstack(x).T @ image) for x in (loads[:-1], responses))
    scale = 1 / np.sqrt(np.abs(error.diagonal()) + 1e-300)
    values, vectors = np.linalg.eigh((error + error.T) / 2 * scale * scale[:, None])
    # The tiles leave the form slightly unsymmetric, which sets the level of its noise.
    noise = max(
        1e-6 * values[-1], 10 * np.linalg.norm((error - error.T) * scale * scale[:, None], 2)
    )
    kept = values > min(noise, values[-1] / 2)
    if not kept.any():
        return Accuracy(0.0, 1.0, np.zeros(len(energies[0])))
    turn = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    worst = max(np.linalg.eigvalsh(turn.T @ (gain + gain.T) @ turn)[-1] / 4, 0.0)

    weights = scale[-start.shape[1] :] ** 2
    by_cell = (energies[-1] @ weights).clip(0)
    return Accuracy(worst, float(insides[-1] @ weights) / len(weights), by_cell)
