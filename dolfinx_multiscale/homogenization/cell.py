"""The periodic cell problems, and the effective tensors that they give.

With ``<.>`` the mean over the cell, the correctors ``chi_j`` and ``theta_ij`` are periodic, have
zero mean, and solve ``stiffness(chi_j, w) = first_load(e_j, w)`` and ``stiffness(theta_ij, w) =
Sym second_load(e_i, e_j, w)``. Means of correctors are weighted by the density.
"""

import itertools
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import dot, grad
from ufl.core.expr import Expr

from dolfinx_multiscale.common import checks, geometry
from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.common.options import Options
from dolfinx_multiscale.homogenization.effective import EffectiveMedium, well_posed_pair
from dolfinx_multiscale.mesh.periodic import identify, periodic_axes
from dolfinx_multiscale.mesh.points import as_points
from dolfinx_multiscale.model.boundary import Boundary
from dolfinx_multiscale.model.fields import Field, is_cellwise_constant
from dolfinx_multiscale.model.media import TwoScale
from dolfinx_multiscale.space.fem import NodalBasis
from dolfinx_multiscale.space.problem import Problem
from dolfinx_multiscale.space.solvers import petsc_solver


def first_load(a: Expr, e: Expr, w: Expr) -> Expr:
    """The right-hand side for the corrector along ``e``."""
    return -dot(a * e, grad(w))


def energy(a: Expr, e_i: Expr, chi_i: Expr, e_j: Expr, chi_j: Expr) -> Expr:
    """Its mean is ``a0_ij``."""
    return dot(a * (grad(chi_j) + e_j), grad(chi_i) + e_i)


def second_load(a: Expr, e_i: Expr, e_j: Expr, chi_j: Expr, inertia: Expr, w: Expr) -> Expr:
    """The right-hand side for ``theta_ij``; ``inertia`` is ``a0_ij density / <density>``."""
    return -dot(a * e_i * chi_j, grad(w)) + (dot(a * (grad(chi_j) + e_j), e_i) - inertia) * w


def quartic(
    a: Expr, e_j: Expr, e_k: Expr, chi_i: Expr, chi_l: Expr, theta_ji: Expr, theta_kl: Expr
) -> Expr:
    """Its mean is ``q_ijkl``, from which ``a2`` and ``b0`` are made."""
    return dot(a * e_k, e_j) * chi_l * chi_i - dot(a * grad(theta_ji), grad(theta_kl))


# Above this many unknowns in 3D, multigrid beats a factorization in both time and memory.
_MOST_DIRECT = 30_000
_MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-10,
    "ksp_max_it": 2000,
    "ksp_norm_type": "unpreconditioned",
    "pc_type": "gamg",
}


