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
from dolfinx_multiscale.local.modes import SKETCH, Cell
from dolfinx_multiscale.local.skeleton import Skeleton
from dolfinx_multiscale.space.core import Core
from dolfinx_multiscale.space.prolongation import CellBasis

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
        self,
        basis: CellBasis,
        cells: list[Cell],
        skeleton: Skeleton,
        stiffness: Floats,
        mass: Floats,
    ) -> None:
        self._basis, self._cells, self._skeleton = basis, cells, skeleton
        self._stiffness, self._mass = stiffness, mass
        self._start = offsets([cell.size - cell.interior for cell in cells])

    def errors(self, c: Floats, w: Floats) -> tuple[Floats, Floats, Floats]:
        """For ``z = A^-1 (K P c - M P w)``: ``P^T [K z, M z]``, and ``z A z`` by owned cell.

        The last result is the part of that which the interiors explain, summed over all cells.
        """
        basis, cells, comm, k = self._basis, self._cells, self._basis.layout.comm, c.shape[1]
        both = np.hstack([c, w])

        def condense(begin: int, end: int) -> list[Floats]:
            halves = []
            for i, cell in enumerate(cells[begin:end], begin):
                x = (basis.blocks.get(i) @ both[basis.functions.get(i)])[cell.rows]
                residual = cell.apply(self._stiffness, x[:, :k]) - cell.apply(self._mass, x[:, k:])
                halves.append(cell.condense(residual))
            return halves

        halves = [h for chunk in in_chunks(condense, len(cells), comm, "Residuals") for h in chunk]
        loads = [half[cell.interior :] for cell, half in zip(cells, halves)]
        rims = self._skeleton.solve(np.vstack([np.zeros((0, k)), *loads]))
        inside, energy = np.zeros((2, len(cells), k, k))

        def finish(begin: int, end: int) -> list[tuple[int, Floats]]:
            products = []
            for i, cell in enumerate(cells[begin:end], begin):
                inside[i] = cell.inner_energy(halves[i])
                z = cell.finish(halves[i], rims[self._start[i] : self._start[i + 1]])
                images = np.zeros((cell.size + 1, 2 * k))
                images[:-1, :k] = cell.apply(self._stiffness, z)
                images[:-1, k:] = cell.apply(self._mass, z)
                energy[i] = z.T @ images[:-1, :k]
                products.append((i, basis.blocks.get(i).T @ images[cell.place]))
            return products

        total = np.zeros(both.shape)
        for chunk in in_chunks(finish, len(cells), comm, "Errors"):
            for i, product in chunk:
                total[basis.functions.get(i)] += product
        return reduce_all(comm, total), energy, reduce_all(comm, inside.sum(axis=0))


def probes(basis: CellBasis, cells: list[Cell], skeleton: Skeleton) -> Floats:
    """Random coefficients that mean the same functions however the modes are turned. Collective."""
    result = np.zeros((skeleton.first[-1], PROBES))
    for number, cell in zip(basis.layout.cells, cells):
        mix = np.random.default_rng(number).standard_normal((SKETCH, PROBES))
        sketch = cell.sketch @ mix
        size = np.linalg.norm(sketch) or 1.0
        result[skeleton.first[number] : skeleton.first[number + 1]] = sketch * (
            cell.count**0.5 / size
        )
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
    by_cell = np.einsum("cii,i->c", energies[-1], weights).clip(0)
    return Accuracy(worst, float(insides[-1].diagonal() @ weights) / len(weights), by_cell)
