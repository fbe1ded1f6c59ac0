"""Staggered finite differences in Devito, of second or fourth order, scalar or elastic.

Both schemes are leapfrog for ``u_tt = div flux + F``, with the divergence as the transpose of the
gradient. The loop over the grid knows of no boundary: the edge rows are corrected afterwards for
their smaller mass and their impedance. This file needs only NumPy and Devito. Axes run x first.
"""

import functools
import math
import time
from typing import Any

import devito as dv
import numpy as np

# A timed run makes about so many updates of a point.
_TIMED = 1e9


def _by_cell(a: np.ndarray, axis: int, s: int) -> np.ndarray:
    """The mean over each cell of ``s`` pixels along an axis."""
    return a.reshape(*a.shape[:axis], -1, s, *a.shape[axis + 1 :]).mean(axis + 1)


def _by_node(a: np.ndarray, axis: int, s: int) -> np.ndarray:
    """The mean over the ``s`` pixels around each node, with 0 outside."""
    margins = [(s, s) if k == axis else (0, 0) for k in range(a.ndim)]
    return _by_cell(np.pad(a.repeat(2, axis), margins), axis, 2 * s)


def _across(a: np.ndarray, axis: int, s: int, on_nodes: list[bool]) -> np.ndarray:
    """The arithmetic mean along all other axes."""
    for k in range(a.ndim):
        if k != axis:
            a = (_by_node if on_nodes[k] else _by_cell)(a, k, s)
    return a


def _averaged(a: np.ndarray, axis: int, s: int, on_nodes: list[bool]) -> np.ndarray:
    """Harmonic along the axis, then arithmetic across."""
    return _across(1 / _by_cell(1 / a, axis, s), axis, s, on_nodes)


def _shift(expression: Any, axis: Any, by: int) -> Any:
    return expression.subs({axis: axis + by * axis.spacing})


