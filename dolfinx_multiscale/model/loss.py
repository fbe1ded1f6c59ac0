"""Loss within the medium."""

from dataclasses import dataclass

from dolfinx_multiscale.model.fields import Field


@dataclass(frozen=True, eq=False)
class Attenuation:
    """At ``frequency``, amplitudes fall as ``exp(-pi frequency t / q)``."""

    q: Field
    frequency: float
