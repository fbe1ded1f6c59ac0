"""A user's own equation."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import ufl
from dolfinx import fem


@dataclass(frozen=True, eq=False)
class Forms:
    """Your own bilinear forms, to give to :func:`fem_space` or :func:`spectral_space` as ``a``."""

    stiffness: ufl.Form
    mass: ufl.Form
    _: KW_ONLY
    damping: ufl.Form | None = None
    bcs: Sequence[fem.DirichletBC] = ()
