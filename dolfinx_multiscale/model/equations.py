"""The two built-in equations, ``density u_tt - div(a gradient(u)) = F``. Each stands only here."""

import itertools
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_multiscale.common.arrays import Floats
from dolfinx_multiscale.model.elasticity import VOIGT, Elasticity, checked_matrix
from dolfinx_multiscale.model.fields import Quadrature
from dolfinx_multiscale.model.forms import Forms, space_of


class Equation(ABC):
    """What a method may ask of an equation. The coefficient ``a`` is a scalar or a matrix."""

    @abstractmethod
    def shape(self, d: int) -> tuple[int, ...]:
        """The shape of a solution in ``d`` dimensions."""

    @abstractmethod
    def gradient(self, u: Expr) -> Expr:
        """The vector that the coefficient multiplies."""

    @abstractmethod
    def unit_gradients(self, d: int) -> Floats:
        """By entry of :meth:`gradient`, component and axis: the slopes that make that entry 1."""

    @abstractmethod
    def motions(self, x: Floats) -> Floats:
        """The solutions without energy at points ``(n, d)``, by point, component and motion."""

    def energy(self, a: Expr, u: Expr, v: Expr) -> Expr:
        """The integrand of the stiffness form."""
        return ufl.inner(a * self.gradient(u), self.gradient(v))

    def inertia(self, density: Expr, u: Expr, v: Expr) -> Expr:
        """The integrand of the mass form."""
        return density * ufl.inner(u, v)


class Scalar(Equation):
    """Acoustic and antiplane waves."""

    def shape(self, d: int) -> tuple[int, ...]:
        """A scalar."""
        return ()

    def gradient(self, u: Expr) -> Expr:
        """The gradient itself."""
        return ufl.grad(u)

    def unit_gradients(self, d: int) -> Floats:
        """The coordinates."""
        return np.eye(d)[:, None, :]

    def motions(self, x: Floats) -> Floats:
        """The constant."""
        return np.ones((len(x), 1, 1))


class Elastic(Equation):
    """Linear elasticity, with ``a`` as a matrix in Voigt's order."""

    def shape(self, d: int) -> tuple[int, ...]:
        """A displacement."""
        return (d,)

    def gradient(self, u: Expr) -> Expr:
        """The strain, with engineering shears."""
        g, pairs = ufl.grad(u), VOIGT[u.ufl_shape[0]]
        return ufl.as_vector([g[i, j] if i == j else g[i, j] + g[j, i] for i, j in pairs])

    def unit_gradients(self, d: int) -> Floats:
        """Stretches and shears without rotation."""
        slopes = np.zeros((len(VOIGT[d]), d, d))
        for k, (i, j) in enumerate(VOIGT[d]):
            slopes[k, i, j] = slopes[k, j, i] = 1.0 if i == j else 0.5
        return slopes

    def motions(self, x: Floats) -> Floats:
        """Translations, then rotations about the origin."""
        n, d = x.shape
        values = np.zeros((n, d, d * (d + 1) // 2))
        values[:, :, :d] = np.eye(d)
        for k, (i, j) in enumerate(itertools.combinations(range(d), 2), d):
            values[:, i, k], values[:, j, k] = -x[:, j], x[:, i]
        return values


class Own(Equation):
    """What is known of the equation in a user's ``Forms``: the shape of its solution."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, self._size = shape, math.prod(shape)

    def shape(self, d: int) -> tuple[int, ...]:
        """That of the user's space."""
        return self._shape

    def gradient(self, u: Expr) -> Expr:
        """All first derivatives, by component and axis."""
        g = ufl.grad(u)
        return ufl.as_vector([g[index] for index in np.ndindex(g.ufl_shape)])

    def unit_gradients(self, d: int) -> Floats:
        """Each coordinate in each component."""
        return np.eye(self._size * d).reshape(-1, self._size, d)

    def motions(self, x: Floats) -> Floats:
        """All affine functions, of which the forms may leave some without energy."""
        affine = np.column_stack([np.ones(len(x)), x])
        values = np.einsum("na,ij->niaj", affine, np.eye(self._size))
        return values.reshape(len(x), self._size, affine.shape[1] * self._size)


SCALAR, ELASTIC = Scalar(), Elastic()


def equation_of(a: Any) -> Equation:
    """The equation that a builder's argument ``a`` states."""
    if isinstance(a, Forms):
        return Own(tuple(space_of(a).value_shape))
    return ELASTIC if isinstance(a, Elasticity) else SCALAR


def coefficient_of(rule: Quadrature, a: Any, degree: int | None = None) -> Expr:
    """A field or an ``Elasticity`` as UFL, checked and with its own copy of the data. Collective.

    With the ``degree`` of the elements, it warns if they will lock.
    """
    if isinstance(a, Elasticity):
        return checked_matrix(rule, a, degree)
    return rule.coefficient("a", a, matrix=True)


def refuse_forms(method: str, a: Any) -> None:
    """Refuse ``Forms`` for a method that needs to know the equation."""
    if isinstance(a, Forms):
        raise TypeError(f"{method} cannot take Forms. Use spectral_space or fem_space.")


def require_scalar(method: str, a: Any, instead: str = "spectral_space or lod_space") -> None:
    """Refuse all but the scalar equation, and name the methods to use ``instead``."""
    refuse_forms(method, a)
    if isinstance(a, Elasticity):
        raise TypeError(f"{method} is for the scalar equation. For Elasticity use {instead}.")
