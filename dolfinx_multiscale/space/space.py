"""The space: what every method builds and the stepper runs on."""

import functools
from typing import Any, Protocol

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from dolfinx_multiscale.common import checks
from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.common.work import one_blas_thread
from dolfinx_multiscale.mesh.points import point_weights
from dolfinx_multiscale.model.fields import Field, interpolate
from dolfinx_multiscale.space.algebra import Algebra, choose_algebra, solve_stiffness
from dolfinx_multiscale.space.problem import Problem


class Basis(Protocol):
    """The prolongation ``P`` from coefficients to the dofs of a Lagrange space.

    Vectors are the parts that this rank owns. All methods but :meth:`rows` are collective.
    """

    #: Whether the functions are plain finite elements.
    nodal: bool

    @property
    def points(self) -> Floats:
        """A position for each owned coefficient."""

    def prolong(self, coefficients: Floats) -> Floats:
        """``P @ coefficients``."""

    def restrict(self, load: Floats) -> Floats:
        """``P^T @ load``."""

    def rows(self, dofs: Ints) -> sp.csr_array:
        """This rank's share of the rows of ``P`` for global dofs; the shares add up to them."""

    def matrix(self) -> PETSc.Mat:
        """``P`` itself."""


class Space:
    """A stiffness matrix, a mass matrix, and a way from coefficients to functions.

    Spaces come from builders such as :func:`fem_space` and :func:`lod_space`. Every method is
    collective. The space owns its PETSc objects: do not destroy them.

    Attributes:
        dim (int): The number of free coefficients.
        stiffness (PETSc.Mat): The stiffness matrix over the free coefficients.
        mass (PETSc.Mat): The mass matrix.
        damping (PETSc.Mat | None): The damping matrix of an absorbing boundary. Assign a symmetric
            matrix with the layout of ``mass`` to add damping of your own.
        function_space (fem.FunctionSpace): Where the solutions live.
    """

    # Whether the stiffness matrix is that of the problem's form. If not, there is no Ritz
    # projection, and nodal values stand in for it.
    _galerkin = True

    def __init__(
        self,
        problem: Problem,
        basis: Basis,
        stiffness: PETSc.Mat,
        mass: PETSc.Mat,
        damping: PETSc.Mat | None = None,
        *,
        gram: PETSc.Mat | None = None,
    ) -> None:
        self.dim = int(mass.getSize()[0])
        self.stiffness, self.mass, self.damping = stiffness, mass, damping
        self.function_space = problem.V
        self._problem, self._basis = problem, basis
        # The plain L2 product, where the mass matrix is not.
        self._gram = gram
        self._cached: tuple[Any, Algebra] | None = None

    def __repr__(self) -> str:
        dofs = self.function_space.dofmap.index_map.size_global
        return f"<{type(self).__name__} of {self.dim} coefficients on {dofs} nodes>"

    @functools.cached_property
    def prolongation(self) -> PETSc.Mat:
        """The matrix from coefficients to the dofs of ``function_space``, built on first use."""
        return self._basis.matrix()

    def prolong(self, coefficients: PETSc.Vec | npt.ArrayLike) -> fem.Function:
        """The function with these coefficients.

        Args:
            coefficients: A ``PETSc.Vec`` with the layout of the matrices, or all ``dim`` values as
                an array that is the same on every rank.
        """
        function = fem.Function(self.function_space, name="u")
        return self._fill(function, self._owned("coefficients", coefficients))

    def project(self, field: Field, *, projection: str = "l2") -> PETSc.Vec:
        """The coefficients of the best approximation of a field.

        Args:
            field: Any scalar field.
            projection: ``"l2"`` is best in the L2 norm weighted by the density, ``"ritz"`` in the
                energy norm.
        """
        with one_blas_thread():
            held = self._project("field", field, projection)
        vector = self.mass.createVecRight()
        vector.array_w[:] = self._algebra.owned(held)[:, 0]
        return vector

    def basis_function(self, i: int) -> fem.Function:
        """Basis function number ``i``, from 0 to ``dim - 1``."""
        if checks.integer("i", i, 0) >= self.dim:
            raise ValueError(f"i must be below dim = {self.dim}, but is {i}.")
        unit = np.arange(*self.mass.getOwnershipRange()) == i
        return self._fill(fem.Function(self.function_space, name="u"), unit.astype(np.float64))

    # What follows is the package's own interface, for the solvers.

    @property
    def _algebra(self) -> Algebra:
        named = {"mass": self.mass, "stiffness": self.stiffness, "damping": self.damping}
        operators = {name: matrix for name, matrix in named.items() if matrix is not None}
        for name, matrix in operators.items():
            checks.instance(f"space.{name}", matrix, PETSc.Mat, "a PETSc.Mat")
            if matrix.getSize() != (self.dim, self.dim):
                raise ValueError(f"space.{name} has size {matrix.getSize()}, not dim = {self.dim}.")
        # A user may have changed a matrix since the last solve.
        key = [(matrix.handle, matrix.stateGet()) for matrix in operators.values()]
        stale = self._cached is None or self._cached[0] != key
        if self._problem.comm.allreduce(int(stale)) or self._cached is None:
            self._cached = key, self._algebra_of(operators)
        return self._cached[1]

    def _algebra_of(self, operators: dict[str, PETSc.Mat]) -> Algebra:
        problem, basis = self._problem, self._basis
        return choose_algebra(problem.comm, operators, basis.points, problem.options, basis.nodal)

    def _owned(self, name: str, coefficients: PETSc.Vec | npt.ArrayLike) -> Floats:
        if isinstance(coefficients, PETSc.Vec):
            if not np.array_equal(coefficients.owner_ranges, self.mass.getOwnershipRanges()):
                raise ValueError(
                    f"{name} has size {coefficients.getSize()}, or another layout than the space "
                    f"of dim = {self.dim}. Create it with space.mass.createVecRight()."
                )
            return coefficients.array_r.copy()
        values = checks.real_array(name, coefficients)
        if values.shape != (self.dim,):
            raise ValueError(f"{name} must have shape ({self.dim},), but has {values.shape}.")
        return values[slice(*self.mass.getOwnershipRange())].copy()

    def _fill(self, function: fem.Function, owned: Floats) -> fem.Function:
        values = self._basis.prolong(np.ascontiguousarray(owned).ravel())
        function.x.array[: len(values)] = values
        function.x.scatter_forward()
        return function

    def _load(self, form: ufl.Form | fem.Form) -> Floats:
        """The owned part of a linear form on the basis, as one column."""
        if isinstance(form, ufl.Form):
            if form.empty():
                return np.zeros((self.mass.getLocalSize()[0], 1))
            form = self._problem.options.form(form)
        return self._basis.restrict(self._problem.assemble(form))[:, None]

    def _sampling(self, name: str, points: Floats) -> sp.csr_array:
        """The basis at points, by point and coefficient, on all ranks."""
        weights, dofs = point_weights(name, self.function_space, points)
        return sp.csr_array(self._problem.comm.allreduce(weights @ self._basis.rows(dofs)))

    def _project(self, name: str, field: Field, projection: str) -> Floats:
        """As :meth:`project`, as a column of the algebra."""
        problem, algebra = self._problem, self._algebra
        checks.choice("projection", projection, ("l2", "ritz"))
        if isinstance(field, PETSc.Vec) or (isinstance(field, np.ndarray) and field.ndim == 1):
            column = algebra.held(self._owned(name, field)[:, None])
            if not np.isfinite(algebra.total(column.sum())):
                raise ValueError(f"The coefficients of {name} must be finite, but are not all.")
            return column
        v = ufl.TestFunction(problem.V)
        if projection == "ritz":
            u = interpolate(name, field, problem.V, problem.options)
            if self._galerkin:
                return self._elliptic(problem.stiffness(u, v), u)
            field = u
        rule = problem.load_rule()
        load = self._load(problem.density * rule.finite(name, field) * v * rule.dx)
        if self._gram is None:
            return algebra.mass_solver(algebra.held(load))
        plain = self._algebra_of({"mass": self._gram, "stiffness": self._gram})
        return algebra.held(plain.owned(plain.mass_solver(plain.held(load))))

    def _elliptic(self, load: ufl.Form, like: Expr) -> Floats:
        """The steady column for a load. If a constant is left free, it has the mean of ``like``."""
        algebra, constant = self._algebra, self._constant()
        x = solve_stiffness(algebra, algebra.held(self._load(load)), constant)
        if constant is not None:
            form = self._problem.mass(like, ufl.TestFunction(self.function_space))
            moment = algebra.dot(constant, algebra.held(self._load(form)))
            x += constant * moment / algebra.dot(constant, algebra.product("mass", constant))
        return x

    def _constant(self) -> Floats | None:
        """The column of the function 1, if no boundary holds the solution."""
        return self._project("1", 1.0, "l2") if self._problem.floating else None


def check_space(space: object) -> None:
    """Refuse anything but a space."""
    checks.instance("space", space, Space, "a space, such as lod_space() returns")
