"""The inside of a space, which the solvers work with."""

from typing import Any, Protocol

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from dolfinx_multiscale.common import checks
from dolfinx_multiscale.common.agreement import agree
from dolfinx_multiscale.common.arrays import Floats, Ints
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


class Core:
    """A problem, a basis and their matrices. All methods are collective.

    Attributes:
        problem, basis, stiffness, mass, damping: What it was made from.
        gram: The plain L2 product, where the mass matrix is not.
        built_damping: A copy of ``damping`` as it was built, which no user's change reaches.
        dim: The number of coefficients.
    """

    def __init__(
        self,
        problem: Problem,
        basis: Basis,
        stiffness: PETSc.Mat,
        mass: PETSc.Mat,
        damping: PETSc.Mat | None = None,
        gram: PETSc.Mat | None = None,
    ) -> None:
        self.problem, self.basis, self.dim = problem, basis, int(mass.getSize()[0])
        self.stiffness, self.mass, self.damping, self.gram = stiffness, mass, damping, gram
        self.built_damping = None if damping is None else damping.copy()
        self._cached: tuple[Any, Algebra] | None = None

    @property
    def algebra(self) -> Algebra:
        """The online algebra of the matrices as they are now."""
        named = {"mass": self.mass, "stiffness": self.stiffness, "damping": self.damping}
        operators = {name: matrix for name, matrix in named.items() if matrix is not None}
        for name, matrix in operators.items():
            checks.instance(f"space.{name}", matrix, PETSc.Mat, "a PETSc.Mat")
            if matrix.getSize() != (self.dim, self.dim):
                raise ValueError(f"space.{name} has size {matrix.getSize()}, not dim = {self.dim}.")
        # A user may have changed a matrix since the last solve.
        key = [(matrix.handle, matrix.stateGet()) for matrix in operators.values()]
        stale = self._cached is None or self._cached[0] != key
        if self.problem.comm.allreduce(int(stale)) or self._cached is None:
            self._cached = key, self.algebra_of(operators)
        return self._cached[1]

    def algebra_of(self, operators: dict[str, PETSc.Mat]) -> Algebra:
        """An algebra for other matrices on the same coefficients."""
        problem, basis = self.problem, self.basis
        return choose_algebra(problem.comm, operators, basis.points, problem.options, basis.nodal)

    def owned(self, name: str, coefficients: PETSc.Vec | npt.ArrayLike) -> Floats:
        """This rank's part of a user's coefficients."""
        agree(self.problem.comm, **{name: coefficients})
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

    def fill(self, function: fem.Function, owned: Floats) -> fem.Function:
        """Set a Function to that of the owned coefficients, and return it."""
        values = self.basis.prolong(np.ascontiguousarray(owned).ravel())
        function.x.array[: len(values)] = values
        function.x.scatter_forward()
        return function

    def load(self, form: ufl.Form | fem.Form) -> Floats:
        """The owned part of a linear form on the basis, as one column."""
        if isinstance(form, ufl.Form):
            if form.empty():
                return np.zeros((self.mass.getLocalSize()[0], 1))
            form = self.problem.options.form(form)
        return self.basis.restrict(self.problem.assemble(form))[:, None]

    def sampling(self, name: str, points: Floats, gradient: bool = False) -> sp.csr_array:
        """The basis at points, on all ranks. Rows are by point, component and gradient's axis."""
        weights, dofs = point_weights(name, self.problem.V, points, gradient)
        return sp.csr_array(self.problem.comm.allreduce(weights @ self.basis.rows(dofs)))

    def project(self, name: str, field: Field, projection: str) -> Floats:
        """As :meth:`Space.project`, as a column of the algebra."""
        problem, algebra = self.problem, self.algebra
        agree(problem.comm, **{name: field}, projection=projection)
        checks.choice("projection", projection, ("l2", "ritz"))
        listed = isinstance(field, PETSc.Vec)
        if isinstance(field, np.ndarray) and field.ndim == 1:
            # One entry for each component is a constant vector.
            listed = field.shape != problem.shape or len(field) == self.dim
        if listed:
            column = algebra.held(self.owned(name, field)[:, None])
            if not np.isfinite(algebra.total(column.sum())):
                raise ValueError(f"The coefficients of {name} must be finite, but are not all.")
            return column
        v = ufl.TestFunction(problem.V)
        if projection == "ritz":
            u = interpolate(name, field, problem.V, problem.options)
            if problem.galerkin:
                return self.elliptic(problem.stiffness(u, v), u)
            field = u
        load = self.load(problem.moments(name, field, v))
        if self.gram is None:
            return algebra.mass_solver(algebra.held(load))
        plain = self.algebra_of({"mass": self.gram, "stiffness": self.gram})
        return algebra.held(plain.owned(plain.mass_solver(plain.held(load))))

    def elliptic(self, load: ufl.Form, like: Expr) -> Floats:
        """The steady column for a load. If a constant is left free, it has the mean of ``like``."""
        algebra, constant = self.algebra, self.constant()
        x = solve_stiffness(algebra, algebra.held(self.load(load)), constant)
        if constant is not None:
            form = self.problem.mass(like, ufl.TestFunction(self.problem.V))
            moment = algebra.dot(constant, algebra.held(self.load(form)))
            x += constant * moment / algebra.dot(constant, algebra.product("mass", constant))
        return x

    def constant(self) -> Floats | None:
        """The column of the function 1, if no boundary holds the solution."""
        return self.project("1", 1.0, "l2") if self.problem.floating else None
