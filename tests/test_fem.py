"""Plain finite elements, the steady problem, eigenmodes and norms, against closed forms."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import CELLS, DIMENSION, box, dense, distance, nodal, rate, rough

import dolfinx_multiscale as dms


@pytest.mark.serial
@pytest.mark.parametrize(
    ("cell", "degree"), [(cell, 1) for cell in CELLS] + [("triangle", 2), ("quadrilateral", 3)]
)
def test_steady_rates(cell, degree):
    d, errors = DIMENSION[cell], []
    sizes = np.array([6, 12])
    for n in sizes:

        def exact(x):
            return np.sin(np.pi * x[:d]).prod(axis=0)

        space = dms.fem_space(box(cell, n), 3.0, degree=degree)
        u = dms.solve_static(space, lambda x: 3 * d * np.pi**2 * exact(x))
        errors.append([dms.error_norm(u, exact, norm) for norm in ("l2", "h1")])
    assert rate(1 / sizes, errors) == pytest.approx([degree + 1, degree], abs=0.15)


@pytest.mark.parametrize("n", [12, 30])
@pytest.mark.parametrize(
    ("length", "a", "density"), [(1, 1, 1), (1e-6, 1e10, 8e3), (1e4, 1e-15, 1)]
)
def test_eigenvalues_of_a_square_in_any_units(n, length, a, density):
    space = dms.fem_space(box("quadrilateral", n, size=length), a, density=density)
    values, modes = dms.eigenmodes(space, 4)
    c = np.cos(np.pi * np.array([1, 2]) / n)
    one, two = 6 * n**2 * (1 - c) / (2 + c) * a / density / length**2
    assert values == pytest.approx([2 * one, one + two, one + two, 2 * two], rel=1e-9, abs=0)
    assert dms.error_norm(modes[0], 0.0) ** 2 * density == pytest.approx(1)
    assert nodal(modes[0])[1].min() >= 0


@pytest.mark.ranks
@pytest.mark.parametrize("n", [8, 16])
def test_periodic_and_mixed_boundaries(n):
    def lowest(boundary):
        space = dms.fem_space(box("quadrilateral", n), 1.0, degree=2, boundary=boundary)
        return dms.eigenmodes(space, 4)[0] / np.pi**2

    def bottom(x):
        return np.isclose(x[1], 0)

    close = {"abs": 1e-8, "rel": 1e-3}
    assert lowest(dms.Boundary()) == pytest.approx([0, 1, 1, 2], **close)
    assert lowest(dms.Boundary(periodic=True)) == pytest.approx([0, 4, 4, 4], **close)
    assert lowest(dms.Boundary(bottom)) == pytest.approx([0.25, 1.25, 2.25, 3.25], **close)
    both = dms.Boundary(bottom, periodic=True)
    assert lowest(both) == pytest.approx([0.25, 2.25, 4.25, 4.25], **close)


@pytest.mark.parametrize(("cell", "n"), [("quadrilateral", 32), ("hexahedron", 8)])
def test_every_copy_of_a_multiple_eigenvalue_is_found(cell, n):
    cosine = np.cos(2 * np.pi * np.arange(n) / n)
    line = 6 * n**2 * (1 - cosine) / (2 + cosine)
    exact = np.sort(sum(np.meshgrid(*[line] * DIMENSION[cell])), axis=None)[:16]
    space = dms.fem_space(box(cell, n), 1.0, boundary=dms.Boundary(periodic=True))
    values, modes = dms.eigenmodes(space, 16)
    assert distance(values, exact) < 1e-10
    assert np.linalg.cond(np.array([nodal(mode)[1] for mode in modes])) < 2


@pytest.mark.ranks
def test_a_field_that_jumps_has_its_mean_at_a_node():
    domain = box("quadrilateral", 6)
    space = dms.fem_space(domain, 1.0, boundary=dms.Boundary())
    x, values = nodal(space.prolong(space.project(dms.raster(domain, [[1, 3]]), projection="ritz")))
    assert distance(values, 2 + np.sign(np.round(x[:, 0] - 0.5, 9))) < 1e-10


def test_a_field_on_a_quadrature_element_needs_its_own_rule():
    domain = box("triangle", 4)
    a = fem.Function(fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=2)))
    a.x.array[:] = 3.0
    with pytest.raises(ValueError, match=r"a is on a quadrature element.*quadrature_degree"):
        dms.fem_space(domain, a)
    space = dms.fem_space(domain, a, form_compiler_options={"quadrature_degree": 2})
    plain = dms.solve_static(dms.fem_space(domain, 1.0), 1.0)
    assert dms.error_norm(dms.solve_static(space, a), plain, relative=True) < 1e-13
    with pytest.raises(ValueError, match="field is needed at nodes"):
        space.project(a, projection="ritz")


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_mesh_that_misses_the_period_of_a_two_scale_draws_a_warning():
    layers = dms.TwoScale(lambda x, y: 2 + ufl.sin(2 * np.pi * y[1]), 0.1)
    dms.fem_space(box("quadrilateral", (2, 20)), layers)
    with pytest.warns(UserWarning, match="does not resolve a: along y a cell spans 5 periods"):
        dms.fem_space(box("quadrilateral", (20, 2)), layers)


def test_steady_problem_without_a_dirichlet_boundary():
    space = dms.fem_space(box("interval", 64), 1.0, degree=3, boundary=dms.Boundary())
    u = dms.solve_static(space, lambda x: np.pi**2 * np.cos(np.pi * x[0]))
    assert dms.error_norm(u, lambda x: np.cos(np.pi * x[0])) < 1e-8
    with pytest.raises(ValueError, match="no Dirichlet boundary"):
        dms.solve_static(space, 1.0)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
@pytest.mark.filterwarnings("ignore:The mesh does not resolve")
def test_every_form_of_field_gives_the_same_matrices(cell):
    domain, d = box(cell, 3), DIMENSION[cell]
    x = ufl.SpatialCoordinate(domain)
    function = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    function.interpolate(lambda x: 1 + x[0])
    tensor = np.eye(d) + 0.3
    groups = [
        [2, np.float32(2), fem.Constant(domain, 2.0), ufl.as_ufl(2), lambda x: 2, 2 * np.eye(d)],
        [1 + x[0], function, lambda x: 1 + x[0], dms.TwoScale(lambda x, y: 1 + x[0], 0.1)],
        [tensor, tensor.tolist(), ufl.as_matrix(tensor.tolist()), lambda x: tensor],
        [(1 + x[0]) * ufl.as_matrix(tensor.tolist()), lambda x: tensor[..., None] * (1 + x[0])],
        [
            lambda x: np.where(x[0] / 0.3 % 1 < 0.5, 1, 9),
            dms.TwoScale(lambda x, y: ufl.conditional(y[0] < 0.5, 1, 9), 0.3),
        ],
    ]
    for group in groups:
        first, *others = (dense(dms.fem_space(domain, a).stiffness) for a in group)
        assert max(distance(other, first) for other in others) < 1e-13


@pytest.mark.parametrize("projection", ["l2", "ritz"])
@pytest.mark.parametrize("boundary", [None, dms.Boundary()])
def test_projections_keep_members_of_the_space(projection, boundary):
    space = dms.fem_space(box("triangle", 5), rough, density=rough, boundary=boundary)
    u = space.prolong(np.random.default_rng(0).normal(size=space.dim) + 1)
    again = space.prolong(space.project(u, projection=projection))
    assert distance(nodal(again)[1], nodal(u)[1]) < 1e-10


def test_norms_on_one_mesh_and_on_two():
    def linear(n, slope):
        u = fem.Function(fem.functionspace(box("triangle", n), ("Lagrange", 1)))
        u.interpolate(lambda x: slope * x[0])
        return u

    u = linear(3, 3.0)
    for reference in (linear(7, 1.0), lambda x: x[0]):
        assert dms.error_norm(u, reference) == pytest.approx(2 / np.sqrt(3))
        assert dms.error_norm(u, reference, "H1", relative=True) == pytest.approx(2)
        assert dms.error_norm(u, reference, "energy", a=np.diag([9, 1])) == pytest.approx(6)
    with pytest.raises(ValueError, match="a="):
        dms.error_norm(u, 0.0, "energy")


def in_corner(bad, good=1.0):
    return lambda x: np.where((x[0] > 0.9) & (x[1] > 0.9), np.array(bad)[..., None], good)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"a": in_corner(0.0)}, r"a must be positive.*0.0 at x = \(0.9\d*, 0.9"),
        ({"a": in_corner(-2.0)}, r"a must be positive.*-2.0 at x = \(0.9"),
        ({"a": in_corner(np.nan)}, r"a must be positive.*nan at x = \(0.9"),
        ({"a": in_corner([[2, 1], [0, 2]], np.eye(2)[..., None])}, r"symmetric.* x = \(0.9"),
        ({"a": [[1, 2], [2, 1]]}, "positive definite"),
        ({"a": np.ones((10, 10))}, "raster"),
        ({"a": lambda x: x[0, :3]}, "returned shape"),
        ({"density": in_corner(0.0)}, "density must be positive"),
        ({"density": np.eye(2)}, "density must be a scalar"),
        ({"degree": 0}, "degree"),
        ({"boundary": dms.Boundary(lambda x: x[0] > 2)}, "dirichlet selects no"),
        ({"boundary": dms.Boundary(absorbing=lambda x: x[0] > 2)}, "absorbing selects no"),
    ],
)
def test_bad_input_is_named_on_every_rank(arguments, message):
    with pytest.raises(ValueError, match=message):
        dms.fem_space(box("quadrilateral", 10), **({"a": 1.0} | arguments))


def test_field_on_another_mesh():
    domain, other = box("triangle", 4), box("triangle", 4)
    with pytest.raises(ValueError, match="a is defined on another mesh"):
        dms.fem_space(domain, dms.raster(other, [[1.0]]))
    with pytest.raises(ValueError, match="u0 is defined on another mesh"):
        dms.solve_wave(dms.fem_space(domain, 1), t_end=1, dt=1, u0=ufl.SpatialCoordinate(other)[0])


def test_boundary_by_tags():
    domain = box("triangle", 4)
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    tags = mesh.meshtags(domain, 1, facets, 7)
    u = dms.solve_static(dms.fem_space(domain, 1.0, degree=2, boundary=dms.Boundary((tags, 7))), 2)
    assert dms.error_norm(u, lambda x: x[0] * (2 - x[0])) < 1e-12
    with pytest.raises(ValueError, match=r"tags \[8\].*has \[7\]"):
        dms.fem_space(domain, 1.0, boundary=dms.Boundary((tags, [7, 8])))
    with pytest.raises(ValueError, match="another mesh"):
        dms.fem_space(box("triangle", 4), 1.0, boundary=dms.Boundary((tags, 7)))
