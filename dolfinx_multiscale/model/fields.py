"""Every form of field, turned into UFL and checked."""

import functools
import numbers
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_multiscale.common import checks
from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.common.geometry import BOXES, cell_count, push_forward
from dolfinx_multiscale.common.options import Options
from dolfinx_multiscale.common.parallel import collective
from dolfinx_multiscale.model.media import TwoScale

type Field = float | npt.ArrayLike | Expr | fem.Function | Callable[..., Any] | TwoScale

_CHUNK = 1 << 16
_NODAL = "Project it into a Lagrange or DG space."


def _is_dg0(field: Any) -> bool:
    if not isinstance(field, fem.Function):
        return False
    element = field.function_space.ufl_element()
    return not element.is_quadrature and element.embedded_superdegree == 0


def is_cellwise_constant(field: Field) -> bool:
    """Whether a field is plainly constant on each cell."""
    return isinstance(field, numbers.Real | np.ndarray | fem.Constant) or _is_dg0(field)


class Quadrature:
    """The rule under which fields meet Lagrange functions of one degree on one mesh.

    A NumPy callable is sampled at the rule's points and a UFL expression is integrated with it,
    so that both give the same matrices, and the checks see the very values that are used.

    Args:
        mesh: The mesh.
        degree: The degree of the Lagrange functions.
        options: Compiler options. A ``quadrature_degree`` among them sets the rule.
        constant: Whether all fields are constant on each cell, which allows fewer points.
    """

    def __init__(self, mesh: Mesh, degree: int, options: Options, constant: bool = False) -> None:
        # Degree 3 is passed over on simplices: that rule has a negative weight.
        extra = 0 if constant else 1 if mesh.topology.cell_name() in BOXES else 2
        chosen = (options.form_compiler_options or {}).get("quadrature_degree")
        self.mesh = mesh
        self.options = options
        self.degree = chosen or 2 * degree + extra
        self.points, self.weights = basix.make_quadrature(mesh.basix_cell(), self.degree)
        self.dx = ufl.dx(domain=mesh, degree=self.degree)
        self._spaces: dict[tuple[int, ...], fem.FunctionSpace] = {}

    @functools.cached_property
    def _x(self) -> Floats:
        """The points of all local cells, as DOLFINx passes them to a callable."""
        cells = np.arange(cell_count(self.mesh, ghosts=True))
        return np.ascontiguousarray(push_forward(self.mesh, self.points, cells).reshape(-1, 3).T)

    def field(self, name: str, field: Field, matrix: bool = False) -> Expr:
        """A field as UFL: a scalar, or with ``matrix`` also a square matrix. Collective."""
        value = self.as_ufl(name, field)
        check_shape(name, value.ufl_shape, self.mesh.geometry.dim, matrix)
        if not all(np.array_equal(points, self.points) for points in _quadrature_points(value)):
            raise ValueError(
                f"{name} is on a quadrature element with other points than the rule of degree "
                f"{self.degree} that is used here. {_NODAL} Or give its degree to the builder, as "
                "form_compiler_options={'quadrature_degree': ...}."
            )
        return value

    def coefficient(self, name: str, field: Field, matrix: bool = False) -> Expr:
        """As :meth:`field`, and checked to be positive, or symmetric positive definite.

        The result has its own copy of the data, so the user may go on to change theirs.
        """
        value = self.field(name, field, matrix)
        self._check(name, value, find_indefinite)
        if callable(field) and not isinstance(field, Expr):
            return value
        copies = {f: f.copy() for f in ufl.algorithms.extract_coefficients(value)}
        for function, copy in copies.items():
            copy.name = function.name
        for constant in ufl.algorithms.analysis.extract_constants(value):
            copies[constant] = fem.Constant(self.mesh, constant.value.copy())
        return ufl.replace(value, copies)

    def finite(self, name: str, field: Field) -> Expr:
        """As :meth:`field`, and checked to be finite."""
        value = self.field(name, field)
        self._check(name, value, _find_infinite)
        return value

    def cell_means(self, value: Expr) -> Floats:
        """The mean of a UFL field on each owned cell. Collective."""
        means = np.empty((cell_count(self.mesh), *value.ufl_shape))
        for cells, values in self.samples(value):
            weights = self.weights if values.shape[1] == len(self.weights) else None
            means[cells] = np.average(values, axis=1, weights=weights)
        return means

    def sampler(self, name: str, f: Callable[..., Any], *args: Any) -> tuple[Expr, Any]:
        """``f(x, *args)`` as a Function, and a callable that refreshes it for other ``args``."""
        mesh, d = self.mesh, self.mesh.geometry.dim

        def sample(*args: Any) -> Floats:
            with collective(mesh.comm):
                values = call_field(name, f, self._x.copy(), d, *args)
            return values

        first = sample(*args)
        shape = (d, d) if mesh.comm.allreduce(first.ndim, MPI.MAX) == 3 else ()
        if shape not in self._spaces:
            element = basix.ufl.quadrature_element(mesh.basix_cell(), shape, degree=self.degree)
            self._spaces[shape] = fem.functionspace(mesh, element)
        function = fem.Function(self._spaces[shape])
        rows = function.x.array.reshape(-1, d * d if shape else 1)
        dofs = function.function_space.dofmap.list.ravel()

        def fill(values: Floats) -> None:
            rows[dofs] = values.reshape(len(dofs), rows.shape[1])

        fill(first)
        return function, lambda *args: fill(sample(*args))

    def as_ufl(self, name: str, field: Any) -> Expr:
        """A field of any shape as UFL, unchecked. Collective."""
        if isinstance(field, TwoScale):
            field = field.resolved(self.mesh)
        if isinstance(field, list | tuple) and holds_ufl(field):
            field = ufl.as_tensor(field)
        if isinstance(field, ufl.Form | ufl.classes.Condition):
            raise TypeError(
                f"{name} must be a field, but is a UFL {type(field).__name__}. Leave out a test "
                "function and a measure, and put a condition into ufl.conditional."
            )
        if isinstance(field, Expr):
            check_domain(name, field, self.mesh)
            if ufl.domain.extract_domains(field):
                return field
            entries = [field((), component=i) for i in np.ndindex(field.ufl_shape)]
            field = np.reshape(entries, field.ufl_shape)
        if callable(field):
            return self.sampler(name, field)[0]
        if not isinstance(field, numbers.Number | np.generic | np.ndarray | list | tuple):
            raise TypeError(
                f"{name} must be a number, a UFL expression, a fem.Function or a callable f(x), "
                f"but is of type {type(field).__name__}."
            )
        # As a Constant, another value needs no new compilation.
        return fem.Constant(self.mesh, np.array(checks.real_array(name, field), order="C"))

    def _holds_samples(self, value: Expr) -> bool:
        """Whether a field's own array lists its values by cell, or by point of this rule."""
        if not isinstance(value, fem.Function):
            return False
        on_rule = any(np.array_equal(points, self.points) for points in _quadrature_points(value))
        plain = value.function_space.dofmap.bs == np.prod(value.ufl_shape)
        return plain and (on_rule or _is_dg0(value))

    def samples(self, value: Expr) -> Iterator[tuple[Ints, Floats]]:
        """Chunks of owned cells, each with values as ``(cell, point, *shape)``."""
        mesh, shape = self.mesh, value.ufl_shape
        evaluate: Callable[[Ints], Floats]
        if isinstance(value, fem.Constant):
            evaluate = lambda cells: np.broadcast_to(value.value, (1, 1, *shape))  # noqa: E731
        elif self._holds_samples(value):
            rows, dofs = value.x.array.reshape(-1, *shape), value.function_space.dofmap.list
            evaluate = lambda cells: rows[dofs[cells[0] : cells[-1] + 1]]  # noqa: E731
        else:
            expression = self.options.expression(value, mesh, self.points)
            evaluate = lambda cells: expression.eval(mesh, cells)  # noqa: E731
        count = cell_count(mesh)
        starts = range(0, count, _CHUNK)
        chunks = (np.arange(i, min(i + _CHUNK, count), dtype=np.int32) for i in starts)
        return ((cells, evaluate(cells)) for cells in chunks)

    def _check(
        self, name: str, value: Expr, find: Callable[[Floats], tuple[int, str] | None]
    ) -> None:
        samples = self.samples(value)
        with collective(self.mesh.comm):
            for cells, values in samples:
                flat = values.reshape(-1, *value.ufl_shape)
                if (fault := find(flat)) is None:
                    continue
                cell, point = divmod(fault[0], values.shape[1])
                x = push_forward(self.mesh, self.points, cells[[cell]])[0]
                at = x[point] if values.shape[1] > 1 else np.average(x, 0, self.weights)
                raise ValueError(
                    f"{name} must be {fault[1]}, but is {flat[fault[0]].tolist()} at "
                    f"x = {checks.position(at[: self.mesh.geometry.dim])}."
                )


