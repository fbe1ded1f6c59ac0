"""The hats of an overlay that see only a sliver of the mesh, and the hosts they are added to."""

import numpy as np
import scipy.sparse as sp

from dolfinx_multiscale.common.arrays import Bools, Floats, Ints
from dolfinx_multiscale.kernels.blocks import Lists


def adopt(
    x: Floats, hosting: Bools, weak: Ints, linked: Lists, linear: bool
) -> tuple[Bools, sp.csr_array]:
    """Add each weak hat to hosts nearby, or make it a host where there are none.

    Args:
        x: The vertex of each hat, in units of a box.
        hosting: The hats that stand alone.
        weak: The others, in the order in which they may become hosts.
        linked: For each of ``weak``, the hats that it may be added to.
        linear: Keep linear functions in the span, and with them rotations, not just constants.

    Returns:
        All the hosts, and for each hat its shares in them.
    """
    hosting, shares = hosting.copy(), _extrapolated if linear else _nearest

    def hosts(i: int) -> tuple[Ints, Floats] | None:
        near = linked.get(i)[hosting[linked.get(i)]]
        return shares(near, x[near] - x[weak[i]])

    for i, hat in enumerate(weak):
        hosting[hat] = hosts(i) is None
    own = np.flatnonzero(hosting)
    entries: list[tuple[Ints, Ints, Floats]] = [(own, own, np.ones(len(own)))]
    for i, hat in enumerate(weak):
        if not hosting[hat] and (found := hosts(i)):
            entries.append((np.full(len(found[0]), hat), *found))
    rows, columns, values = map(np.concatenate, zip(*entries))
    return hosting, sp.csr_array((values, (rows, columns)), shape=(len(x), len(x)))[:, own]


def _nearest(hosts: Ints, steps: Floats) -> tuple[Ints, Floats] | None:
    if not (np.abs(steps).max(axis=1) < 1.1).any():
        return None
    # The slight skew settles which of two equally near hosts is taken.
    skew = 1e-3 * np.sqrt([2.0, 3.0, 5.0])[: steps.shape[1]]
    return hosts[[np.square(np.round(steps) - skew).sum(axis=1).argmin()]], np.ones(1)


def _extrapolated(hosts: Ints, steps: Floats) -> tuple[Ints, Floats] | None:
    """The least shares that are exact for linear functions; far hosts count for little."""
    near = np.abs(steps).max(axis=1) < 2.1
    hosts, steps = hosts[near], np.round(steps[near])
    ease = 1 / np.square(steps).sum(axis=1).clip(0.25) ** 2
    linear, goal = np.vstack([np.ones(len(hosts)), steps.T]), np.eye(steps.shape[1] + 1)[0]
    shares = ease * np.linalg.lstsq(linear * ease, goal, rcond=1e-9)[0]
    return (hosts, shares) if np.abs(linear @ shares - goal).max() < 1e-9 else None
