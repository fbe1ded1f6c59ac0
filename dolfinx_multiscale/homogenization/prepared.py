"""Initial values that oscillate as the medium demands."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_multiscale.common.work import one_blas_thread
from dolfinx_multiscale.homogenization.effective import (
    EffectiveMedium,
)
from dolfinx_multiscale.mesh.nearby import Nearby
from dolfinx_multiscale.model.fields import Field, interpolate
from dolfinx_multiscale.space.space import Space, core_of


def effective_load(a0: Expr, u: Expr, v: Expr, dx: ufl.Measure) -> ufl.Form:
    """Well-prepared data ``g`` have ``(a grad g, grad v)`` equal to this, for all ``v``."""
    return ufl.dot(a0 * ufl.grad(u), ufl.grad(v)) * dx


def well_prepared(space: Space, effective: EffectiveMedium | Field, u0: Field) -> fem.Function:
    """The oscillating initial value whose homogenized limit is ``u0``. Collective.

    It differs from ``u0`` by about ``epsilon`` in L2, and sets off no waves of the medium's own
    scale: the acceleration at ``t = 0`` stays bounded as ``epsilon`` falls.

    Args:
        space: A space that sees the fine scale, such as that of :func:`fem_space` on a fine mesh.
        effective: The result of :func:`homogenize`; or ``a0`` as a field, such as the ``a0`` of an
            HMM space, which may be on another mesh.
        u0: The smooth initial value. A Function may be on another mesh.

    Returns:
        A Function of the space, to give to :func:`solve_wave` as ``u0``.
    """
    core = core_of(space)
    problem, a0 = core.problem, effective
    if isinstance(effective, EffectiveMedium):
        a0 = effective.a0
    rule, v = problem.load_rule(), ufl.TestFunction(problem.V)
    tensor = rule.coefficient("effective", _portable("effective", a0, problem.V), matrix=True)
    u = interpolate("u0", _portable("u0", u0, problem.V), problem.V, problem.options)
    with one_blas_thread():
        x = core.elliptic(effective_load(tensor, u, v, rule.dx), u)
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
