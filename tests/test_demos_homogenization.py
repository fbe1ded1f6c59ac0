"""The demos of homogenization, at their small size."""

import demo_hmm
import demo_homogenize
import demo_long_time_1d
import demo_long_time_2d
import numpy as np
import pytest

pytestmark = pytest.mark.serial


def run(demo, folder, *flags):
    numbers = demo.main(["--small", "--output", str(folder), *flags])
    assert (folder / f"{demo.__name__.removeprefix('demo_')}.png").stat().st_size > 5000
    return numbers


def test_gmsh_cell(folder):
    """Against Rayleigh's multipole series."""
    assert run(demo_homogenize, folder)["a0_xx"] == pytest.approx(1.6029419, rel=2e-5)


def test_image_cell(folder):
    np.save(folder / "layers.npy", np.repeat([[True], [True], [False], [False]], 6, axis=1))
    numbers = run(demo_homogenize, folder, "--image", str(folder / "layers.npy"))
    assert list(numbers.values()) == pytest.approx([5.5, 0, 20 / 11])


def test_graded_composite(folder):
    numbers = run(demo_hmm, folder)
    assert max(numbers["fe_hmm"], numbers["fd_hmm"]) < 0.15
    assert numbers["rebuilt_slope"] < numbers["slope"] / 2


def test_long_time_1d(folder):
    errors = run(demo_long_time_1d, folder)
    assert errors.pop("FE-HMM") > 0.2 and max(errors.values()) < 0.07


def test_long_time_2d(folder):
    errors = run(demo_long_time_2d, folder)
    assert errors["solve_dispersive"] < 0.15
    assert min(errors["homogenized"], errors["FE-HMM-L"]) > 0.4
