"""The steady problem."""

from dolfinx import fem

from dolfinx_multiscale.common.parallel import petsc_comm
from dolfinx_multiscale.common.work import one_blas_thread
from dolfinx_multiscale.model.sources import AnySource
from dolfinx_multiscale.solve.loads import Loads
from dolfinx_multiscale.space.algebra import solve_stiffness
from dolfinx_multiscale.space.space import Space, core_of


def solve_static(space: Space, source: AnySource) -> fem.Function:
    """Solve ``-div(a grad u) = F``. Collective.

    With no Dirichlet boundary the source must have zero integral, and the solution with zero
    mean, weighted by the density, is returned.

    Args:
        space: Any space.
        source: As for :func:`solve_wave`. Signals are read at ``t = 0``.
    """
    core = core_of(space)
    petsc_comm(space.function_space.mesh.comm)
    with one_blas_thread():
        algebra = core.algebra
        loads = Loads(core, [source])
        load = loads.at(0.0)
        constant = core.constant()
        if constant is not None:
            integral = algebra.dot(constant, load)
            # Quadrature leaves a source of zero integral a small remainder.
            if abs(integral) > 1e-3 * algebra.dot(abs(constant), abs(load)):
                raise ValueError(
                    f"source has the integral {integral:.6g}, and with no Dirichlet boundary there "
                    "is a steady state only for 0. Give Boundary(dirichlet=...), or balance it."
                )
        x = solve_stiffness(algebra, load, constant)
        return loads.fill(fem.Function(space.function_space, name="u"), x, 0.0)
