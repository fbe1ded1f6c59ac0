"""Errors between solutions."""

import math
from collections.abc import Callable, Sequence
from typing import Any, overload

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_multiscale.common import checks, geometry
from dolfinx_multiscale.common.options import Options
from dolfinx_multiscale.common.work import progress
from dolfinx_multiscale.model.equations import SCALAR
from dolfinx_multiscale.model.fields import Field, Quadrature, interpolate
from dolfinx_multiscale.solve.wave import wave_steps
from dolfinx_multiscale.space.space import Space, core_of

_NORMS = ("l2", "h1", "energy")


class _Comparison:
    """The forms that compare a Function with a reference, compiled once."""

    def __init__(
        self, u: fem.Function, reference: Field, norm: str, a: Field | None, rule: Quadrature | None
    ) -> None:
        norm = checks.choice("norm", norm.lower() if isinstance(norm, str) else norm, _NORMS)
        self._transfer: Callable[[], None] = lambda: None
        degree = u.function_space.ufl_element().embedded_superdegree
        if isinstance(reference, fem.Function):
            V = reference.function_space
            degree = max(degree, V.ufl_element().embedded_superdegree)
            if V.mesh is not u.function_space.mesh:
                target = fem.functionspace(V.mesh, ("Lagrange", max(degree, 1)))
                u, self._transfer = _moved(u, target)
            mesh = V.mesh
        else:
            mesh, degree = u.function_space.mesh, degree + 2
            if callable(reference) and not isinstance(reference, Expr):
                V = fem.functionspace(mesh, ("Lagrange", degree))
                reference = interpolate("reference", reference, V, Options())
        rule = rule or Quadrature(mesh, degree, Options())
        exact = rule.field("reference", reference)
        if norm == "energy" and a is None:
            raise ValueError("The energy norm needs the coefficient: give a=.")
        weight = rule.coefficient("a", a, matrix=True) if norm == "energy" else 1.0

        def square(w: Expr) -> fem.Form:
            integrand = w * w if norm == "l2" else SCALAR.energy(weight, w, w)
            return fem.form(integrand * rule.dx)

        # The zero keeps the form from being empty for a constant reference.
        self._forms = square(u - exact), square(exact + fem.Constant(mesh, 0.0) * u)
        self._comm = mesh.comm

    def _norm(self, form: fem.Form) -> float:
        return math.sqrt(max(self._comm.allreduce(fem.assemble_scalar(form)), 0.0))

    def error(self) -> float:
        self._transfer()
        return self._norm(self._forms[0])

    def size(self) -> float:
        return self._norm(self._forms[1])


def _moved(u: fem.Function, V: fem.FunctionSpace) -> tuple[fem.Function, Callable[[], None]]:
    """A Function on another mesh, and a callable that interpolates ``u`` into it."""
    here, there = (
        np.array(geometry.bounding_box(u.function_space.mesh)),
        geometry.bounding_box(V.mesh),
    )
    slack = 100 * geometry.tolerance(*there)
    if here.shape != np.shape(there) or np.abs(here - there).max() > 0.05 * np.ptp(there, 0).max():
        raise ValueError(
            f"u and reference must cover one domain, but their meshes have the bounding boxes "
            f"{here.tolist()} and {np.array(there).tolist()}."
        )
    moved = fem.Function(V)
    cells = np.arange(geometry.cell_count(V.mesh, ghosts=True), dtype=np.int32)
    data = fem.create_interpolation_data(V, u.function_space, cells, padding=slack)

    def transfer() -> None:
        moved.interpolate_nonmatching(u, cells, data)
        moved.x.scatter_forward()

    return moved, transfer


def _ratio(error: float, size: float) -> float:
    if size == 0:
        raise ValueError("The reference has norm 0, so there is no relative error.")
    return error / size


def error_norm(
    u: fem.Function,
    reference: Field,
    norm: str = "l2",
    *,
    a: Field | None = None,
    relative: bool = False,
) -> float:
    """The norm of ``u - reference``. Collective.

    Args:
        u: A solution.
        reference: Any scalar field. If it is a Function on another mesh, ``u`` is interpolated
            onto that mesh, which should be the finer one.
        norm: ``"l2"``; ``"h1"`` for the L2 norm of the gradient; or ``"energy"`` for the root of
            the integral of ``a grad e . grad e``.
        a: The coefficient, for the energy norm.
        relative: Divide by the norm of the reference.
    """
    checks.instance("u", u, fem.Function, "a fem.Function")
    comparison = _Comparison(u, reference, norm, a, None)
    return _ratio(comparison.error(), comparison.size()) if relative else comparison.error()


@overload
def wave_error(space: Space, reference: Space, **run: Any) -> float: ...
@overload
def wave_error(space: Sequence[Space], reference: Space, **run: Any) -> list[float]: ...
def wave_error(
    space: Space | Sequence[Space],
    reference: Space,
    *,
    norm: str = "l2",
    every: int = 1,
    **run: Any,
) -> float | list[float]:
    """The largest error over time, divided by the largest norm of the reference. Collective.

    Args:
        space: A space; or a list of them, for a list of errors from one reference run.
        reference: The space of the reference solution, on the finest of the meshes.
        norm: As for :func:`error_norm`. The energy norm uses the reference's coefficient.
        every: Compare at every so many steps.
        run: The arguments of :func:`wave_steps`, for all spaces.
    """
    every = checks.integer("every", every, 1)
    spaces = list(space) if isinstance(space, Sequence) else [space]
    runs = [wave_steps(s, **run) for s in (reference, *spaces)]
    problem, errors, size = core_of(reference).problem, np.zeros(len(spaces)), 0.0
    rule = problem.load_rule() if str(norm).lower() == "energy" else None
    comparisons: list[_Comparison] = []
    with progress(problem.comm, "Time steps", math.ceil(run["t_end"] / run["dt"])) as bar:
        for step, states in enumerate(zip(*runs)):
            bar.update()
            if step % every == 0 and spaces:
                exact, *others = [state.u for state in states]
                comparisons = comparisons or [
                    _Comparison(u, exact, norm, problem.a, rule) for u in others
                ]
                errors = np.maximum(errors, [comparison.error() for comparison in comparisons])
                size = max(size, comparisons[0].size())
    ratios = [_ratio(float(error), size) for error in errors]
    return ratios if isinstance(space, Sequence) else ratios[0]
