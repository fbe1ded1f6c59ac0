"""Fields evaluated at any points, with no mesh under them.

A UFL expression is evaluated by NumPy, with broadcasting. What depends on the fast variable alone
is then computed once for a whole batch of sampling domains, and nothing needs compiling.
"""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from dolfinx_multiscale.common import checks, geometry
from dolfinx_multiscale.common.agreement import agree
from dolfinx_multiscale.common.arrays import Floats
from dolfinx_multiscale.homogenization.scales import differentiated, frozen_at
from dolfinx_multiscale.mesh.nearby import Nearby
from dolfinx_multiscale.model.fields import Field, holds_ufl
from dolfinx_multiscale.model.media import TwoScale
from dolfinx_multiscale.model.values import Shape, call_field, check_shape

# As in C, the least and the greatest of two values pass over a NaN.
_OPERATORS: dict[str, Callable[..., Any]] = {
    "Sum": np.add, "Product": np.multiply, "Division": np.divide, "Power": np.power,
    "Abs": np.abs, "Sqrt": np.sqrt, "Exp": np.exp, "Ln": np.log, "Erf": scipy.special.erf,
    "Sin": np.sin, "Cos": np.cos, "Tan": np.tan, "Sinh": np.sinh, "Cosh": np.cosh, "Tanh": np.tanh,
    "Asin": np.arcsin, "Acos": np.arccos, "Atan": np.arctan, "Atan2": np.arctan2,
    "BesselJ": scipy.special.jv, "BesselY": scipy.special.yv,
    "BesselI": scipy.special.iv, "BesselK": scipy.special.kv,
    "MinValue": np.fmin, "MaxValue": np.fmax, "Conditional": np.where,
    "LT": np.less, "LE": np.less_equal, "GT": np.greater, "GE": np.greater_equal,
    "EQ": np.equal, "NE": np.not_equal,
    "AndCondition": np.logical_and, "OrCondition": np.logical_or, "NotCondition": np.logical_not,
    "Conj": np.conj, "Real": np.real, "Imag": np.imag,
}  # fmt: skip
_LEAVES = (classes.ConstantValue, classes.SpatialCoordinate, fem.Constant, fem.Function)


