"""Harmonic coordinates, both MsFEM versions and flux transfer."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from helpers import (
    CELLS,
    DIMENSION,
    SELF,
    WORLD,
    box,
    carved,
    dense,
    disc,
    distance,
    everywhere,
    l_shape,
    left,
    nodal,
    rate,
    rough,
    spectrum,
)
from hypothesis import given
from hypothesis import strategies as st
from spaces import BASES

import dolfinx_multiscale as dms


def with_steady(builder, keyword):
    def build(pair, a, **more):
        steady = dms.solve_static(dms.fem_space(pair.fine, a, **more), 1.0)
        return builder(pair, a, **{keyword: steady}, **more)

    return build


METHODS = {name: build for name, build in BASES.items() if "lod" not in name} | {
    "steady field": with_steady(dms.global_field_space, "fields"),
    "version 2": with_steady(dms.msfem_space, "field"),
}

# Wave errors at H = 1/4, 1/8 and 1/16 of plain NumPy versions, written apart from this project.
PLAIN = {
    "msfem": [0.42, 0.40, 0.53],
    "global fields": [0.63, 0.34, 0.17],
    "steady field": [0.079, 0.043, 0.024],
    "version 2": [0.17, 0.048, 0.023],
    "harmonic": [0.26, 0.082, 0.023],
    "harmonic spline": [0.026, 0.0088, 0.0036],
    "flux transfer": [0.035, 0.0070, 0.0023],
    "ideal lod": [0.036, 0.0075, 0.0014],
}


def pixels(mesh, n, seed=0, scale=1.0):
    shape = (n,) * mesh.geometry.dim
    return dms.raster(mesh, scale * 10 ** np.random.default_rng(seed).uniform(-1, 1, shape))


@pytest.mark.serial
def test_errors_of_plain_versions_on_a_rough_medium():
    fine = box("triangle", 256)
    a, pairs = pixels(fine, 64), [dms.MeshPair(box("triangle", n), fine) for n in (4, 8, 16)]
    radius = {pair: np.log(n) / np.sqrt(n) / 2 for pair, n in zip(pairs, (4, 8, 16))}
    methods = METHODS | {
        "ideal lod": lambda pair, a: dms.lod_space(pair, a, layers=32),
        "flux transfer": lambda pair, a: dms.flux_transfer_space(pair, a, radius=radius[pair]),
    }
    spaces = [methods[name](pair, a) for name in PLAIN for pair in pairs]
    errors = dms.wave_error(spaces, dms.fem_space(fine, a), t_end=1, dt=0.01, source=1.0, every=4)
    for name, found in zip(PLAIN, np.reshape(errors, (-1, 3))):
        assert (found <= 1.3 * np.array(PLAIN[name])).all(), (name, found)


@pytest.mark.serial
def test_first_order_in_h1_where_it_is_proved():
    fine, sizes = box("triangle", 128), np.array([4, 8, 16, 32])
    a, pairs = pixels(fine, 32), [dms.MeshPair(box("triangle", n), fine) for n in sizes]
    names = ["harmonic", "flux transfer"]
    spaces = [METHODS[name](pair, a) for name in names for pair in pairs]
    run = {"t_end": 0.5, "dt": 0.02, "source": 1.0, "every": 5}
    errors = dms.wave_error(spaces, dms.fem_space(fine, a), norm="h1", **run)
    rates = dict(zip(names, rate(1 / sizes, np.reshape(errors, (-1, 4)).T)))
    assert min(rates.values()) > 0.8, rates


@pytest.mark.parametrize("boundary", [None, dms.Boundary(left), dms.Boundary(periodic=True)])
@pytest.mark.parametrize("cell", CELLS)
def test_constant_medium_gives_the_coarse_space(cell, boundary):
    pair = dms.MeshPair.refine(box(cell, 3), 3)
    # Bilinear hats are harmonic only for a diagonal tensor.
    a = np.diag([1.0, 2.0, 3.0][: DIMENSION[cell]]) + 0.3 * (cell in ("triangle", "tetrahedron"))
    exact = spectrum(dms.fem_space(pair.coarse, a, density=3.0, boundary=boundary))
    for build in (dms.harmonic_space, dms.msfem_space):
        assert distance(spectrum(build(pair, a, density=3.0, boundary=boundary)), exact) < 1e-11


@given(seed=st.integers(0, 999), n=st.integers(2, 6), factor=st.integers(2, 9))
def test_msfem_in_1d_is_exact_at_the_coarse_nodes(seed, n, factor):
    pair = dms.MeshPair.refine(box("interval", n), factor)
    a = pixels(pair.fine, n * factor, seed)
    spaces = dms.msfem_space(pair, a), dms.fem_space(pair.fine, a)
    ours, exact = (nodal(dms.solve_static(space, rough))[1][::factor] for space in spaces)
    assert distance(ours, exact) < 1e-11


@pytest.mark.ranks
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_dependent_products_are_dropped(cell):
    pair, free = dms.MeshPair.refine(box(cell, 3), 4), dms.Boundary()
    x = ufl.SpatialCoordinate(pair.fine)
    space = dms.global_field_space(pair, 1.0, boundary=free)
    again = dms.global_field_space(pair, 1.0, fields=[x, 7.0, 0.0, 1 - 2 * x[0]], boundary=free)
    assert space.dim == again.dim < 4 ** DIMENSION[cell] * (DIMENSION[cell] + 1)
    assert distance(spectrum(again), spectrum(space)) < 1e-8
    assert np.linalg.cond(dense(space.mass)) < 1e8
    # Hats times linear fields hold every quadratic.
    square = space.prolong(space.project(lambda x: x[0] ** 2, projection="ritz"))
    assert distance(nodal(square)[1], nodal(square)[0][:, 0] ** 2) < 1e-9
    assert dms.global_field_space(pair, 1.0, fields=[], boundary=free).dim == 4 ** DIMENSION[cell]


@pytest.mark.ranks
def test_more_products_than_fine_nodes_span_the_fine_space():
    pair = dms.MeshPair.refine(box("triangle", 12), 2)
    fine = dms.fem_space(pair.fine, rough)
    loads = [lambda x, i=i, j=j: x[0] ** i * x[1] ** j for i in (0, 1) for j in (0, 1)]
    space = dms.global_field_space(pair, rough, fields=[dms.solve_static(fine, f) for f in loads])
    assert space.dim <= fine.dim
    assert (
        dms.error_norm(*(dms.solve_static(s, rough) for s in (space, fine)), relative=True) < 1e-3
    )


def test_harmonic_coordinates_and_cordes_parameter_of_layers():
    line = box("interval", 8)
    (G,) = dms.harmonic_coordinates(line, dms.raster(line, [1, 3]))
    assert nodal(G)[1] == pytest.approx(np.interp(np.arange(9) / 8, [0, 0.5, 1], [0, 0.75, 1]))
    assert dms.cordes_parameter(line, rough)[1] == 1
    field, supremum = dms.cordes_parameter(box("triangle", 4), [[2, 1], [1, 2]])
    assert supremum == pytest.approx(3)
    assert nodal(field)[1] == pytest.approx(3)
    # Far from the ends of thin layers of 1 and 4, G is (x, 8y/5) or (x, 2y/5).
    square = box("quadrilateral", (20, 80))
    field, supremum = dms.cordes_parameter(square, dms.raster(square, [[1], [4]] * 40))
    x, ratio = nodal(field)
    middle = ratio[np.abs(x[:, :2] - 0.5).max(axis=1) < 0.05]
    assert [middle.min(), middle.max()] == pytest.approx([2.56, 6.25], rel=0.02)
    assert supremum == ratio.max()


@pytest.mark.ranks
@pytest.mark.parametrize("name", METHODS)
def test_same_space_on_any_ranks_and_in_any_units(name):
    def values(comm, length=1.0, scale=1.0):
        pair = dms.MeshPair(*(box("triangle", n, comm, size=length) for n in (5, 20)))
        a = pixels(pair.fine, 10, scale=scale) * ufl.as_matrix([[2, 0.5], [0.5, 1]])
        space = METHODS[name](pair, a, density=pixels(pair.fine, 5, seed=1))
        u = dms.solve_static(space, lambda x: 1 + x[0] / length)
        return spectrum(space)[:10] * length**2 / scale, nodal(u)[1] * scale / length**2

    serial = values(SELF)
    for units in ((1, 1), (1e-6, 1e-15), (1e4, 1e10), (1e-6, 1e10)):
        assert max(distance(*both) for both in zip(values(WORLD, *units), serial)) < 1e-9


@pytest.mark.parametrize("boundary", [dms.Boundary(), dms.Boundary(left, everywhere)])
@pytest.mark.parametrize(("cell", "n"), [("interval", 2), ("quadrilateral", 4), ("hexahedron", 2)])
@pytest.mark.parametrize("name", [name for name in BASES if "lod" not in name])
def test_other_dimensions_and_boundaries(name, cell, n, boundary):
    def a(x):
        return 2 + np.sin(3 * x[0] + x[1])

    waves = []
    for comm in (SELF, WORLD):
        pair = dms.MeshPair.refine(box(cell, n, comm), 4)
        space, run = BASES[name](pair, a, boundary=boundary), {"t_end": 1, "dt": 0.1, "source": a}
        waves.append(nodal(dms.solve_wave(space, **run).u)[1])
    assert distance(*waves) < 1e-9
    assert dms.wave_error(space, dms.fem_space(pair.fine, a, boundary=boundary), **run) < 0.1


@pytest.mark.serial
@pytest.mark.parametrize("shape", [disc, l_shape])
@pytest.mark.parametrize("name", ["harmonic spline", "flux transfer"])
def test_splines_converge_on_a_disc_and_an_l_shape(name, shape):
    nested = dms.MeshPair.refine(shape("triangle", 12), 4)
    fine = nested.fine
    a, pairs = pixels(fine, 24), [dms.MeshPair.overlay(fine, (n, n)) for n in (3, 12)]
    spaces = [BASES[name](pair, a) for pair in (*pairs, nested)]
    run = {"t_end": 0.5, "dt": 0.05, "source": lambda x: np.cos(5 * x[0]) + x[1]}
    coarse, *finer = dms.wave_error(spaces, dms.fem_space(fine, a), **run)
    assert max(finer) < min(0.03, coarse / 3)


@pytest.mark.ranks
@pytest.mark.parametrize("name", [name for name in BASES if "lod" not in name])
def test_a_cut_that_is_narrower_than_a_box_parts_the_functions(name):
    """Two bodies side by side: the one with no source must stay at rest."""
    waves, run = [], {"t_end": 1, "dt": 0.1, "source": lambda x: np.maximum(0.4 - x[0], 0)}
    for comm in (SELF, WORLD):
        fine = carved("quadrilateral", 24, lambda x: np.abs(x[0] - 0.435) > 0.02, comm)
        held = dms.Boundary(lambda x: np.isclose(x[1], 0))
        space = BASES[name](dms.MeshPair.overlay(fine, (4, 4)), 1.0, boundary=held)
        x, values = nodal(dms.solve_wave(space, **run).u)
        waves.append(values)
    assert distance(*waves) < 1e-9
    assert np.abs(values[x[:, 0] > 0.44]).max() < 1e-12 * np.abs(values).max()
    assert dms.wave_error(space, dms.fem_space(fine, 1.0, boundary=held), **run) < 0.1


@pytest.mark.parametrize("boundary", [dms.Boundary(), dms.Boundary(left)])
def test_flux_transfer_with_free_sides_keeps_the_splines_of_a_constant_medium(boundary):
    pair = dms.MeshPair.refine(box("quadrilateral", 6), 4)
    spaces = (
        BASES[name](pair, 3.0, boundary=boundary) for name in ("flux transfer", "harmonic spline")
    )
    assert distance(*map(spectrum, spaces)) < 1e-9


def test_extended_splines_hold_quadratics_and_are_stable_on_a_disc():
    pair = dms.MeshPair.overlay(disc("triangle", 40), (7, 7))
    space = dms.harmonic_space(pair, 1.0, basis="spline", boundary=dms.Boundary())
    x, values = nodal(space.prolong(space.project(lambda x: (x[0] * x[1]) ** 2, projection="ritz")))
    assert distance(values, (x[:, 0] * x[:, 1]) ** 2) < 1e-9
    mass = dense(space.mass)
    assert scipy.linalg.eigvalsh(mass, np.diag(mass.diagonal()))[0] > 1e-3


def test_a_wider_radius_approaches_the_global_transfer():
    pair = dms.MeshPair.refine(box("interval", 32), 4)
    exact, *local = (
        dms.flux_transfer_space(pair, rough, radius=r).basis_function(16)
        for r in (2, 0.1, 0.2, 0.4)
    )
    assert (np.diff([dms.error_norm(u, exact) for u in local]) < 0).all()


@pytest.mark.parametrize("name", BASES)
def test_a_free_body_at_rest_stays_so(name):
    space = BASES[name](dms.MeshPair.refine(box("triangle", 6), 3), rough, boundary=dms.Boundary())
    assert distance(nodal(dms.solve_wave(space, t_end=20, dt=1, u0=1.0).u)[1], 1.0) < 1e-9


def test_a_loose_part_with_no_steady_state_raises():
    pair = dms.MeshPair.overlay(carved("triangle", 20, lambda x: np.abs(x[0] - 0.5) > 0.1), (4, 4))
    held = {"boundary": dms.Boundary(left)}
    with pytest.raises(RuntimeError, match="part of the mesh"):
        dms.solve_static(dms.fem_space(pair.fine, rough, **held), 1.0)


def test_coordinates_that_leave_the_domain():
    fine = carved("quadrilateral", 32, lambda x: (np.abs(x[0] - 0.5) > 0.25) | (x[1] < 0.25))
    coarse = carved("quadrilateral", 8, lambda x: (np.abs(x[0] - 0.5) > 0.25) | (x[1] < 0.25))

    # A stiff channel ties the two arms of the U together.
    def a(x):
        arms = np.abs(np.abs(x[0] - 0.5) - 0.375) < 0.07
        return np.where(
            (arms & (x[1] < 0.9) & (x[1] > 0.06))
            | (np.abs(x[1] - 0.125) < 0.07) & (np.abs(x[0] - 0.5) < 0.4),
            1e5,
            1,
        )

    with pytest.raises(ValueError, match=r"outside the domain.*spline"):
        dms.harmonic_space(dms.MeshPair(coarse, fine), a)


def test_what_is_not_defined_names_a_method_that_is():
    periodic = {"boundary": dms.Boundary(periodic=True)}
    square, cube = (dms.MeshPair.refine(box(cell, 3), 2) for cell in ("triangle", "hexahedron"))
    refused = [
        lambda: dms.msfem_space(cube, 1.0, field=rough),
        lambda: dms.msfem_space(dms.MeshPair.overlay(square.fine, (2, 2)), 1.0, field=rough),
        lambda: dms.msfem_space(square, 1.0, field=rough, **periodic),
        lambda: dms.global_field_space(square, 1.0, **periodic),
        lambda: dms.harmonic_space(square, 1.0, basis="spline", **periodic),
        lambda: dms.flux_transfer_space(square, 1.0, **periodic),
    ]
    for call in refused:
        with pytest.raises(ValueError, match="lod_space"):
            call()
    with pytest.raises(ValueError, match="'p1' or 'spline'"):
        dms.harmonic_space(square, 1.0, basis="p2")
    with pytest.raises(ValueError, match="radius must be positive"):
        dms.flux_transfer_space(square, 1.0, radius=0)
    with pytest.raises(ValueError, match=r"fields\[1\] must be finite"):
        dms.global_field_space(square, 1.0, fields=[rough, np.nan])
