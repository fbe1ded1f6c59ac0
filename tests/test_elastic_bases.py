"""LOD and MsFEM for elasticity."""

import numpy as np
import pytest
from helpers import (
    SELF,
    WORLD,
    bent,
    box,
    carved,
    dense,
    disc,
    distance,
    left,
    rough,
    spectrum,
    stepped,
)
from plain import plain_lod
from test_cracks import BASES, FREE, grains

import dolfinx_multiscale as dms

ELASTIC = ["lod", "averaged", "msfem"]


def lame_pair(mesh):
    return stepped(mesh, rough), stepped(mesh, lambda x: rough(x[::-1] + x))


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