class Pointwise:
    """Any form of field, as a function of coordinate arrays.

    Its Constants and Functions are copied, so the user may go on to change theirs.

    Args:
        name: The field's name in messages.
        field: The field. It may live on any mesh.
        mesh: A mesh of the right dimension.
        matrix: Whether a square matrix of the mesh's dimension will do too.
        shape: The shape that it must have.

    Attributes:
        epsilon: The period of a :class:`TwoScale`; else ``None``.
        slow: Whether the field depends on ``x``.
        fast: Whether it depends on ``y``.
        functions: The Functions that it holds.
        opaque: Whether it is a NumPy callable, which cannot be copied.
    """

    def __init__(
        self, name: str, field: Field, mesh: Mesh, matrix: bool = False, shape: Shape = ()
    ) -> None:
        self.name, self._matrix, self._wanted, self._d = name, matrix, shape, mesh.geometry.dim
        self._x, self._y = (fem.Constant(mesh, np.zeros(self._d)) for _ in "xy")
        self.epsilon = field.epsilon if isinstance(field, TwoScale) else None
        self.slow, self.fast = True, False
        self.functions: list[fem.Function] = []
        self._nearby: dict[Expr, Nearby] = {}
        self._callable = field if callable(field) and not isinstance(field, Expr) else None
        self.opaque = self._callable is not None
        if self.opaque:
            return
        value = self._as_ufl(field)
        agree(mesh.comm, **{name: value})
        self._shape = self._checked(value.ufl_shape)
        value = differentiated(value)
        self._entries = [
            expand_indices(value[i] if i else value) for i in np.ndindex(value.ufl_shape)
        ]
        leaves = [leaf for entry in self._entries for leaf in traverse_unique_terminals(entry)]
        for entry in self._entries:
            self._check_nodes(entry)
        # UFL numbers its Functions in the same order on all ranks.
        found = {leaf.count(): leaf for leaf in leaves if isinstance(leaf, fem.Function)}
        self.functions = [found[count] for count in sorted(found)]
        self._copies = {function: function.copy() for function in self.functions}
        constants = [leaf for leaf in leaves if isinstance(leaf, fem.Constant)]
        self._constants = {leaf: np.array(leaf.value, np.float64) for leaf in constants}
        self.fast = any(leaf is self._y for leaf in leaves)
        placed = classes.SpatialCoordinate, fem.Function
        self.slow = any(leaf is self._x or isinstance(leaf, placed) for leaf in leaves)

    def _as_ufl(self, field: Any) -> Expr:
        if isinstance(field, TwoScale):
            return frozen_at(self.name, field, self._x, self._y)
        if isinstance(field, Expr):
            return field
        if not isinstance(field, numbers.Number | np.generic | np.ndarray | list | tuple):
            raise TypeError(
                f"{self.name} must be a TwoScale, a number, a UFL expression, a fem.Function or a "
                f"callable f(x), but is of type {type(field).__name__}."
            )
        if holds_ufl(field):
            return ufl.as_tensor(field)
        array = checks.real_array(self.name, field)
        return (
            ufl.as_tensor(array.tolist()) if self._checked(array.shape) else ufl.as_ufl(+array[()])
        )

    def _checked(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        check_shape(self.name, shape, self._d, self._matrix, self._wanted)
        return shape

    def _check_nodes(self, entry: Expr) -> None:
        known = (*_LEAVES, classes.Indexed, classes.MultiIndex)
        for node in unique_pre_traversal(entry):
            if not isinstance(node, known) and type(node).__name__ not in _OPERATORS:
                raise TypeError(
                    f"{self.name} holds {type(node).__name__}, which has no value off its mesh. "
                    "Interpolate that part into a fem.Function."
                )
            if isinstance(node, classes.SpatialCoordinate) and node.ufl_shape != (self._d,):
                raise ValueError(f"{self.name} is in {len(node)}D, but the mesh in {self._d}D.")

    def fetch(self, points: Floats, box: tuple[Floats, Floats]) -> None:
        """Bring in what the Functions hold among this rank's ``points``. Collective.

        Their meshes must cover the ``box``.
        """
        for function in self.functions:
            lower, upper = geometry.bounding_box(function.function_space.mesh)
            slack = 0.02 * (box[1] - box[0])
            fits = len(lower) == self._d
            if not fits or (lower > box[0] + slack).any() or (upper < box[1] - slack).any():
                raise ValueError(
                    f"{self.name} is known from {checks.position(lower)} to "
                    f"{checks.position(upper)}, but is needed from {checks.position(box[0])} to "
                    f"{checks.position(box[1])}. Define it on a mesh of the whole domain."
                )
            self._nearby[function] = Nearby(self.name, self._copies[function], points)

    def __call__(
        self, x: Sequence[Floats], y: Sequence[Floats] = (), given: dict[Expr, Floats] | None = None
    ) -> Floats:
        """The values where the coordinates, one array an axis, are broadcast against each other.

        Axes along which the field is plainly constant keep the length 1. A matrix comes last.
        ``given`` holds arrays that stand for scalar Constants.
        """
        if self._callable is not None:
            shape, points = _flat(x)
            padded = np.zeros((3, len(points)))
            padded[: self._d] = points.T
            values = call_field(self.name, self._callable, padded, self._d, shape=self._wanted)
            return values.reshape(*shape, *self._checked(values.shape[1:]))
        known: dict[Expr, Any] = {**self._constants, **(given or {}), self._x: x, self._y: y}
        with np.errstate(all="ignore"):
            entries = [self._value(entry, x, known) for entry in self._entries]
        *entries, _ = np.broadcast_arrays(*entries, np.zeros((1,) * x[0].ndim))
        if not self._shape:
            return entries[0]
        return np.stack(entries, axis=-1).reshape(*entries[0].shape, *self._shape)

    def _value(self, node: Expr, x: Sequence[Floats], known: dict[Expr, Any]) -> Any:
        """The value of a node, with the axes of a tensor first."""
        if node in known:
            return known[node]
        value: Any
        if isinstance(node, classes.SpatialCoordinate):
            value = x
        elif isinstance(node, fem.Function):
            shape, points = _flat(x)
            value = np.moveaxis(self._nearby[node](points), 0, -1).reshape(*node.ufl_shape, *shape)
        elif isinstance(node, classes.Identity):
            value = np.eye(node.ufl_shape[0])
        elif isinstance(node, classes.ConstantValue):
            value = np.zeros(node.ufl_shape) if isinstance(node, classes.Zero) else float(node)
        elif isinstance(node, classes.Indexed):
            value = self._value(node.ufl_operands[0], x, known)
            for index in node.ufl_operands[1]:
                value = value[int(index)]
        else:
            operands = [self._value(operand, x, known) for operand in node.ufl_operands]
            value = _OPERATORS[type(node).__name__](*operands)
        known[node] = value
        return value


def _flat(x: Sequence[Floats]) -> tuple[tuple[int, ...], Floats]:
    points = np.stack(np.broadcast_arrays(*x), axis=-1)
    return points.shape[:-1], points.reshape(-1, len(x))