class _Cell:
    """One factorization of the periodic stiffness matrix, and forms that are compiled once.

    Forms are written in the placeholders ``e`` and ``f``, for unit vectors and for functions.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, mesh, d = problem, problem.mesh, problem.mesh.geometry.dim
        self.e = [fem.Constant(mesh, np.zeros(d)) for _ in range(2)]
        self.f = [fem.Function(problem.V) for _ in range(4)]
        self.volume = float(np.ptp(geometry.bounding_box(mesh), axis=0).prod())
        u, self.w = problem.arguments()
        self._weights = problem.assemble(self.form(problem.density * self.w))
        self.mass = problem.comm.allreduce(float(self._weights.sum()))
        # Holding one node removes the constants; the mean is taken out afterwards.
        problem.fixed = problem.master == min(problem.comm.allgather(_least(problem.master)))
        self._basis, self._solve = None, None
        if not problem.comm.allreduce(int((~problem.fixed).sum())):
            return
        self._basis = NodalBasis(problem)
        matrix = self._basis.galerkin(problem.stiffness(u, self.w))
        # PETSc's pivot tolerances are for matrices of order 1.
        self._scale = matrix.getSize()[0] / matrix.getDiagonal().sum()
        matrix.scale(self._scale)
        large = d == 3 and matrix.getSize()[0] > _MOST_DIRECT
        self._solve = petsc_solver(matrix, problem.options, _MULTIGRID if large else None)

    def form(self, integrand: Expr) -> fem.Form:
        """Compile an integral over the cell."""
        return self.problem.options.form(integrand * self.problem.dx)

    def fill(self, axes: tuple[int, ...], functions: tuple[fem.Function, ...]) -> None:
        """Set the first placeholders."""
        for e, axis in zip(self.e, axes):
            e.value = np.eye(len(e.value))[axis]
        for f, function in zip(self.f, functions):
            f.x.array[:] = function.x.array

    def mean(self, form: fem.Form, axes: tuple[int, ...], *functions: fem.Function) -> float:
        """An integral, divided by the volume of the whole box."""
        self.fill(axes, functions)
        return self.problem.comm.allreduce(fem.assemble_scalar(form)) / self.volume

    def load(self, form: fem.Form, axes: tuple[int, ...], *functions: fem.Function) -> Floats:
        """The owned entries of a linear form."""
        self.fill(axes, functions)
        return self.problem.assemble(form)

    def solve(self, load: Floats, name: str) -> fem.Function:
        """The periodic solution with zero mean."""
        function = fem.Function(self.problem.V, name=name)
        if self._basis is not None and self._solve is not None:
            rhs = self._scale * self._basis.restrict(load)
            values = self._basis.prolong(self._solve(rhs[:, None])[:, 0].copy())
            values -= self.problem.comm.allreduce(self._weights @ values) / self.mass
            function.x.array[: len(values)] = values
            function.x.scatter_forward()
        return function


def _least(indices: Ints) -> float:
    return float(indices.min()) if len(indices) else np.inf


def homogenize(
    cell: Mesh,
    a: Field,
    *,
    degree: int = 1,
    dispersion: bool = False,
    density: Field = 1.0,
    x: npt.ArrayLike | None = None,
    jit_options: dict[str, Any] | None = None,
    form_compiler_options: dict[str, Any] | None = None,
    petsc_options: dict[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> EffectiveMedium:
    """Solve the periodic cell problems of a medium. Collective.

    Args:
        cell: A mesh of one period: a box of any size and origin, whose opposite faces are meshed
            alike. Holes count as pores. The results are in the units of this mesh.
        a: The coefficient: a positive scalar or symmetric positive definite matrix field. Of a
            :class:`TwoScale`, one period of ``y`` is laid across the cell.
        degree: The polynomial degree of the correctors.
        dispersion: Also solve the second cell problems, for ``b0`` and ``a2``.
        density: A positive scalar field. It enters ``b0`` and ``a2``, but not ``a0``.
        x: The point at which to freeze a :class:`TwoScale` that depends on its slow variable.
        jit_options: As for ``dolfinx.fem.form``.
        form_compiler_options: As for ``dolfinx.fem.form``.
        petsc_options: Options for the PETSc solver. By default it is direct, and for more than
            30,000 unknowns in 3D conjugate gradients with algebraic multigrid.
        petsc_options_prefix: The prefix of that solver in PETSc's options database.

    Raises:
        ValueError: If the cell is no box, or a node has no partner on the opposite face.
        RuntimeError: If the solver fails.
    """
    geometry.check_mesh("cell", cell)
    degree, d = checks.integer("degree", degree, 1), cell.geometry.dim
    if not isinstance(dispersion, bool | np.bool_):
        raise TypeError(f"dispersion must be True or False, but is {dispersion!r}.")
    options = Options(jit_options, form_compiler_options, petsc_options, petsc_options_prefix)
    V = fem.functionspace(cell, ("Lagrange", degree))
    _check_box(V)
    plain_density = is_cellwise_constant(density) and not isinstance(density, fem.Function)
    a, density = _one_period("a", a, cell, x), _one_period("density", density, cell, x)
    problem = Problem(V, a, density, Boundary(periodic=True), options)
    work = _Cell(problem)
    a, e, f = problem.a, work.e, work.f

    load = work.form(first_load(a, e[0], work.w))
    chi = [work.solve(work.load(load, (j,)), f"chi_{j}") for j in range(d)]
    a0, form = np.empty((d, d)), work.form(energy(a, e[0], f[0], e[1], f[1]))
    for i, j in itertools.combinations_with_replacement(range(d), 2):
        a0[i, j] = a0[j, i] = work.mean(form, (i, j), chi[i], chi[j])
    values, directions = np.linalg.eigh(a0)
    arithmetic = work.mean(form, (0, 0), *2 * [fem.Function(V)])
    if values[0] <= max(1e-15 * values[-1], 1e-20 * arithmetic):
        raise ValueError(
            "The solid part of cell does not reach across it in the direction "
            f"{checks.position(directions[:, 0])}, so no wave travels that way."
        )
    mean_density = work.mass / work.volume
    if not dispersion:
        return EffectiveMedium(a0, density=mean_density, correctors=tuple(chi))

    theta, q, spread = _second_order(work, chi, a0)
    # There q vanishes but for the error of the elements, and Boussinesq's equation is left.
    b0, a2 = well_posed_pair(a0, 0 * q if d == 1 and plain_density else q, spread)
    return EffectiveMedium(
        a0, b0=b0, a2=a2, density=mean_density, correctors=tuple(chi), second_correctors=theta
    )


def _second_order(
    work: _Cell, chi: list[fem.Function], a0: Floats
) -> tuple[tuple[tuple[fem.Function, ...], ...], Floats, Floats]:
    """``theta``, ``q``, and the weighted mean of ``chi chi^T``."""
    problem, e, f, d = work.problem, work.e, work.f, len(chi)
    entry = fem.Constant(problem.mesh, 0.0)
    load = work.form(second_load(problem.a, e[0], e[1], f[0], entry * problem.density, work.w))
    product = work.form(problem.density * f[0] * f[1])
    theta, spread, mean_density = {}, np.empty((d, d)), work.mass / work.volume
    for i, j in itertools.combinations_with_replacement(range(d), 2):
        entry.value = a0[i, j] / mean_density
        both = work.load(load, (i, j), chi[j]) + work.load(load, (j, i), chi[i])
        theta[i, j] = theta[j, i] = work.solve(both / 2, f"theta_{i}{j}")
        spread[i, j] = spread[j, i] = work.mean(product, (), chi[i], chi[j]) / mean_density
    q, form = np.empty((d,) * 4), work.form(quartic(problem.a, *e, *f))
    for (i, j), (m, k) in itertools.combinations_with_replacement(np.ndindex(d, d), 2):
        value = work.mean(form, (j, k), chi[i], chi[m], theta[j, i], theta[k, m])
        q[i, j, k, m] = q[m, k, j, i] = value
    return tuple(tuple(theta[i, j] for j in range(d)) for i in range(d)), q, spread


def _check_box(V: fem.FunctionSpace) -> None:
    """Refuse a cell that cannot tile space, before a coefficient is compiled."""
    try:
        axes = periodic_axes(V.mesh, np.zeros(0, np.int32))
        identify(V, axes, np.zeros(V.dofmap.index_map.size_local, bool))
    except ValueError as error:
        raise ValueError(f"cell must be a box whose opposite faces match. {error}") from None


def _one_period(name: str, field: Field, cell: Mesh, x: npt.ArrayLike | None) -> Field:
    """A ``TwoScale`` as UFL with one period across the cell; any other field as it is."""
    if not isinstance(field, TwoScale):
        return field
    sides, d = np.ptp(geometry.bounding_box(cell), axis=0), cell.geometry.dim
    if np.ptp(sides) > 1e-6 * sides.max():
        raise ValueError(
            f"{name} is a TwoScale, whose period is a cube, but cell has the sides "
            f"{checks.position(sides)}. Give {name} as a field on the cell."
        )
    point = np.zeros((1, d)) if x is None else as_points("x", x, d)
    if len(point) != 1:
        raise ValueError(f"x must be one point, but holds {len(point)}.")
    slow = fem.Constant(cell, point[0].copy())
    value = field.at(slow, ufl.SpatialCoordinate(cell) / fem.Constant(cell, sides.max()))
    if x is None and any(c is slow for c in ufl.algorithms.analysis.extract_constants(value)):
        raise ValueError(f"{name} depends on its slow variable. Say where to freeze it, with x=.")
    return value
