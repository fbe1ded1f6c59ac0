"""The effective equation on a periodic box, mode by mode.

Each Fourier mode is an oscillator ``inertia u'' + stiffness u = F``. Its free motion and its
answer to a steady force are known in closed form; any other force enters by Duhamel's integral.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.fft
import scipy.ndimage
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.polynomial import legendre
from ufl.core.expr import Expr

from dolfinx_multiscale.common import checks, geometry
from dolfinx_multiscale.common.agreement import agree
from dolfinx_multiscale.common.arrays import Floats
from dolfinx_multiscale.homogenization.effective import EffectiveMedium, refuse_elastic, symbols
from dolfinx_multiscale.model.media import TwoScale
from dolfinx_multiscale.model.sources import PointSource, SpaceTimeSource, plain_terms, steady
from dolfinx_multiscale.model.values import call_field

type _Spectrum = npt.NDArray[Any]
# A spectrum or 1, and a function of time that multiplies it: None for a steady force.
type _Force = tuple[Any, Callable[[float], Any] | None]

_NODES, _WEIGHTS = legendre.leggauss(16)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# Takes values at those nodes to the values of their polynomial at both ends of the panel.
_ENDS = legendre.legvander([-1, 1], 15) @ np.linalg.inv(legendre.legvander(2 * _NODES - 1, 15))


class _Grid:
    """Pixel centres in a box with its lower corner at the origin."""

    def __init__(self, shape: tuple[int, ...], lengths: Floats) -> None:
        self.shape, self.lengths, self.d = shape, lengths, len(shape)
        steps = list(zip(shape, lengths[::-1] / shape))
        ticks = [np.fft.fftfreq(*step) for step in steps[:-1]] + [np.fft.rfftfreq(*steps[-1])]
        self.k = 2 * np.pi * np.stack(np.meshgrid(*ticks, indexing="ij")[::-1], axis=-1)
        self._ticks = [(np.arange(n) + 0.5) * h for n, h in steps]

    def spectrum(self, name: str, field: Any, *time: float) -> _Spectrum:
        """The transform of an array, a number or a callable."""
        if isinstance(field, Expr | TwoScale):
            raise TypeError(
                f"{name} must be an array of shape {self.shape}, a number or a NumPy callable, "
                f"but is of type {type(field).__name__}."
            )
        if callable(field):
            x = np.zeros((3, *self.shape))
            x[: self.d] = np.meshgrid(*self._ticks, indexing="ij", copy=False)[::-1]
            field = call_field(name, field, x.reshape(3, -1), self.d, *time)
            field = field.reshape(*self.shape, *field.shape[1:])
        values = checks.real_array(name, field)
        if values.shape not in ((), self.shape):
            raise ValueError(f"{name} must have u0's shape {self.shape}, but has {values.shape}.")
        if not np.isfinite(values).all():
            at = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0].tolist()
            raise ValueError(f"{name} must be finite, but is not at index {at}.")
        return scipy.fft.rfftn(np.broadcast_to(values, self.shape))

    def delta(self, point: npt.ArrayLike) -> _Spectrum:
        """The transform of a unit point load."""
        x = np.ravel(checks.real_array("point", point))
        inside = len(x) >= self.d and ((x[: self.d] >= 0) & (x[: self.d] <= self.lengths)).all()
        if not inside or x[self.d :].any():
            raise ValueError(
                f"The point source {checks.position(x)} is outside the box from the origin to "
                f"{checks.position(self.lengths)}."
            )
        pixel = self.lengths / self.shape[::-1]
        return np.exp(-1j * self.k @ (x[: self.d] - pixel / 2)) / pixel.prod()

    def forces(self, source: Any) -> list[_Force]:
        """Any way to state a source, as a sum."""
        if isinstance(source, list | tuple) and not _is_plain(source, self.shape):
            return [force for part in source for force in self.forces(part)]
        if isinstance(source, list | tuple):
            source = np.array(source)
        return [self._force(term) for term in plain_terms("solve_dispersive", source)]

    def _force(self, term: Any) -> _Force:
        if isinstance(term, SpaceTimeSource):
            return 1.0, lambda t: self.spectrum("source", term.function, t)
        pointed = isinstance(term, PointSource)
        profile = self.delta(term.point) if pointed else self.spectrum("source", term.profile)
        if term.signal is steady:
            return profile, None

        def signal(t: float) -> float:
            name = f"signal({t:g})"
            return checks.real(name, checks.real_array(name, term.signal(t))[()])

        return profile, signal


def _is_plain(nested: Any, shape: tuple[int, ...]) -> bool:
    """Whether nested lists spell out an array of this shape."""
    if not shape:
        return np.isscalar(nested)
    fits = isinstance(nested, list | tuple | np.ndarray) and len(nested) == shape[0]
    return fits and all(_is_plain(entry, shape[1:]) for entry in nested)


def _swing(omega: Floats, t: Any) -> Floats:
    """``sin(omega t) / omega``, which is ``t`` for the zero mode."""
    return t * np.sinc(omega * t / np.pi)


def _panels(
    force: Callable[[float], Any], begin: float, length: float, scale: float
) -> Iterator[tuple[float, float, _Spectrum]]:
    """Parts of an interval on which a force is a polynomial: start, length and nodal values.

    The worst part is halved first, which closes in on a jump. A force that is only noisy stops at
    the limit on the number of parts.
    """

    def part(start: float, size: float) -> tuple[float, float, float, _Spectrum]:
        values = np.array([force(start + size * s) for s in (*_NODES, 1e-12, 1 - 1e-12)])
        miss = np.abs(np.tensordot(_ENDS, values[:-2], 1) - values[-2:]).max()
        return -miss * size / (max(scale, np.abs(values).max()) or 1), start, size, values[:-2]

    parts = [part(begin, length)]
    while -parts[0][0] > 1e-9 * length and len(parts) < 64:
        _, start, size, _ = heapq.heappop(parts)
        for half in (start, start + size / 2):
            heapq.heappush(parts, part(half, size / 2))
    return (entry[1:] for entry in parts)


def _duhamel(force: Callable[[float], Any], omega: Floats, times: Floats) -> Iterator[_Spectrum]:
    """The solution of ``u'' + omega^2 u = force(t)`` from rest, at ascending times."""
    # Sixteen Gauss points integrate one period of the fastest mode to rounding.
    rate = max(omega.max() / (2 * np.pi), 64 / (times[-1] or 1))
    scale = max(np.abs(force(t)).max() for t in np.linspace(0, times[-1], 65))
    u = v = np.zeros(omega.shape)

    def weights(offset: float, size: float, step: float) -> tuple[Floats, Floats]:
        left = (step - offset - size * _NODES).reshape(-1, *[1] * omega.ndim)
        share = size * _WEIGHTS.reshape(left.shape)
        return share * _swing(omega, left), share * np.cos(omega * left)

    for begin, end in zip([0.0, *times], times):
        count = math.ceil((end - begin) * rate)
        step = (end - begin) / max(count, 1)
        cos, swing, whole = np.cos(omega * step), _swing(omega, step), weights(0, step, step)
        for start in begin + step * np.arange(count):
            u, v = cos * u + swing * v, cos * v - omega**2 * swing * u
            for at, size, values in _panels(force, start, step, scale):
                if values.any():
                    to_u, to_v = whole if size == step else weights(at - start, size, step)
                    u = u + np.einsum("n...,n...->...", to_u, values)
                    v = v + np.einsum("n...,n...->...", to_v, values)
        yield u


def solve_dispersive(
    effective: EffectiveMedium,
    epsilon: float,
    lengths: npt.ArrayLike,
    u0: npt.ArrayLike,
    times: npt.ArrayLike,
    *,
    v0: Any = None,
    source: Any = None,
) -> Floats:
    """Solve the long-time effective equation on a periodic box, by FFT and with no time step.

    Nothing is communicated: each rank that calls it computes the whole result.

    Args:
        effective: The result of ``homogenize(..., dispersion=True)``.
        epsilon: The factor by which the cell is scaled: the period, for a unit cell. 0 gives the
            homogenized equation.
        lengths: The sides of the box, as ``(lx, ly, lz)``. Its lower corner is the origin.
        u0: The initial value at the centres of pixels, as ``u0[ix]``, ``u0[iy, ix]`` or
            ``u0[iz, iy, ix]``. Its shape sets the grid.
        times: Times of 0 or more, in any order.
        v0: The initial velocity: such an array, a number or a NumPy callable ``f(x)``.
        source: Likewise, for a steady source; a :class:`Source` with such a profile, a
            :class:`PointSource` or a callable ``F(x, t)``; or a list of these, which is their sum.

    Returns:
        The solution, of shape ``(*times.shape, *u0.shape)``. :func:`raster` or
        :func:`grid_function` puts one time of it on a mesh.
    """
    checks.instance("effective", effective, EffectiveMedium, "the result of homogenize()")
    refuse_elastic("solve_dispersive", effective.elastic)
    d, start = len(effective.a0), checks.real_array("u0", u0)
    if start.ndim != d or start.size == 0:
        raise ValueError(f"u0 must have {d} axes, as the medium has, but has shape {start.shape}.")
    sides = np.atleast_1d(checks.real_array("lengths", lengths))
    if sides.shape != (d,) or not ((sides > 0) & (sides < np.inf)).all():
        raise ValueError(f"lengths must be {d} positive numbers, but is {sides.tolist()}.")
    times = checks.real_array("times", times)
    if (bad := ~((times >= 0) & (times < np.inf))).any():
        raise ValueError(f"times must be finite and 0 or more, but holds {times[bad][0]}.")
    grid = _Grid(start.shape, sides)
    stiffness, inertia = symbols(effective, grid.k, epsilon)
    omega = np.sqrt(stiffness / inertia)
    position, velocity = grid.spectrum("u0", start), grid.spectrum("v0", 0.0 if v0 is None else v0)
    forces = grid.forces(source)
    order = np.argsort(times, axis=None)
    ascending = times.ravel()[order]
    constant = sum(profile for profile, signal in forces if signal is None)
    driven = [(p, _duhamel(signal, omega, ascending)) for p, signal in forces if signal is not None]
    result = np.empty((times.size, *start.shape))
    for i, t in zip(order, ascending):
        forced = 2 * _swing(omega, t / 2) ** 2 * constant + sum(p * next(u) for p, u in driven)
        modes = np.cos(omega * t) * position + _swing(omega, t) * velocity + forced / inertia
        result[i] = scipy.fft.irfftn(modes, start.shape)
    return result.reshape(*times.shape, *start.shape)


def grid_function(
    mesh: Mesh, values: npt.ArrayLike, *, degree: int = 1, bounds: npt.ArrayLike | None = None
) -> fem.Function:
    """A smooth, periodic field from its values at the centres of pixels. Collective.

    Where :func:`raster` gives steps, this interpolates by splines of degree 5, on any mesh.

    Args:
        mesh: The mesh. Beyond ``bounds`` the field repeats.
        values: An array as for :func:`raster`, such as one time of :func:`solve_dispersive`.
        degree: The degree of the Lagrange Function that is returned.
        bounds: ``[lower corner, upper corner]`` of the periodic box. By default the bounding box
            of the mesh.
    """
    geometry.check_mesh("mesh", mesh)
    agree(mesh.comm, values=values, degree=degree, bounds=bounds)
    d, pixels = mesh.geometry.dim, checks.real_array("values", values)
    if pixels.ndim != d or pixels.size == 0:
        raise ValueError(
            f"values must have {d} axes, as the mesh has, but has shape {pixels.shape}."
        )
    if not np.isfinite(pixels).all():
        at = np.argwhere(~np.isfinite(pixels))[0].tolist()
        raise ValueError(f"values must be finite, but is not at index {at}.")
    box = checks.real_array("bounds", geometry.bounding_box(mesh) if bounds is None else bounds)
    box = box[:, None] if box.shape == (2,) else box
    if box.shape != (2, d) or not (np.isfinite(box).all() and (box[1] > box[0]).all()):
        raise ValueError(
            f"bounds must be [lower corner, upper corner] in {d}D, but is {box.tolist()}."
        )
    V = fem.functionspace(mesh, ("Lagrange", checks.integer("degree", degree, 1)))
    fraction = (V.tabulate_dof_coordinates()[:, :d] - box[0]) / (box[1] - box[0])
    index = (fraction[:, ::-1] * pixels.shape - 0.5).T
    function = fem.Function(V, name="u")
    function.x.array[:] = scipy.ndimage.map_coordinates(pixels, index, order=5, mode="grid-wrap")
    return function
