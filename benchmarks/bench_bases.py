"""The offline cost of each basis at 32^2 / 512^2 on one thread, in fine steady solves."""

import math

from cases import rough_case
from harness import best_of, one_thread, report

import dolfinx_multiscale as dms


def main() -> None:
    """Print times and ratios."""
    one_thread()
    pair, a = rough_case("triangle", 32, 16)
    unit, steady = best_of(3, lambda: dms.solve_static(dms.fem_space(pair.fine, a), 1.0))
    fine = dms.fem_space(pair.fine, a)
    alone = best_of(2, lambda: dms.solve_static(fine, 1.0))[0]
    report(f"One fine steady solve: {unit:.2f} s, of which {alone:.2f} s after assembly")
    half = math.log(32) / math.sqrt(32) / 2
    builders = {
        "harmonic, P1": lambda: dms.harmonic_space(pair, a),
        "harmonic, splines": lambda: dms.harmonic_space(pair, a, basis="spline"),
        "version 1, harmonic fields": lambda: dms.global_field_space(pair, a),
        "version 1, a given field": lambda: dms.global_field_space(pair, a, fields=[steady]),
        "classical MsFEM": lambda: dms.msfem_space(pair, a),
        "version 2, a given field": lambda: dms.msfem_space(pair, a, field=steady),
        "flux transfer, half the radius": lambda: dms.flux_transfer_space(pair, a, radius=half),
        "flux transfer": lambda: dms.flux_transfer_space(pair, a),
    }
    for name, build in builders.items():
        seconds, space = best_of(1 if name == "flux transfer" else 2, build)
        report(f"{name:32}{space.dim:6} unknowns {seconds:7.2f} s {seconds / unit:6.2f} solves")


if __name__ == "__main__":
    main()
