"""Elastic media."""

from collections.abc import Mapping
from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

from dolfinx_multiscale.model.fields import Field

# The axes of each entry of a strain or stress, by dimension.
VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}

_WAYS = (("young", "poisson"), ("lame", "shear"), ("voigt",))


@dataclass(frozen=True, eq=False, kw_only=True)
class Elasticity:
    """Linear elasticity in 2D or 3D, to give to a builder as ``a``. Each entry is a field.

    Give ``young`` and ``poisson``, or ``lame`` and ``shear``, or ``voigt``.

    Args:
        young: Young's modulus.
        poisson: Poisson's ratio, between -1 and 0.5.
        lame: Lamé's first parameter.
        shear: The shear modulus.
        voigt: The stiffness matrix in the order xx, yy, xy or xx, yy, zz, yz, xz, xy, for
            engineering shear strains.
        plane_stress: In 2D, a thin plate in place of plane strain.
    """

    young: Field | None = None
    poisson: Field | None = None
    lame: Field | None = None
    shear: Field | None = None
    voigt: Field | None = None
    plane_stress: bool = False

    def __post_init__(self) -> None:
        if tuple(entries(self)) not in _WAYS:
            raise TypeError(
                "Elasticity takes young= and poisson=, or lame= and shear=, or voigt=, but has "
                f"{', '.join(entries(self)) or 'none'}."
            )


def entries(medium: Elasticity) -> dict[str, Field]:
    """The fields that were given, by name."""
    every = {name: getattr(medium, name) for way in _WAYS for name in way}
    return {name: field for name, field in every.items() if field is not None}


def voigt_matrix(values: Mapping[str, Expr], d: int, plane_stress: bool) -> Expr:
    """The stiffness matrix, from the :func:`entries` as UFL."""
    if "voigt" in values:
        return values["voigt"]
    if "young" in values:
        shear = values["young"] / (2 * (1 + values["poisson"]))
        lame = 2 * shear * values["poisson"] / (1 - 2 * values["poisson"])
    else:
        lame, shear = values["lame"], values["shear"]
    if plane_stress:
        lame = 2 * lame * shear / (lame + 2 * shear)

    def entry(i: int, j: int) -> Expr | int:
        if max(i, j) < d:
            return lame + 2 * shear if i == j else lame
        return shear if i == j else 0

    size = range(len(VOIGT[d]))
    return ufl.as_matrix([[entry(i, j) for j in size] for i in size])
