"""LOD's wave error by interpolation, coarse mesh and number of layers."""

import numpy as np
from cases import unit_box
from harness import report

import dolfinx_multiscale as dms


def main() -> None:
    """Print a table."""
    fine = unit_box("triangle", 128)
    a = dms.raster(fine, 10 ** np.random.default_rng(0).uniform(-1, 1, (64, 64)))
    reference, layers = dms.fem_space(fine, a), range(1, 6)
    report(f"{'layers':16}" + "".join(f"{k:9}" for k in layers))
    for kind in ("l2", "averaged"):
        for n in (8, 16, 32):
            pair = dms.MeshPair(unit_box("triangle", n), fine)
            spaces = [dms.lod_space(pair, a, layers=k, interpolation=kind) for k in layers]
            errors = dms.wave_error(spaces, reference, t_end=1, dt=0.02, source=1.0, every=10)
            report(f"{kind:9}1/{n:<5}" + "".join(f"{error:9.5f}" for error in errors))


if __name__ == "__main__":
    main()
