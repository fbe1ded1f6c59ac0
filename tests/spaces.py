"""Every builder behind one signature, for the tests that all spaces must pass."""

from functools import partial

import dolfinx_multiscale as dms

BASES = {
    "lod": partial(dms.lod_space, layers=2),
    "lod averaged": partial(dms.lod_space, layers=2, interpolation="averaged"),
    "harmonic": dms.harmonic_space,
    "harmonic spline": partial(dms.harmonic_space, basis="spline"),
    "global fields": dms.global_field_space,
    "msfem": dms.msfem_space,
    "flux transfer": dms.flux_transfer_space,
}


def two_scale(a):
    return a if isinstance(a, dms.TwoScale) else dms.TwoScale(lambda x, y: a + 0 * y[0], 1e-3)


# The HMMs run on the coarse mesh, and take a number or a TwoScale.
HMMS = {
    "fe-hmm": lambda pair, a, **more: dms.fe_hmm_space(
        pair.coarse, two_scale(a), micro_cells=8, **more
    ),
    "fd-hmm": lambda pair, a, **more: dms.fd_hmm_space(pair.coarse, two_scale(a), **more),
}
SPACES = {"fem": lambda pair, a, **more: dms.fem_space(pair.fine, a, **more)} | BASES | HMMS