class _Scheme:
    """The update of one medium, on cells of ``s`` pixels.

    A scalar lives on the nodes, and a displacement on the faces that it crosses. ``flux[c][k]``
    lies between component ``c`` and its next neighbour along axis ``k``.
    """

    def __init__(self, a: np.ndarray, poisson: float, pixel: float, s: int, order: int) -> None:
        d, self.cells = a.ndim, [n // s for n in a.shape]
        self.s, self.h, self.order = s, s * pixel, order
        self.grid = dv.Grid(tuple(n + 1 for n in self.cells), tuple(map(float, self.cells)))
        self.axes, elastic = self.grid.dimensions, not math.isnan(poisson)
        self.on_nodes = np.eye(d, dtype=bool).tolist() if elastic else [[True] * d]
        self.u = [
            dv.TimeFunction(name=f"u{c}", grid=self.grid, time_order=2, space_order=order)
            for c in range(len(self.on_nodes))
        ]
        self.flux = self._elastic(a, poisson) if elastic else self._scalar(a)

    def _choose_step(self, stiffest: float) -> float:
        """Set the stable step, and return the factor of the moduli."""
        courant = 0.995 if self.order == 2 else 0.995 * 6 / 7
        self.dt = courant * self.h / math.sqrt(len(self.axes) * stiffest)
        return (self.dt / self.h) ** 2

    def _field(self, name: str, values: np.ndarray) -> Any:
        field = dv.Function(name=name, grid=self.grid, space_order=self.order)
        field.data_with_halo[:] = 0
        field.data[tuple(slice(0, n) for n in values.shape)] = values
        return field

    def _difference(self, f: Any, k: int, at: int = 0) -> Any:
        """From point ``at`` to the next along axis ``k``."""
        behind, here, next_, ahead = (_shift(f, self.axes[k], at + i) for i in (-1, 0, 1, 2))
        return next_ - here if self.order == 2 else 9 / 8 * (next_ - here) - (ahead - behind) / 24

    def _scalar(self, a: np.ndarray) -> list[list[Any]]:
        faces = [_averaged(a, k, self.s, self.on_nodes[0]) for k in range(a.ndim)]
        scale = self._choose_step(max(face.max() for face in faces))
        self.moduli = [[a] * a.ndim]
        weights = [self._field(f"a{k}", scale * face) for k, face in enumerate(faces)]
        return [[w * self._difference(self.u[0], k) for k, w in enumerate(weights)]]

    def _elastic(self, young: np.ndarray, poisson: float) -> list[list[Any]]:
        """Plane strain. Normal stresses lie in the cells, and shear on the inner nodes."""
        s, ratio, shear = self.s, poisson / (1 - poisson), young / (2 + 2 * poisson)
        normal = 2 * shear / (1 - ratio)
        self.moduli = [[normal, shear], [shear, normal]]
        cells = np.sqrt(math.prod(_averaged(normal, k, s, [False] * 2) for k in range(2)))
        nodes = np.pad(1 / _by_node(_by_node(1 / shear, 0, s), 1, s)[1:-1, 1:-1], 1)
        scale = self._choose_step(max(cells.max(), 2 * nodes.max() / (1 - ratio)))
        p, mu = self._field("p", scale * cells), self._field("mu", scale * nodes)
        (ux, uy), (x, y), slope = self.u, self.axes, self._difference
        xx, yy, xy = slope(ux, 0), slope(uy, 1), mu * (slope(ux, 1, -1) + slope(uy, 0, -1))
        return [
            [p * (xx + ratio * yy), _shift(xy, y, 1)],
            [_shift(xy, x, 1), p * (yy + ratio * xx)],
        ]

    def _row(self, f: Any, k: int, index: int) -> Any:
        return f.indexify().subs({self.axes[k]: index})

    def _stored(self) -> tuple[list[Any], list[list[Any]], list[Any]]:
        """Equations that put wide fluxes in arrays, those arrays, and the ghosts of the next ``u``.

        Ghosts extend ``u`` linearly, and the fluxes by the transpose of that.
        """
        ghosts, compute, after, stored = [], [], [], [[] for _ in self.u]
        each_step = functools.partial(dv.Eq, implicit_dims=self.grid.time_dim)
        for c, u in enumerate(self.u):
            for k, flux in enumerate(self.flux[c]):
                q = dv.Function(name=f"q{c}{k}", grid=self.grid, space_order=4)
                stored[c].append(q)
                compute.append(dv.Eq(q, flux))
                last = self.cells[k] - (not self.on_nodes[c][k])
                for end, face, out in ((0, 0, -1), (last, last - 1, 1)):
                    ghost, edge, inner = (
                        self._row(u.forward, k, end + i * out) for i in (1, 0, -1)
                    )
                    ghosts.append(dv.Eq(ghost, 2 * edge - inner))
                    edge, near, far = (self._row(q, k, face + i * out) for i in (0, 1, 2))
                    after += [each_step(near, edge), each_step(far, 25 * edge)]
        return compute + after, stored, ghosts

    def _edges(self, c: int, absorbing: bool) -> list[Any]:
        """Turn the update with unit mass into that with the true mass and damping."""
        u, on_nodes, d = self.u[c], self.on_nodes[c], len(self.axes)
        mass = np.ones(self.grid.shape)
        damping = np.zeros(self.grid.shape)
        own = tuple(slice(0, n + node) for n, node in zip(self.cells, on_nodes))
        for k in range(d):
            for end in (0, -1):
                side = (slice(None),) * k + (end,)
                mass[own][side] *= 0.5 if on_nodes[k] else 1.0
                impedance = np.sqrt(self.moduli[c][k].take([end], k))
                impedance = _across(impedance, k, self.s, on_nodes).squeeze(k)
                damping[own][side] += absorbing * impedance * self.dt / (2 * self.h)
        gain = self._field(f"gain{c}", 1 / (mass + damping))
        keep = self._field(f"keep{c}", (mass - damping - 1) / (mass + damping))
        change = gain * (u.forward - u) + keep * (u - u.backward)
        equations, thick = [], [2 - node for node in on_nodes]
        for k, axis in enumerate(self.axes):
            inner = {
                x: dv.SubDimension.middle(f"{x}m{c}", x, 1, thick[j])
                for j, x in enumerate(self.axes[:k])
            }
            low = dv.SubDimension.left(f"{axis}l{c}", axis, 1)
            for rows in (low, dv.SubDimension.right(f"{axis}r{c}", axis, thick[k])):
                equations.append(dv.Eq(u.forward, u + change).subs(inner | {axis: rows}))
        return equations

    def equations(self, absorbing: bool, loads: list[Any]) -> list[Any]:
        """One step."""
        equations, flux, ghosts = ([], self.flux, []) if self.order == 2 else self._stored()
        for u, fluxes in zip(self.u, flux):
            change = sum(self._difference(f, k, -1) for k, f in enumerate(fluxes))
            equations.append(dv.Eq(u.forward, 2 * u - u.backward + change))
        edges = [e for c in range(len(self.u)) for e in self._edges(c, absorbing)]
        return equations + edges + loads + ghosts

    def place(self, points: np.ndarray, c: int) -> np.ndarray:
        """Points as indices into component ``c``."""
        return points / self.h - np.where(self.on_nodes[c], 0.0, 0.5)


def shots(
    a: np.ndarray, poisson: float, pixel: float, coarsening: int, order: int, absorbing: bool,
    peak: float, t_end: float, sources: np.ndarray, receivers: np.ndarray,
) -> dict[str, Any]:  # fmt: skip
    """The traces of Ricker point sources, which may be none, and the CPU time of one shot.

    With a ``poisson`` that is not NaN, ``a`` is Young's modulus and the forces act along y. Only
    the compiled loop is timed: the best of several runs, of a part of the steps if they are many.
    """
    # The longest axis is the fastest in memory, so that the vector loops are long.
    if len(a) < a.shape[-1] and math.isnan(poisson):
        a, sources, receivers = a.T, sources[:, ::-1], receivers[:, ::-1]
    scheme = _Scheme(a.T, float(poisson), float(pixel), int(coarsening), int(order))
    grid, dt, last = scheme.grid, scheme.dt, len(scheme.u) - 1
    steps = math.ceil(t_end / dt) + 1
    source = dv.SparseTimeFunction(name="src", grid=grid, npoint=1, nt=steps)
    square = (np.pi * (peak * dt * np.arange(steps) - 1.5)) ** 2
    source.data[:, 0] = (1 - 2 * square) * np.exp(-square)
    source.coordinates.data[:] = np.divide(scheme.cells, 2)
    # The loads are of order 1, far from the least single-precision number, and scaled afterwards.
    equations = scheme.equations(bool(absorbing), [source.inject(scheme.u[last].forward, source)])
    records = []
    for c, u in enumerate(scheme.u):
        record = dv.SparseTimeFunction(name=f"rec{c}", grid=grid, npoint=len(receivers), nt=steps)
        record.coordinates.data[:] = scheme.place(receivers, c)
        equations += record.interpolate(u)
        records.append(record)
    operator = dv.Operator(equations, subs=grid.spacing_map)
    compiled, points = operator.cfunction, math.prod(grid.shape)

    def seconds_a_step(count: int) -> float:
        for u in scheme.u:
            u.data_with_halo[:] = 0
        given = operator.arguments(time_m=0, time_M=count - 1)
        arguments, start = [given[p.name] for p in operator.parameters], time.process_time()
        compiled(*arguments)
        return (time.process_time() - start) / count

    traces, times = [], []
    for point in sources:
        source.coordinates.data[:] = scheme.place(point, last)
        times.append(seconds_a_step(steps))
        traces.append(np.stack([np.array(record.data, float) for record in records], -1))
    part = min(steps, math.ceil(_TIMED / points))
    times += [seconds_a_step(part) for _ in range(1 if len(sources) else 5 if part < steps else 20)]
    return {
        "seconds": min(times) * steps,
        "rate": points / min(times),
        "dt": dt,
        "traces": np.array(traces) * dt**2 / scheme.h**a.ndim,
    }
