"""P and S waves cross a micrograph.

The equation is ``u_tt - div(C strain(u)) = F`` in plane strain, with a Poisson's ratio of 0.3 and
sides that absorb. A vertical force in the middle sends P waves up and down, and slower S waves to
the sides. Without ``--image`` the grains are generated. For a micrograph of steel::

    python demos/demo_elastic.py --image dual_phase_steel.npz
"""

import micrograph
from shared import parser, say

import dolfinx_multiscale as dms


def main(argv: list[str] | None = None) -> dict[str, float]:
    """Run the demo, and return the estimated error."""
    flags = parser(__doc__)
    micrograph.add_arguments(flags, pixels=400, contrast=4.0)
    args = flags.parse_args(argv)
    fine, young, n = micrograph.build(args)
    peak = args.peak or n / 100
    boundary = dms.Boundary(absorbing=dms.sides(fine, "xmin", "xmax", "ymin", "ymax"))

    solid = dms.Elasticity(young=young, poisson=0.3)
    space = dms.spectral_space(fine, solid, frequency=2 * peak, boundary=boundary)
    say(f"{space}")
    force = dms.PointSource((0.5, 0.5), dms.ricker(peak), direction=(0, 1))
    run = {"t_end": 1.5 / peak + 0.27, "dt": 0.01 / peak, "source": force}
    result = dms.solve_wave(space, output=args.output / "elastic.bp", every=8, **run)
    say(f"Estimated error: {(estimate := dms.estimate_error(space, **run)):.4f}")

    picture = dms.plot(
        [young, result.u, result.u],
        args.output / "elastic.png",
        title=["Young's modulus", "Vertical displacement", "Horizontal displacement"],
        component=[None, "y", "x"],
    )
    say(f"Wrote {picture}, and {args.output / 'elastic.bp'} for ParaView")
    return {"estimate": estimate}


if __name__ == "__main__":
    main()
