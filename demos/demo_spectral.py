"""Ask for an accuracy, and watch a wave scatter in a microstructure.

The equation is ``u_tt - div(a grad u) = F``, with a Ricker wavelet at one point, and sides that
absorb. The space is told the highest frequency and nothing else. Its error is first estimated, and
then measured against finite elements on all the pixels. For a micrograph::

    python demos/demo_spectral.py --image dual_phase_steel.npz
"""

import micrograph
from shared import parser, say, timed

import dolfinx_multiscale as dms


def main(argv: list[str] | None = None) -> dict[str, float]:
    """Run the demo, and return the estimate and the true error."""
    flags = parser(__doc__)
    micrograph.add_arguments(flags, pixels=400, contrast=100.0)
    args = flags.parse_args(argv)
    fine, a, n = micrograph.build(args)
    peak = args.peak or n / 64
    boundary = dms.Boundary(absorbing=dms.sides(fine, "xmin", "xmax", "ymin", "ymax"))

    space, offline = timed(
        lambda: dms.spectral_space(fine, a, frequency=2 * peak, boundary=boundary)
    )
    say(f"{space}\nBuilt in {offline:.1f} s, with any compiling")
    source, frames = dms.PointSource((0.3, 0.5), dms.ricker(peak)), 4
    run = {"t_end": 1.5 / peak + 0.44, "source": source}
    run["dt"] = run["t_end"] / (steps := frames * round(20 * peak * run["t_end"]))
    dms.solve_wave(space, output=args.output / "spectral.bp", every=8, **run)

    estimate = dms.estimate_error(space, every=8, **run)
    say(f"Estimated error: {estimate:.4f}")
    resolved = dms.fem_space(fine, a, boundary=boundary)
    error = dms.wave_error(space, resolved, every=8, **run)
    say(f"True error:      {error:.4f}, against {resolved.dim:,} finite elements")

    panels, shown = {"a": a}, [round(share * steps) for share in (0.55, 0.78, 1)]
    for step, state in enumerate(dms.wave_steps(space, **run)):
        if step in shown:
            panels[f"u at t = {state.t:.2f}"] = state.copy().u
    picture = dms.plot(
        list(panels.values()), args.output / "spectral.png", title=list(panels), columns=2
    )
    say(f"Wrote {picture}, and {args.output / 'spectral.bp'} for ParaView")
    return {"estimate": estimate, "error": error}


if __name__ == "__main__":
    main()
