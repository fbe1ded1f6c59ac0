"""Initial values that oscillate as the medium demands."""

import dataclasses
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_multiscale.common.agreement import agree
from dolfinx_multiscale.common.work import one_blas_thread
from dolfinx_multiscale.homogenization.effective import EffectiveMedium
from dolfinx_multiscale.mesh.nearby import Nearby
from dolfinx_multiscale.model.elasticity import Elasticity, entries
from dolfinx_multiscale.model.equations import ELASTIC, SCALAR, Equation, coefficient_of
from dolfinx_multiscale.model.fields import Field, interpolate
from dolfinx_multiscale.space.space import Space, core_of


def effective_load(equation: Equation, a0: Expr, u: Expr, v: Expr, dx: ufl.Measure) -> ufl.Form:
    """Well-prepared data ``g`` have ``energy(a, g, v) * dx`` equal to this, for all ``v``."""
    return equation.energy(a0, u, v) * dx


def well_prepared(
    space: Space, effective: EffectiveMedium | Field | Elasticity, u0: Field
) -> fem.Function:
    """The oscillating initial value whose homogenized limit is ``u0``. Collective.

    It differs from ``u0`` by about ``epsilon`` in L2, and sets off no waves of the medium's own
    scale: the acceleration at ``t = 0`` stays bounded as ``epsilon`` falls.

    Args:
        space: A space that sees the fine scale, such as that of :func:`fem_space` on a fine mesh.
        effective: The result of :func:`homogenize`; or ``a0`` as a field, such as the ``a0`` of an
            HMM space, which may be on another mesh. For an elastic space that is the Voigt matrix,
            or an :class:`Elasticity`.
        u0: The smooth initial value. A Function may be on another mesh.

    Returns:
        A Function of the space, to give to :func:`solve_wave` as ``u0``.
    """
    core = core_of(space)
    problem, a0, equation = core.problem, effective, core.problem.equation
    agree(problem.comm, effective=effective, u0=u0)
    if equation not in (SCALAR, ELASTIC):
        raise TypeError("well_prepared cannot take a space of Forms. Use a field or Elasticity.")
    elastic = equation is ELASTIC
    if isinstance(effective, EffectiveMedium):
        a0 = Elasticity(voigt=effective.a0) if effective.elastic else effective.a0
    elif elastic and not isinstance(effective, Elasticity):
        a0 = Elasticity(voigt=effective)
    if isinstance(a0, Elasticity) != elastic:
        kinds = ("scalar", "elastic") if elastic else ("elastic", "scalar")
        raise TypeError("effective is for the {} equation, but space for the {}.".format(*kinds))
    rule, v = problem.load_rule(), ufl.TestFunction(problem.V)
    if isinstance(a0, Elasticity):
        moved: dict[str, Any] = {
            name: _portable(name, field, problem.V) for name, field in entries(a0).items()
        }
        tensor = coefficient_of(rule, dataclasses.replace(a0, **moved))
    else:
        tensor = rule.coefficient("effective", _portable("effective", a0, problem.V), matrix=True)
    u = interpolate("u0", _portable("u0", u0, problem.V), problem.V, problem.options)
    with one_blas_thread():
        x = core.elliptic(effective_load(equation, tensor, u, v, rule.dx), u)
    return core.fill(fem.Function(problem.V, name="u"), core.algebra.owned(x))


def _portable(name: str, field: Field, V: fem.FunctionSpace) -> Field:
    """A Function on another mesh than that of ``V`` as a callable; any other field as it is."""
    if not isinstance(field, fem.Function):
        return field
    if field.function_space.mesh is V.mesh:
        return field
    d = V.mesh.geometry.dim
    nearby = Nearby(name, field, V.mesh.geometry.x[:, :d])
    return lambda x: np.moveaxis(nearby(x[:d].T, strict="The mesh of the space"), 0, -1)
