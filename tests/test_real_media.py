"""Public data sets. The figures are from a plain patch-by-patch LOD, written apart from ours."""

import demo_own_mesh
import demo_shots
import numpy as np
import pytest
from helpers import box

import dolfinx_multiscale as dms


@pytest.mark.serial
def test_marmousi(data):
    speeds = np.load(data("marmousi.npy"))
    pair = dms.MeshPair.refine(box("quadrilateral", (100, 30), size=np.array([1e4, 3e3])), 10)
    a, free = dms.raster(pair.fine, speeds[::-1]) ** 2, dms.Boundary()
    source = dms.Source(
        lambda x: np.exp(-((x[0] - 5e3) ** 2 + (x[1] - 2700) ** 2) / 2e4), dms.ricker(3)
    )
    spaces = (
        dms.lod_space(pair, a, layers=3, boundary=free),
        dms.fem_space(pair.fine, a, boundary=free),
    )
    assert [space.dim for space in spaces] == [3131, 301_301]
    error = dms.wave_error(*spaces, t_end=2, dt=0.005, source=source, every=8)
    assert error == pytest.approx(0.0118, abs=1e-4)


@pytest.mark.serial
def test_marmousi_shot_record(data, tmp_path):
    flags = f"--speeds {data('marmousi.npy')} --spacing 10 --columns 300 700 --output {tmp_path}"
    assert demo_shots.main([*flags.split(), "--small"])["traces"] <= 0.02


@pytest.mark.serial
def test_spe10(data):
    permeability = np.loadtxt(data("spe10_layers_85_84.txt")).reshape(2, 220, 60)[0]
    pair = dms.MeshPair.refine(box("quadrilateral", (12, 44), size=np.array([365.76, 670.56])), 10)
    a = dms.raster(pair.fine, permeability)
    spaces = [dms.lod_space(pair, a, layers=k) for k in (1, 2, 3, 4)]
    errors = dms.wave_error(
        spaces, dms.fem_space(pair.fine, a), t_end=40, dt=0.25, source=1.0, every=8
    )
    assert errors == pytest.approx([0.40, 0.21, 0.161, 0.155], rel=0.005)


def test_overlay_on_discs(data, folder):
    flags = f"--mesh {data('discs_2d.msh')} --values 19=10 20=1 --boxes 8 8 --output {folder}"
    assert demo_own_mesh.main(flags.split())["error"] == pytest.approx(0.0169, abs=1e-4)
