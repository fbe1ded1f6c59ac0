"""The medium and the boundary on one Lagrange space, checked once for every method."""

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx import mesh as dmesh
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_multiscale.common.arrays import Floats, unrolled
from dolfinx_multiscale.common.options import Options
from dolfinx_multiscale.common.parallel import petsc_comm
from dolfinx_multiscale.mesh.partition import Partition
from dolfinx_multiscale.mesh.periodic import identify, periodic_axes
from dolfinx_multiscale.model.boundary import Boundary, exterior_facets, select_facets
from dolfinx_multiscale.model.elasticity import Elasticity, entries, voigt_matrix
from dolfinx_multiscale.model.equations import equation_of
from dolfinx_multiscale.model.fields import Field, Quadrature, is_cellwise_constant
from dolfinx_multiscale.model.forms import Forms
from dolfinx_multiscale.model.loss import Attenuation
from dolfinx_multiscale.model.media import TwoScale
from dolfinx_multiscale.space.impedance import impedance


class Problem:
    """``density u_tt - div(a grad u) = F`` on a Lagrange space. Collective.

    Attributes:
        V: The Lagrange space. Its dofs are counted one for each component.
        equation: The scalar or the elastic one.
        comm: The communicator for PETSc objects.
        a, density: The coefficients, as UFL.
        dx: The measure for forms that hold them.
        dirichlet, absorbing: The facets of this rank in each part of the boundary.
        axes: The periodic axes.
        master: For each owned dof, the global dof that stands for it and its periodic images.
        fixed: For each owned dof, whether ``u = 0`` there.
        floating: Whether no dof is fixed, so that constants have no stiffness.
        impedance, ds: The DG0 impedance and the measure of the absorbing part, or ``None``.
    """

    # Whether a space's stiffness matrix is that of the form. If not, there is no Ritz projection,
    # and nodal values stand in for it.
    galerkin = True

    def __init__(
        self,
        V: fem.FunctionSpace,
        a: Field | Elasticity,
        density: Field,
        boundary: Boundary | None,
        options: Options,
        attenuation: Attenuation | None = None,
    ) -> None:
        mesh, d = V.mesh, V.mesh.topology.dim
        self.V, self.mesh, self.options, self.boundary = V, mesh, options, boundary
        self.comm = petsc_comm(mesh.comm)
        self.degree = V.element.basix_element.degree
        self.equation, self.attenuation = equation_of(a), attenuation
        given = entries(a) if isinstance(a, Elasticity) else {"a": a}
        constant = all(map(is_cellwise_constant, [*given.values(), density]))
        # A rule of their own, so that the points at which callables are sampled are freed.
        rule = Quadrature(mesh, self.degree, options, constant)
        if isinstance(a, Elasticity):
            values = {name: rule.as_ufl(name, field) for name, field in given.items()}
            self.a = voigt_matrix(values, d, a.plane_stress)
        else:
            self.a = rule.coefficient("a", a, matrix=True)
        self.density = rule.coefficient("density", density)
        for name, field in (*given.items(), ("density", density)):
            if isinstance(field, TwoScale):
                field._warn_if_unresolved(name, mesh, self.degree)
        self.quadrature = Quadrature(mesh, self.degree, options, constant)
        self.dx = self.quadrature.dx

        self.dirichlet, self.absorbing = select_facets(boundary, mesh)
        taken = np.concatenate([self.dirichlet, self.absorbing])
        self.axes = periodic_axes(mesh, taken) if boundary and boundary.periodic else []
        owned = V.dofmap.index_map.size_local * V.dofmap.bs
        dofs = unrolled(fem.locate_dofs_topological(V, d - 1, self.dirichlet), V.dofmap.bs)
        fixed = np.zeros(owned, bool)
        fixed[dofs[dofs < owned]] = True
        self.master, self.fixed = identify(V, self.axes, fixed)
        self.floating = not self.comm.allreduce(int(fixed.sum()))

        self.impedance = self.ds = None
        if boundary and boundary.absorbing is not None:
            a_mean, density_mean = map(self.quadrature.cell_means, (self.a, self.density))
            window = boundary.impedance_window
            self.impedance = impedance(mesh, self.absorbing, a_mean, density_mean, window)
            tags = dmesh.meshtags(mesh, d - 1, self.absorbing, 1)
            self.ds = ufl.ds(1, domain=mesh, subdomain_data=tags)

    def is_clamped(self) -> bool:
        """Whether ``u = 0`` all round. Collective."""
        others = np.setdiff1d(exterior_facets(self.mesh), self.dirichlet)
        return not self.comm.allreduce(len(others))

    def stiffness(self, u: Expr, v: Expr) -> ufl.Form:
        """The form of ``-div(a grad u)``."""
        return self.equation.energy(self.a, u, v) * self.dx

    def mass(self, u: Expr, v: Expr) -> ufl.Form:
        """The L2 product, weighted by the density."""
        return self.equation.inertia(self.density, u, v) * self.dx

    def damping(self, u: Expr, v: Expr) -> ufl.Form | None:
        """The L2 product on the absorbing boundary, weighted by the impedance, if there is one."""
        return None if self.impedance is None else self.impedance * u * v * self.ds

    def arguments(self) -> tuple[Expr, Expr]:
        """The trial and the test function."""
        return ufl.TrialFunction(self.V), ufl.TestFunction(self.V)

    def load_rule(self) -> Quadrature:
        """The rule for sources and initial values. It also fits ``a`` and ``density``."""
        return Quadrature(self.mesh, self.degree, self.options)

    def assemble(self, form: fem.Form) -> Floats:
        """The owned entries of a compiled linear form. Collective."""
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: len(self.fixed)].copy()


def pose(
    domain: Mesh | Partition,
    a: Field | Elasticity | Forms,
    density: Field,
    boundary: Boundary | None,
    attenuation: Attenuation | None,
    options: Options,
    degree: int = 1,
) -> Problem:
    """The problem that a builder's arguments state, on the space that they call for. Collective."""
    mesh = domain.mesh if isinstance(domain, Partition) else domain
    shape = equation_of(a).shape(mesh.geometry.dim)
    if isinstance(domain, Partition):
        V = domain.lagrange(degree, shape)
    else:
        V = fem.functionspace(mesh, ("Lagrange", degree, shape or None))
    return Problem(V, a, density, boundary, options, attenuation)
