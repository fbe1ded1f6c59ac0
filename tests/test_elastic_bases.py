"""LOD and MsFEM for elasticity."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    SELF,
    WORLD,
    bent,
    box,
    carved,
    dense,
    disc,
    distance,
    everywhere,
    left,
    rate,
    rough,
    spectrum,
    stepped,
)
from plain import plain_lod
from test_cracks import BASES, FREE, grains

import dolfinx_multiscale as dms

ELASTIC = ["lod", "averaged", "msfem"]


def lame_pair(mesh):
    return stepped(mesh, lambda x: rough(x) * (1 + np.sin(29 * x[1]))), stepped(mesh, rough)


def medium(mesh):
    return dms.Elasticity(**dict(zip(("lame", "shear"), lame_pair(mesh))))


@pytest.mark.ranks
@pytest.mark.parametrize("interpolation", ["l2", "averaged"])
@pytest.mark.parametrize(
    ("cell", "n", "factor", "layers", "dirichlet"),
    [
        ("triangle", 4, 3, 1, left),
        ("triangle", 3, 2, 1, None),
        ("quadrilateral", 5, 3, 2, None),
        ("hexahedron", (3, 2, 1), 3, 1, None),
    ],
)
def test_plain_version(cell, n, factor, layers, dirichlet, interpolation):
    pair, alone = (dms.MeshPair.refine(bent(box(cell, n, c)), factor) for c in (WORLD, SELF))
    settings = {"layers": layers, "interpolation": interpolation}
    space = dms.lod_space(pair, medium(pair.fine), boundary=dms.Boundary(dirichlet), **settings)
    plain = plain_lod(
        alone.coarse, alone.fine, lame_pair(alone.fine), dirichlet=dirichlet, **settings
    )
    assert distance(dense(space.stiffness), plain[0]) < 1e-9
    assert distance(dense(space.mass), plain[1]) < 1e-9


@pytest.mark.ranks
@pytest.mark.parametrize("component", [0, 1])
def test_plain_version_on_rollers(component):
    pair, alone = (dms.MeshPair.refine(bent(box("triangle", 3, c)), 3) for c in (WORLD, SELF))
    boundary = dms.Boundary({"xy"[component]: left})
    space = dms.lod_space(pair, medium(pair.fine), layers=2, boundary=boundary)
    plain = plain_lod(
        alone.coarse, alone.fine, lame_pair(alone.fine), 2, "l2", 1.0, left, [component]
    )
    assert distance(dense(space.stiffness), plain[0]) < 1e-9


@pytest.mark.serial
def test_rates():
    fine, sizes = box("triangle", 64), np.array([4, 8, 16])
    young = dms.raster(fine, 10 ** np.random.default_rng(0).uniform(-1, 1, (64, 64)))
    a = dms.Elasticity(young=young, poisson=0.3)
    spaces = [dms.lod_space(dms.MeshPair(box("triangle", n), fine), a) for n in sizes]
    run = {"t_end": 1, "dt": 0.05, "source": lambda x: np.array([1 + 0 * x[0], x[0]]), "every": 5}
    l2, h1 = (dms.wave_error(spaces, dms.fem_space(fine, a), norm=n, **run) for n in ("l2", "h1"))
    assert rate(1 / sizes, l2) >= 2
    assert rate(1 / sizes, h1) >= 1


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["lod", "averaged"])
@pytest.mark.parametrize(
    "boundary",
    [dms.Boundary(periodic=True), dms.Boundary({"x": left}, everywhere)],
    ids=["periodic", "absorbing"],
)
def test_waves_follow_the_fine_ones_on_any_ranks(name, boundary):
    def push(x):
        return np.outer([1, 2], np.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.45) ** 2) / 0.03))

    run, errors = {"t_end": 4, "dt": 0.1, "source": dms.Source(push, dms.ricker(0.7))}, []
    for comm in (WORLD, SELF)[: WORLD.size]:
        pair = dms.MeshPair.overlay(box("triangle", 40, comm), (9, 9))
        space = BASES[name](pair, a := medium(pair.fine), boundary=boundary)
        errors.append(dms.wave_error(space, dms.fem_space(pair.fine, a, boundary=boundary), **run))
    assert errors[0] < 0.01
    assert errors[0] == pytest.approx(errors[-1], abs=1e-9)


def test_msfem_is_coarse_elements_in_a_uniform_medium():
    pair, a = dms.MeshPair.refine(box("triangle", 4), 3), dms.Elasticity(young=1.0, poisson=0.3)
    held = dms.Boundary({"y": left})
    ours, coarse = (
        dms.msfem_space(pair, a, boundary=held),
        dms.fem_space(pair.coarse, a, boundary=held),
    )
    assert distance(spectrum(ours), spectrum(coarse)) < 1e-12


@pytest.mark.ranks
@pytest.mark.parametrize("name", ELASTIC)
@pytest.mark.parametrize(
    ("make", "boxes", "motions"),
    [
        (lambda comm: disc("triangle", 24, comm), (7, 7), 3),
        (lambda comm: grains("triangle", comm), (5, 5), 9),
        (lambda comm: disc("hexahedron", 10, comm), (4, 4, 4), 6),
    ],
    ids=["disc", "grains", "ball"],
)
def test_rigid_motions_are_exact_on_overlays_and_any_ranks(name, make, boxes, motions):
    pairs = [dms.MeshPair.overlay(make(comm), boxes) for comm in (WORLD, SELF)[: WORLD.size]]
    more = {} if name == "msfem" else {"layers": 1}
    values = [spectrum(BASES[name](p, medium(p.fine), boundary=FREE, **more)) for p in pairs]
    assert np.abs(values[0][:motions]).max() < 1e-9 * values[0][motions]
    assert distance(values[0][:40], values[-1][:40]) < 1e-9


@pytest.mark.parametrize("name", ["lod", "averaged"])
def test_bodies_that_hang_by_a_corner(name):
    fine = carved("quadrilateral", 16, lambda x: (x[0] < 7 / 16) == (x[1] < 7 / 16))
    a = dms.Elasticity(young=1.0, poisson=0.3)
    values = spectrum(BASES[name](dms.MeshPair.overlay(fine, (6, 6)), a, layers=6, boundary=FREE))
    assert values[:7] == pytest.approx(
        spectrum(dms.fem_space(fine, a, boundary=FREE))[:7], rel=0.02, abs=1e-4
    )


@pytest.mark.parametrize("name", ["fields", "harmonic", "splines", "flux"])
def test_scalar_methods_name_one_that_can(name):
    pair = dms.MeshPair.refine(box("triangle", 2), 2)
    with pytest.raises(TypeError, match=r"For Elasticity use .*lod_space"):
        BASES[name](pair, medium(pair.fine))
    with pytest.raises(TypeError, match=r"field=.*lod_space"):
        dms.msfem_space(pair, medium(pair.fine), field=lambda x: x[0])


@pytest.mark.parametrize("name", BASES)
def test_forms_are_refused_by_name(name):
    pair = dms.MeshPair.refine(box("triangle", 2), 2)
    V = fem.functionspace(pair.fine, ("Lagrange", 1))
    form = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    with pytest.raises(TypeError, match=r"cannot take Forms.*spectral_space"):
        BASES[name](pair, dms.Forms(form, form))
