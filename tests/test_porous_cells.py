"""Cells with holes and voids: in the faces, across the box, and with loose grains."""

import numpy as np
import pytest
import scipy.ndimage
import ufl
from dolfinx import mesh
from helpers import SELF, box, carved, distance, nodal
from hypothesis import given, settings
from hypothesis import strategies as st
from two_scale import plain_a0

import dolfinx_multiscale as dms


def holed(solid, cell="quadrilateral", **more):
    n = len(solid)
    return carved(cell, n, lambda x: solid[*(n * x[::-1]).astype(int)], **more)


def image(pixels, **more):
    cell = box("quadrilateral", len(pixels), **more)
    return cell, dms.raster(cell, pixels)


@pytest.mark.ranks
@pytest.mark.parametrize("shift", [(8, 8), (8, 0), (0, 0), (27, 3)])
def test_a_pore_may_lie_anywhere(shift):
    solid = np.roll(np.pad(np.zeros((16, 16), bool), (0, 16), constant_values=True), shift, (0, 1))
    for effective in (dms.homogenize(holed(solid), 1.0), dms.homogenize(*image(solid))):
        # From an independent Q1 solver, with the pore in the middle.
        assert distance(effective.a0, 0.57897 * np.eye(2)) < 1e-5
        assert effective.density == pytest.approx(0.75)


def test_nan_and_masks_are_filled_as_voids():
    cell, pore = box("quadrilateral", 4), np.pad([[True]], (1, 2))
    expected = dms.homogenize(cell, dms.raster(cell, 3.0 * ~pore)).a0
    for pixels in (np.where(pore, np.nan, 3), np.ma.array(np.full((4, 4), 3), mask=pore)):
        a = dms.raster(cell, pixels, fill=0)
        effective = dms.homogenize(cell, a, density=a)
        assert distance(effective.a0, expected) < 1e-13
        assert effective.density == pytest.approx(3 * 15 / 16)


def test_a_channel_has_its_share_of_the_box():
    solid = np.zeros((8, 8), bool)
    solid[3:5] = True
    for cell, a, bounds in [(*image(solid), None), (holed(solid), 1.0, [[0, 0], [1, 1]])]:
        with pytest.warns(UserWarning, match=r"singular.*direction \(0, -?1\)"):
            effective = dms.homogenize(cell, a, bounds=bounds)
        assert distance(effective.a0, np.diag([0.25, 0])) < 1e-13
        assert effective.density == pytest.approx(0.25)
    with pytest.raises(ValueError, match="does not reach across"):
        dms.homogenize(*image(solid), dispersion=True)
    with pytest.raises(ValueError, match=r"bounds must be .* a box that holds the cell"):
        dms.homogenize(holed(solid), 1.0, bounds=[[0, 0], [1, 0.5]])


@pytest.mark.filterwarnings("error")
def test_a_submesh_that_has_lost_a_face_draws_a_warning():
    whole = box("quadrilateral", 8)
    count = whole.topology.index_map(2).size_local
    x, y = np.abs(mesh.compute_midpoints(whole, 2, np.arange(count))[:, :2].T - 0.5)

    def part(kept):
        return mesh.create_submesh(whole, 2, np.flatnonzero(kept).astype(np.int32))[0]

    for kept in (y < 0.13, (y < 0.4) & (np.maximum(x, y) > 0.13)):
        with pytest.warns(UserWarning, match="cut from a larger mesh.*bounds="):
            dms.homogenize(part(kept), 1.0)
    assert dms.homogenize(part(np.maximum(x, y) > 0.25), 1.0).density == pytest.approx(0.75)
    coarse = box("triangle", 4)
    coarse.topology.create_entities(1)
    assert distance(dms.homogenize(mesh.refine(coarse)[0], 1.0).a0, np.eye(2)) < 1e-13


@pytest.mark.ranks
def test_a_loose_grain_adds_nothing():
    solid = np.ones((12, 12))
    solid[2:9, 2:9] = 0
    grainy = solid.copy()
    grainy[4:7, 4:7] = 5
    # Rolled, the grain lies across two faces.
    expected = dms.homogenize(*image(np.roll(solid, 7, (0, 1))), dispersion=True)
    found = dms.homogenize(*image(np.roll(grainy, 7, (0, 1))), dispersion=True)
    for name in ("a0", "density", "b0", "a2"):
        assert distance(getattr(found, name), getattr(expected, name)) < 1e-9
    assert distance(nodal(found.correctors[0])[1], nodal(expected.correctors[0])[1]) < 1e-9
    assert distance(dms.homogenize(holed(grainy > 0), 1.0).a0, expected.a0) < 1e-9
    with pytest.raises(ValueError, match="in any direction"):
        dms.homogenize(*image(grainy - solid))


@pytest.mark.ranks
@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_random_voids_with_hinges_agree_with_a_pseudo_inverse(seed):
    rng = np.random.default_rng(seed)
    pixels = rng.uniform(1, 9, (9, 9)) * (rng.random((9, 9)) < 0.4)
    pixels[0] = pixels[:, 0] = 2
    # The pieces that miss the frame are loose.
    labels = scipy.ndimage.label(np.pad(pixels, (0, 1), "wrap"), np.ones((3, 3)))[0]
    cell, a = image(np.roll(pixels, seed, (0, 1)))
    assert distance(dms.homogenize(cell, a).a0, plain_a0(pixels)) < 1e-9
    effective = dms.homogenize(cell, dms.Elasticity(young=a, poisson=0.25))
    assert distance(effective.a0, plain_a0(0.4 * pixels, 0.4 * pixels)) < 1e-9
    assert effective.density == pytest.approx(np.mean(labels[:9, :9] == labels[0, 0]))


@pytest.mark.serial
def test_a_formula_may_be_zero_in_part_of_an_element():
    def disc(inside):
        return dms.TwoScale(
            lambda x, y: ufl.conditional((y[0] - 0.5) ** 2 + (y[1] - 0.5) ** 2 < 0.09, inside, 1), 1
        )

    cell = box("quadrilateral", 20, SELF)
    void, soft = (dms.homogenize(cell, disc(inside)) for inside in (0, 1e-9))
    assert distance(void.a0, soft.a0) < 1e-7
    assert void.density == pytest.approx(1 - 0.09 * np.pi, abs=0.01)
    for bad in (0.0, dms.raster(cell, [[0, 1], [-1, 1]])):
        with pytest.raises(ValueError, match="a must be positive"):
            dms.homogenize(cell, bad)
