"""A user's own equation, and what can be refused by reading its forms."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from dolfinx_multiscale.common import checks
from dolfinx_multiscale.common.arrays import Bools
from dolfinx_multiscale.common.parallel import collective
from dolfinx_multiscale.model.fields import positive_degree, quadrature_points

_TERMS = {"interior_facet": "an interior-facet term (dS)", "vertex": "a vertex term (dP)"}


@dataclass(frozen=True, eq=False)
class Forms:
    """Your own bilinear forms, to give to :func:`fem_space` or :func:`spectral_space` as ``a``.

    They state ``mass(u_tt, v) + damping(u_t, v) + stiffness(u, v) = (F, v)``. Each is a symmetric
    sum of cell and boundary integrals over any subdomains, on one continuous Lagrange space of any
    degree, scalar or vector. Solutions live in that space. The builder copies all Functions and
    Constants, so later changes to them do not reach it.

    Args:
        stiffness: A positive semidefinite form.
        mass: A positive definite form.
        damping: A positive semidefinite form.
        bcs: Conditions from ``fem.dirichletbc`` with the value 0, on the space or its components.
    """

    stiffness: ufl.Form
    mass: ufl.Form
    _: KW_ONLY
    damping: ufl.Form | None = None
    bcs: Sequence[fem.DirichletBC] = ()

    def __post_init__(self) -> None:
        bcs = tuple(self.bcs) if isinstance(self.bcs, Sequence) else (self.bcs,)
        object.__setattr__(self, "bcs", () if self.bcs is None else bcs)
        for bc in self.bcs:
            checks.instance("Each of bcs", bc, fem.DirichletBC, "a fem.dirichletbc")
        for name, form in named(self).items():
            _check_form(name, form)
            if any(w.ufl_function_space() is not space_of(self) for w in form.arguments()):
                raise ValueError(
                    f"The trial and test functions of {name} must be on the one function space "
                    "that stiffness is on, but are not. Mixed forms are not supported."
                )


def named(forms: Forms) -> dict[str, ufl.Form]:
    """The forms that were given, by name."""
    given = {"stiffness": forms.stiffness, "mass": forms.mass}
    return given if forms.damping is None else given | {"damping": forms.damping}


def space_of(forms: Forms) -> fem.FunctionSpace:
    """The space that the forms are on."""
    return forms.stiffness.arguments()[0].ufl_function_space()


def _check_form(name: str, form: ufl.Form) -> None:
    checks.instance(name, form, ufl.Form, "a UFL form with its measure, not yet compiled")
    arguments = form.arguments()
    spaces = [w.ufl_function_space() for w in arguments]
    if any(w.part() is not None for w in arguments) or any(
        V.ufl_element().is_mixed or len(V.component()) for V in spaces
    ):
        raise ValueError(
            f"{name} is on a mixed space, or on a part of one. Forms needs one Lagrange space, "
            "scalar or vector."
        )
    if len(arguments) != 2:
        raise ValueError(
            f"{name} must be bilinear in a trial and a test function, but holds {len(arguments)}."
        )
    for V in spaces:
        element = V.ufl_element()
        lagrange = not element.is_quadrature and element.family_name == "P"
        if not lagrange or element.discontinuous or len(V.value_shape) > 1:
            kind = "a discontinuous (DG) space" if lagrange and element.discontinuous else "a space"
            raise ValueError(
                f"{name} must be on a continuous Lagrange space, scalar or vector, but is on "
                f"{kind} with the element {element}."
            )
    if len(ufl.domain.extract_domains(form)) > 1:
        raise ValueError(f"{name} must be on one mesh, but holds functions or measures of several.")
    for integral in form.integrals():
        if (kind := integral.integral_type()) not in ("cell", "exterior_facet"):
            raise ValueError(
                f"{name} has {_TERMS.get(kind, f'a {kind} term')}. Forms takes only cell and "
                "boundary integrals (dx and ds)."
            )
    for kind in ("cell", "exterior_facet"):
        integrals = form.integrals_by_type(kind)
        if len({id(i.subdomain_data()) for i in integrals} - {id(None)}) > 1:
            raise ValueError(f"The {kind} integrals of {name} must share one subdomain_data.")
        for i in integrals:
            if i.subdomain_data() is None and i.subdomain_id() != "everywhere":
                raise ValueError(
                    f"{name} has an integral over the subdomain {i.subdomain_id()}, whose measure "
                    "has no subdomain_data, so that it would be 0."
                )


def with_positive_rules(form: ufl.Form, mesh: Mesh) -> ufl.Form:
    """A form with no quadrature rule that has a negative weight."""
    integrals = []
    for integral in ufl.algorithms.expand_derivatives(form).integrals():
        metadata = integral.metadata()
        default = metadata.get("quadrature_rule", "default") == "default"
        # Of Basix's default rules, only some on tetrahedra have such weights.
        risky = mesh.basix_cell() == basix.CellType.tetrahedron and default
        if risky and integral.integral_type() == "cell" and not quadrature_points(integral):
            degree = metadata.get("quadrature_degree", -1)
            if degree < 0:
                degree = ufl.algorithms.estimate_total_polynomial_degree(integral.integrand())
                degree += 3 * (mesh.geometry.cmaps[0].degree - 1)
            safe = positive_degree(mesh.basix_cell(), degree)
            integral = integral.reconstruct(metadata=metadata | {"quadrature_degree": safe})
        integrals.append(integral)
    return ufl.Form(integrals)


def held_dofs(forms: Forms) -> Bools:
    """For each local dof, ghosts too, whether one of the ``bcs`` holds it. Collective."""
    V = space_of(forms)
    size = (V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts) * V.dofmap.bs
    held, values = np.zeros(size, bool), np.zeros(size)
    with collective(V.mesh.comm):
        for number, bc in enumerate(forms.bcs):
            space = getattr(bc.function_space, "_cpp_object", bc.function_space)
            if not V._cpp_object.contains(space):
                raise ValueError(
                    f"bcs[{number}] is on another space than the forms. Make it on theirs, "
                    "or on a component V.sub(i)."
                )
            held[bc.dof_indices()[0]] = True
            bc.set(values)
            if values.any():
                dof = int(np.flatnonzero(values)[0])
                at = V.tabulate_dof_coordinates()[dof // V.dofmap.bs, : V.mesh.geometry.dim]
                raise ValueError(
                    f"Boundary values must be 0, but bcs[{number}] has the nonzero value "
                    f"{values[dof]:.6g} at x = {checks.position(at)}. Make it 0, and drive the "
                    "boundary with a BoundaryValue as the source."
                )
    return held


def applied(form: ufl.Form, u: Expr, v: Expr) -> ufl.Form:
    """A bilinear form with ``u`` for its trial function and ``v`` for its test function."""
    test, trial = form.arguments()
    return ufl.replace(form, {trial: u, test: v})


def weighted(form: ufl.Form, weight: Callable[[ufl.Integral], Expr]) -> ufl.Form:
    """A form with a factor for each integrand."""
    return ufl.Form([i.reconstruct(weight(i) * i.integrand()) for i in form.integrals()])


def split_by_derivatives(form: ufl.Form) -> tuple[ufl.Form, ufl.Form]:
    """The integrals with no derivative of a trial or test function, and the others."""
    parts: tuple[list[ufl.Integral], list[ufl.Integral]] = [], []
    for integral in form.integrals():
        derivatives = extract_type(integral.integrand(), ufl.classes.Derivative)
        parts[any(map(ufl.algorithms.extract_arguments, derivatives))].append(integral)
    return ufl.Form(parts[0]), ufl.Form(parts[1])