def _quadrature_points(value: Expr) -> list[Floats]:
    """The points of each Function in a field that is known at quadrature points alone."""
    spaces = [f.function_space for f in ufl.algorithms.extract_coefficients(value)]
    return [V.element.interpolation_points for V in spaces if V.ufl_element().is_quadrature]


def holds_ufl(nested: Any) -> bool:
    """Whether there is a UFL expression in nested lists."""
    if isinstance(nested, list | tuple):
        return any(holds_ufl(entry) for entry in nested)
    return isinstance(nested, Expr)


def check_shape(name: str, shape: tuple[int, ...], d: int, matrix: bool) -> None:
    """Refuse a field that is no scalar, nor with ``matrix`` a square matrix."""
    if shape != () and not (matrix and shape == (d, d)):
        wanted = f"a scalar or a {d} by {d} matrix" if matrix else "a scalar"
        raise ValueError(
            f"{name} must be {wanted}, but has shape {shape}. "
            "An array of pixels becomes a field through raster()."
        )


def check_domain(name: str, value: Expr, mesh: Mesh) -> None:
    """Refuse a UFL field that lives on another mesh, or holds a test or trial function."""
    if any(domain is not mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
        raise ValueError(
            f"{name} is defined on another mesh. Define it on the mesh of the space "
            "(for a MeshPair, on pair.fine), or give a callable f(x)."
        )
    if ufl.algorithms.extract_arguments(value):
        raise ValueError(f"{name} holds a test or trial function; give the field alone.")


def call_field(name: str, f: Callable[..., Any], x: Floats, d: int, *args: Any) -> Floats:
    """A NumPy callable at ``x`` of shape ``(3, n)``, as ``(n,)`` or ``(n, d, d)``."""
    n = x.shape[1]
    if n == 0:
        return np.zeros(0)
    try:
        result = f(x, *args)
    except (TypeError, AttributeError) as error:
        raise TypeError(
            f"{name} failed on a NumPy array x of shape (3, {n}): {error}. A callable must use "
            "NumPy's operations; give a UFL expression as it is, and a(x, y) as a TwoScale."
        ) from error
    values = checks.real_array(f"The result of {name}(x)", result)
    if values.shape in ((), (n,), (1, n)):
        return np.broadcast_to(values.ravel(), (n,))
    if values.shape in ((d, d, n), (d * d, n), (d, d)):
        return np.broadcast_to(values.reshape(d, d, -1), (d, d, n)).transpose(2, 0, 1)
    hint = " A signal goes into Source(profile, signal) or PointSource(point, signal)."
    raise ValueError(
        f"{name}(x) returned shape {values.shape} for x of shape (3, {n}). It must return "
        f"({n},) for a scalar, or ({d}, {d}, {n}) for a matrix."
        + (hint if name == "source" and values.shape == x.shape else "")
    )


def _find_infinite(values: Floats) -> tuple[int, str] | None:
    bad = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    return (int(bad.argmax()), "finite") if bad.any() else None


def find_indefinite(values: Floats) -> tuple[int, str] | None:
    """The first of ``(n,)`` or ``(n, d, d)`` values that is no coefficient, and what it lacks."""
    if values.ndim == 1:
        bad = ~((values > 0) & (values < np.inf))
        return (int(bad.argmax()), "positive and finite") if bad.any() else None
    if fault := _find_infinite(values):
        return fault
    scaled = values / np.maximum(np.abs(values).max(axis=(1, 2), keepdims=True), 1e-300)
    bad = (np.abs(scaled - scaled.transpose(0, 2, 1)) > 1e-10).any(axis=(1, 2))
    if bad.any():
        return int(bad.argmax()), "symmetric"
    for k in range(1, values.shape[1] + 1):
        bad |= np.linalg.det(scaled[:, :k, :k]) <= 0
    return (int(bad.argmax()), "positive definite") if bad.any() else None


def set_to_means(function: fem.Function, value: Expr, options: Options) -> None:
    """Interpolate, with the mean over the cells at a node where a field jumps. Collective."""
    V, mesh = function.function_space, function.function_space.mesh
    cells = np.arange(cell_count(mesh), dtype=np.int32)
    values = options.expression(value, mesh, V.element.interpolation_points).eval(mesh, cells)
    rows, dofs = function.x.array.reshape(-1, V.dofmap.bs), V.dofmap.list[cells].ravel()
    count = la.vector(V.dofmap.index_map)
    count.array[:] = np.bincount(dofs, minlength=len(rows))
    for k, column in enumerate(values.reshape(-1, V.dofmap.bs).T):
        rows[:, k] = np.bincount(dofs, column, len(rows))
    for vector in (function.x, count):
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
    rows /= count.array[:, None]


def interpolate(name: str, field: Field, V: fem.FunctionSpace, options: Options) -> fem.Function:
    """A scalar field at the nodes of a Lagrange space. Collective."""
    mesh, function = V.mesh, fem.Function(V)
    if callable(field) and not isinstance(field, Expr):
        x = np.ascontiguousarray(V.tabulate_dof_coordinates().T)
        with collective(mesh.comm):
            values = call_field(name, field, x, mesh.geometry.dim)
            if values.ndim > 1:
                raise ValueError(f"{name} must be a scalar, but has shape {values.shape[1:]}.")
        function.x.array[:] = values
        function.x.scatter_forward()
    else:
        if isinstance(field, Expr) and _quadrature_points(field):
            raise ValueError(f"{name} is needed at nodes, but is on a quadrature element. {_NODAL}")
        set_to_means(function, Quadrature(mesh, 1, options).field(name, field), options)
    with collective(mesh.comm):
        if fault := _find_infinite(function.x.array):
            at = checks.position(V.tabulate_dof_coordinates()[fault[0], : mesh.geometry.dim])
            raise ValueError(f"{name} must be finite, but is {function.x.array[fault[0]]} at {at}.")
    return function
