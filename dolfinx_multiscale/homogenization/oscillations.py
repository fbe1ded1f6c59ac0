"""From a macro function to an oscillating one: by correctors, or by a steady solve."""

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_multiscale.common import checks
from dolfinx_multiscale.common.arrays import Floats
from dolfinx_multiscale.common.options import Options
from dolfinx_multiscale.common.parallel import collective
from dolfinx_multiscale.common.work import one_blas_thread
from dolfinx_multiscale.homogenization.effective import (
    EffectiveMedium,
    check_scalar,
    values_in_window,
)
from dolfinx_multiscale.homogenization.micro_problems import MicroProblems, micro_ticks
from dolfinx_multiscale.homogenization.nearby import Nearby, smooth_gradient
from dolfinx_multiscale.homogenization.sampling import Medium, SamplingDomains
from dolfinx_multiscale.model.fields import Field, interpolate
from dolfinx_multiscale.space.space import Space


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
    checks.instance("space", space, Space, "a space, such as fem_space() returns")
    problem, a0 = space._problem, effective
    if isinstance(effective, EffectiveMedium):
        a0 = effective.a0
    rule, v = problem.load_rule(), ufl.TestFunction(problem.V)
    tensor = rule.coefficient("effective", _portable("effective", a0, problem.V), matrix=True)
    u = interpolate("u0", _portable("u0", u0, problem.V), problem.V, problem.options)
    with one_blas_thread():
        x = space._elliptic(effective_load(tensor, u, v, rule.dx), u)
    return space._fill(fem.Function(problem.V, name="u"), space._algebra.owned(x))


def _portable(name: str, field: Field, V: fem.FunctionSpace) -> Field:
    """A Function on another mesh than that of ``V`` as a callable; any other field as it is."""
    if not isinstance(field, fem.Function):
        return field
    if field.function_space.mesh is V.mesh:
        return field
    d = V.mesh.geometry.dim
    nearby = Nearby(name, field, V.mesh.geometry.x[:, :d])
    return lambda x: np.moveaxis(nearby(x[:d].T, strict="The mesh of the space"), 0, -1)


def reconstruct(
    u: fem.Function,
    V: fem.FunctionSpace,
    medium: Medium,
    period: float,
    cells: int,
    degree: int,
    options: Options,
) -> fem.Function:
    """``u + period chi . grad u`` at the nodes of ``V``. Collective.

    The correctors of the vertices of ``u``'s mesh are blended by their hats, and the gradient is
    made continuous. So the result has no jumps, whose gradients would grow as ``V`` is refined.
    """
    check_scalar(u)
    mesh, d = u.function_space.mesh, len(medium.box[0])
    if {mesh.geometry.dim, V.mesh.geometry.dim} != {d}:
        raise ValueError(
            f"u and window must be in {d}D, but are in {mesh.geometry.dim}D and "
            f"{V.mesh.geometry.dim}D."
        )
    x = V.tabulate_dof_coordinates()[:, :d]
    gradient, nearby = values_in_window(smooth_gradient(u, options), x, V.mesh), Nearby("u", u, x)
    with collective(mesh.comm):
        found, reference = nearby.locate(x)
    count = mesh.ufl_cell().num_vertices
    hats = np.zeros((0, count))
    if len(x):
        linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
        hats = linear.tabulate(0, reference)[0, :, :, 0]
    touched, found = np.unique(found, return_inverse=True)
    corners = nearby.corners[touched, :, :d].reshape(-1, d)
    vertices, vertex = np.unique(corners, axis=0, return_inverse=True)
    # The pairs of a node and a vertex of its cell, sorted by vertex.
    vertex = vertex.reshape(-1, count)[found].ravel()
    pairs = np.argsort(vertex, kind="stable")
    starts = np.searchsorted(vertex[pairs], np.arange(len(vertices) + 1))

    domains = SamplingDomains(medium, vertices, period, micro_ticks(cells, degree))
    micro, origins = MicroProblems(medium.comm, d, cells, degree, True, options), domains.origins()
    terms = np.zeros(len(pairs))

    def correct(a: Floats, density: Floats, part: slice) -> Floats:
        begin, end, _ = part.indices(len(vertices))
        mine = pairs[starts[begin] : starts[end]]
        nodes, which = mine // count, vertex[mine]
        y = (x[nodes] - origins[which]) / period % 1
        chi = micro.evaluate(micro.solve(a, correctors=True)[1], density, which - begin, y)
        terms[mine] = (chi * gradient[nodes]).sum(axis=1)
        return np.zeros((1, 0))

    domains.map(correct, 0, "Correctors")
    result = fem.Function(V, name="u")
    result.x.array[:] = nearby(x) + period * (hats * terms.reshape(hats.shape)).sum(axis=1)
    result.x.scatter_forward()
    return result
