"""The values of fields as NumPy arrays: how callables give them, and what they must be."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_multiscale.common import checks
from dolfinx_multiscale.common.arrays import Bools, Floats

type Shape = tuple[int, ...]
#: The first value that fails a check, and what it should have been; or ``None``.
type Fault = tuple[int, str] | None

VOIDS = (
    "Leave voids out of the mesh (dolfinx.mesh.create_submesh), or give them about 1e-6 of the "
    "solid's stiffness and density; only homogenize takes 0 for a void. For water, solve for the "
    "pressure, with a = 1 / rho and density = 1 / (rho c^2)."
)


def describe(shape: Shape) -> str:
    """A shape in words."""
    if len(shape) == 2:
        return f"a {shape[0]} by {shape[1]} matrix"
    return f"a vector of {shape[0]} components" if shape else "a scalar"


def check_shape(name: str, shape: Shape, d: int, matrix: bool, wanted: Shape = ()) -> None:
    """Refuse a field that has not the ``wanted`` shape, nor with ``matrix`` is a square matrix."""
    if shape != wanted and not (matrix and shape == (d, d)):
        allowed = describe(wanted) + (f" or {describe((d, d))}" if matrix else "")
        hint = " An array of pixels becomes a field through raster()." if shape else ""
        raise ValueError(f"{name} must be {allowed}, but has shape {shape}.{hint}")


def call_field(
    name: str, f: Callable[..., Any], x: Floats, d: int, *args: Any, shape: Shape = ()
) -> Floats:
    """A NumPy callable at ``x`` of shape ``(3, n)``, as ``(n, *shape)``.

    With no ``shape`` the result may be ``(n,)`` or ``(n, d, d)``.
    """
    n = x.shape[1]
    if n == 0:
        return np.zeros((0, *shape))
    try:
        result = f(x, *args)
    except (TypeError, AttributeError) as error:
        raise TypeError(
            f"{name} failed on a NumPy array x of shape (3, {n}): {error}. A callable must use "
            "NumPy's operations; give a UFL expression as it is, and a(x, y) as a TwoScale."
        ) from error
    values = checks.real_array(f"The result of {name}(x)", _spread(result, n) if shape else result)
    if not shape and values.shape in ((), (n,), (1, n)):
        return np.broadcast_to(values.ravel(), (n,))
    if len(shape) == 1 and values.shape == x.shape and not values[shape[0] :].any():
        values = values[: shape[0]]
    tensor = shape or (d, d)
    if values.shape in ((*tensor, n), (np.prod(tensor), n), tensor):
        return np.moveaxis(np.broadcast_to(values.reshape(*tensor, -1), (*tensor, n)), -1, 0)
    wanted = f"{(*tensor, n)} for {describe(tensor)}"
    hint = " A signal goes into Source(profile, signal) or PointSource(point, signal)."
    raise ValueError(
        f"{name}(x) returned shape {values.shape} for x of shape (3, {n}). It must return "
        + (f"{wanted}." if shape else f"({n},) for a scalar, or {wanted}.")
        + (hint if name == "source" and values.shape == x.shape else "")
    )


def _spread(result: Any, n: int) -> Any:
    """Nested lists with each plain number among them repeated for all points."""
    if not isinstance(result, list | tuple):
        return result
    return [np.full(n, e) if np.isscalar(e) else _spread(e, n) for e in result]


def first(bad: Bools, wanted: str) -> Fault:
    """The fault of the first value that is ``bad``."""
    return (int(bad.argmax()), wanted) if bad.any() else None


def find_infinite(values: Floats) -> Fault:
    """The first of ``(n, ...)`` values that is not finite."""
    return first(~np.isfinite(values).all(axis=tuple(range(1, values.ndim))), "finite")


def find_indefinite(values: Floats) -> Fault:
    """The first of ``(n,)`` or ``(n, d, d)`` values that is no coefficient, and what it lacks."""
    if values.ndim == 1:
        return first(~((values > 0) & (values < np.inf)), "positive and finite")
    if fault := find_infinite(values):
        return fault
    scaled = values / np.maximum(np.abs(values).max(axis=(1, 2), keepdims=True), 1e-300)
    skew = (np.abs(scaled - scaled.transpose(0, 2, 1)) > 1e-10).any(axis=(1, 2))
    return first(skew, "symmetric") or first(~definite(scaled, 1e-14), "positive definite")


def definite(matrices: Floats, margin: float) -> Bools:
    """Which symmetric matrices have only pivots above ``margin`` times their diagonal entry."""
    rest = np.moveaxis(matrices, 0, -1).copy()
    good = np.ones(len(matrices), bool)
    for k in range(len(rest)):
        good &= rest[k, k] > margin * np.abs(matrices[:, k, k])
        factors = rest[k + 1 :, k] * (good / np.where(good, rest[k, k], 1.0))
        rest[k + 1 :, k + 1 :] -= factors[:, None] * rest[k, k + 1 :]
    return good
