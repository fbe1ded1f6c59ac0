"""The effective medium: its tensors, its dispersion relation and its adaptation operator."""

import dataclasses
import itertools
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.linalg
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_multiscale.common import checks, geometry
from dolfinx_multiscale.common.agreement import agree
from dolfinx_multiscale.common.arrays import Floats
from dolfinx_multiscale.common.options import Options
from dolfinx_multiscale.common.parallel import collective
from dolfinx_multiscale.mesh.nearby import Nearby, check_nodal, smooth_gradient
from dolfinx_multiscale.model.elasticity import VOIGT
from dolfinx_multiscale.model.equations import ELASTIC, SCALAR, Equation
from dolfinx_multiscale.model.fields import Field, interpolate
from dolfinx_multiscale.model.values import find_indefinite


def well_posed_pair(a0: Floats, q: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """``b0 = spread + delta a0`` and ``a2 = q + delta m``, for the least fit ``delta >= 0``.

    Here ``m_ijkl = a0_jk a0_il``, and ``a2`` must be semidefinite on symmetric matrices.
    """
    q, m = _on_symmetric(q), _product(a0, a0)
    i, j = np.triu_indices(len(a0))
    # Scaled, as a0 squared may overflow the eigenvalue solver's safe range in odd units.
    size = np.abs(a0).max()
    lowest = scipy.linalg.eigvalsh(q[i, j][:, i, j] / size, m[i, j][:, i, j] / size**2)[0] / size
    delta = max(0.0, -lowest)
    return spread + delta * a0, q + delta * m


def _on_symmetric(tensor: Floats) -> Floats:
    """What symmetric matrices see of the form ``tensor_ijkl xi_ij eta_kl``."""
    for order in ((1, 0, 2, 3), (0, 1, 3, 2), (2, 3, 0, 1)):
        tensor = (tensor + tensor.transpose(order)) / 2
    return tensor


def _product(a: Floats, b: Floats) -> Floats:
    return _on_symmetric(np.einsum("jk,il->ijkl", a, b))


def _form(tensor: Floats, k: Floats) -> Floats:
    """A tensor of order 2 or 4, applied to the vectors along the last axis of ``k``."""
    if tensor.ndim == 4:
        k = (k[..., :, None] * k[..., None, :]).reshape(*k.shape[:-1], len(tensor) ** 2)
    return np.einsum("...i,...i", k @ tensor.reshape(k.shape[-1], -1), k)


def _directions(d: int) -> Floats:
    """Unit vectors that are about half a degree apart, the axes among them."""
    ticks = np.linspace(-1, 1, 201)
    face = np.stack(np.meshgrid([1.0], *[ticks] * (d - 1)), axis=-1).reshape(-1, d)
    cube = np.vstack([np.roll(face, k, axis=1) for k in range(d)])
    return cube / np.linalg.norm(cube, axis=1, keepdims=True)


def _tensor(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    array = checks.real_array(name, value)
    if array.size == 1 == shape[0]:
        array = array.reshape(shape)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite and of shape {shape}, but is {array.tolist()}.")
    return array


@dataclass(frozen=True, eq=False)
class EffectiveMedium:
    """What :func:`homogenize` returns: the coefficients of the effective equation.

    For a medium ``a(x / epsilon)``, where ``a`` is given on the cell, that equation is::

        density (u_tt - epsilon^2 b0 : D^2 u_tt) - a0 : D^2 u + epsilon^2 a2 :: D^4 u = F

    It can also be made from known tensors. The arrays are the same on all ranks.

    Attributes:
        a0: The effective tensor, of shape ``(d, d)``. For an elastic medium it is the Voigt matrix,
            which ``Elasticity(voigt=a0)`` takes.
        b0: A tensor of shape ``(d, d)``; ``None`` without ``dispersion=True``.
        a2: A tensor of shape ``(d, d, d, d)``, likewise.
        density: The mean density.
        correctors: The Functions ``chi_j`` on the cell, with zero mean: one for each row of ``a0``.
        second_correctors: The Functions ``theta_ij`` as ``[i][j]``, with ``dispersion=True``.
        elastic: Whether ``a0`` is a Voigt matrix and the correctors are vectors.
        bounds: ``[lower corner, upper corner]`` of the cell of the correctors.
    """

    a0: Floats
    _: KW_ONLY
    b0: Floats | None = None
    a2: Floats | None = None
    density: float = 1.0
    correctors: tuple[fem.Function, ...] = field(default=(), repr=False)
    second_correctors: tuple[tuple[fem.Function, ...], ...] = field(default=(), repr=False)
    elastic: bool = field(default=False, repr=False)
    bounds: Floats | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        d = len(np.atleast_1d(checks.real_array("a0", self.a0)))
        a0 = _tensor("a0", self.a0, (d, d))
        # A porous cell may carry no wave in some direction.
        slack = 1e-10 * np.abs(a0).max() * np.eye(d) if self.correctors else 0.0
        if fault := find_indefinite((a0 + slack)[None]):
            raise ValueError(f"a0 must be {fault[1]}, but is {a0.tolist()}.")
        if self.elastic and d not in map(len, VOIGT.values()):
            raise ValueError(f"An elastic a0 must be 3 by 3 or 6 by 6, but has shape {a0.shape}.")
        object.__setattr__(self, "a0", a0)
        object.__setattr__(self, "density", checks.positive("density", self.density))
        if self.b0 is None and self.a2 is None:
            return
        refuse_elastic("b0 or a2", self.elastic)
        b0 = np.zeros((d, d)) if self.b0 is None else _tensor("b0", self.b0, (d, d))
        a2 = np.zeros((d,) * 4) if self.a2 is None else _tensor("a2", self.a2, (d,) * 4)
        slack = 1e-10 * (np.abs(b0).max() + np.abs(a2).max() / np.abs(a0).max())
        if np.abs(b0 - b0.T).max() > slack or np.linalg.eigvalsh(b0)[0] < -slack:
            raise ValueError(f"b0 must be symmetric and semidefinite, but is {b0.tolist()}.")
        directions = _directions(d)
        values = _form(a2, directions)
        if values.min() < -slack * np.abs(a0).max():
            raise ValueError(
                f"The equation is ill-posed: a2 is {values.min():.3g} in the direction "
                f"{checks.position(directions[values.argmin()])}, but must be 0 or more in all. "
                "Choose a larger b0, with the a2 that belongs to it."
            )
        object.__setattr__(self, "b0", b0)
        object.__setattr__(self, "a2", a2)

    def _pair(self) -> tuple[Floats, Floats]:
        refuse_elastic("Dispersion", self.elastic)
        if self.b0 is None or self.a2 is None:
            raise ValueError("The medium has no b0 and a2. Call homogenize with dispersion=True.")
        return self.b0, self.a2

    @property
    def dispersion_tensor(self) -> Floats:
        """``C = Sym(a2 - a0 (x) b0)``, which all members of the family share.

        The lowest Bloch branch is ``density omega^2 = a0 : k^2 + epsilon^2 C :: k^4 + ...``.
        """
        b0, a2 = self._pair()
        tensor = a2 - np.multiply.outer(self.a0, b0)
        return np.mean([tensor.transpose(p) for p in itertools.permutations(range(4))], axis=0)

    def with_b0(self, b0: npt.ArrayLike) -> "EffectiveMedium":
        """The member of the family with this ``b0``, and the ``a2`` that keeps the dispersion.

        Raises:
            ValueError: If that equation is ill-posed. Adding a semidefinite matrix to the
                present ``b0`` is always safe.
        """
        old, a2 = self._pair()
        new = _tensor("b0", b0, old.shape)
        return dataclasses.replace(self, b0=new, a2=a2 + _product(self.a0, new - old))

    def frequency(self, k: npt.ArrayLike, epsilon: float = 1.0) -> Floats:
        """The dispersion relation: the angular frequency of the wave ``exp(i k . x)``.

        Args:
            k: Wave vectors, along the last axis. In 1D, plain wave numbers will do.
            epsilon: The factor by which the cell is scaled; 0 gives the homogenized equation.
        """
        stiffness, inertia = symbols(self, k, epsilon)
        return np.sqrt(stiffness / inertia)

    def adapt(
        self, u: Field, window: Mesh, epsilon: float, *, order: int = 1, degree: int = 1
    ) -> fem.Function:
        """Put the oscillations on an effective solution. Collective.

        This is the adaptation operator ``u + epsilon chi_i d_i u + epsilon^2 theta_ij d_ij u``,
        with the correctors read at ``x / epsilon``. For an elastic medium the strain of ``u``
        stands for its gradient.

        Args:
            u: A Function on any mesh that covers the window, or another field on the window. For
                the second derivatives a Function should have degree 2 or more.
            window: A mesh that resolves the oscillations, on the ranks of the cell.
            epsilon: The factor by which the cell is scaled.
            order: 1, or 2 for a medium made with ``dispersion=True``.
            degree: The degree of the Lagrange Function on the window that is returned.
        """
        geometry.check_mesh("window", window)
        agree(window.comm, u=u, epsilon=epsilon, order=order, degree=degree)
        epsilon = checks.positive("epsilon", epsilon)
        if checks.integer("order", order, 1) > 2:
            raise ValueError(f"order must be 1 or 2, but is {order}.")
        refuse_elastic("order=2", self.elastic and order == 2)
        if not (self.correctors if order == 1 else self.second_correctors):
            raise ValueError(
                f"order={order} needs the correctors of homogenize(..., dispersion={order == 2})."
            )
        cell, shape = self.correctors[0].function_space.mesh, self.correctors[0].ufl_shape
        if window.geometry.dim != (d := cell.geometry.dim):
            raise ValueError(f"window must be in {d}D, but is in {window.geometry.dim}D.")
        V = fem.functionspace(
            window, ("Lagrange", checks.integer("degree", degree, 1), shape or None)
        )
        if not isinstance(u, fem.Function):
            smooth = fem.functionspace(window, ("Lagrange", degree + order, shape or None))
            u = interpolate("u", u, smooth, Options())
        check_solution(u, shape)
        x = V.tabulate_dof_coordinates()[:, :d]
        lower, upper = geometry.bounding_box(cell) if self.bounds is None else self.bounds
        y = lower + (x / epsilon - lower) % (upper - lower)
        result = fem.Function(V, name="u")
        values = result.x.array.reshape(-1, *shape)
        values[:] = values_in_window(u, x, window)
        for power in range(1, order + 1):
            u = smooth_gradient(u, Options())
            derivatives = values_in_window(u, x, window)
            if power == 1:
                derivatives = gradient_entries(ELASTIC if self.elastic else SCALAR, derivatives)
            for i in np.ndindex(derivatives.shape[1:]):
                corrector = self.second_correctors[i[0]][i[1]] if i[1:] else self.correctors[i[0]]
                nearby = Nearby("the cell", corrector, y)
                with collective(window.comm):
                    values += epsilon**power * (nearby(y).T * derivatives[:, *i]).T
        result.x.scatter_forward()
        return result


def symbols(medium: EffectiveMedium, k: npt.ArrayLike, epsilon: float) -> tuple[Floats, Floats]:
    """The stiffness and the inertia of Fourier modes."""
    refuse_elastic("The dispersion relation", medium.elastic)
    k, d = checks.real_array("k", k), len(medium.a0)
    if d == 1 and (k.ndim < 2 or k.shape[-1] != 1):
        k = k[..., None]
    if k.shape[-1:] != (d,):
        raise ValueError(f"k must have {d} entries on its last axis, but has shape {k.shape}.")
    if checks.real("epsilon", epsilon) < 0:
        raise ValueError(f"epsilon must be 0 or more, but is {epsilon}.")
    stiffness, inertia = _form(medium.a0, k), np.ones(k.shape[:-1])
    if epsilon:
        b0, a2 = medium._pair()
        stiffness = stiffness + epsilon**2 * np.maximum(_form(a2, k), 0)
        inertia = inertia + epsilon**2 * np.maximum(_form(b0, k), 0)
    return stiffness, medium.density * inertia


def refuse_elastic(subject: str, elastic: bool) -> None:
    """Refuse what is known for the scalar equation alone."""
    if elastic:
        raise TypeError(
            f"{subject} is for the scalar equation. For Elasticity use fem_space with "
            "Elasticity(voigt=a0), or spectral_space where dispersion matters."
        )


def gradient_entries(equation: Equation, slopes: Floats) -> Floats:
    """By point the equation's gradient, from the slopes by point, [component] and axis."""
    units = equation.unit_gradients(slopes.shape[-1])
    return slopes.reshape(len(slopes), units[0].size) @ np.linalg.pinv(
        units.reshape(len(units), -1)
    )


def check_solution(u: fem.Function, shape: tuple[int, ...]) -> None:
    """Refuse a ``u`` that is no Function of this shape with a gradient."""
    checks.instance("u", u, fem.Function, "a fem.Function")
    check_nodal("u", u)
    if u.ufl_shape != shape or u.function_space.ufl_element().embedded_superdegree == 0:
        kind = f"a vector of {shape[0]} entries and" if shape else "a scalar"
        raise ValueError(
            f"u must be {kind} of degree 1 or more, but has the element {u.ufl_element()}."
        )


def values_in_window(u: fem.Function, x: Floats, window: Mesh) -> Floats:
    """The values of a Function at nodes of a window, which its mesh must cover. Collective."""
    nearby = Nearby("u", u, x)
    with collective(window.comm):
        values = nearby(x, strict="window")
    return values
