"""Periodic media in plane waves: references that use no cell problem and no finite element."""

import numpy as np


def _pencil(a, density, k, modes):
    """Stiffness and mass over exp(i (k + 2 pi g) . y), for wave vectors k of shape (n, d).

    a and density take y of shape (d, ...); modes holds the largest |g| along each axis.
    """
    d, modes = k.shape[1], np.array(modes)
    y = np.array(np.meshgrid(*[np.arange(n) / n for n in 4 * modes + 1], indexing="ij"))
    g = np.indices(2 * modes + 1).reshape(d, -1).T - modes
    gap, axes = tuple(np.moveaxis(g[:, None] - g, -1, 0)), tuple(range(-d, 0))
    values = np.asarray(a(y))
    values = values if values.ndim > d else np.multiply.outer(np.eye(d), values)
    tensor = np.fft.fftn(values, axes=axes, norm="forward")[..., *gap]
    mass = np.fft.fftn(density(y) + 0 * y[0], norm="forward")[gap]
    waves = k[:, None] + 2 * np.pi * g
    return np.einsum("npi,ijpq,nqj->npq", waves, tensor, waves, optimize=True), mass, g


def _eigenpairs(stiffness, mass):
    root = np.linalg.inv(np.linalg.cholesky(mass))
    vectors = root.conj().T @ np.linalg.eigh(root @ stiffness @ root.conj().T)[1]
    # Rayleigh quotients keep the digits of the small eigenvalues, which long times magnify.
    return (vectors.conj() * (stiffness @ vectors)).sum(axis=1).real, vectors


def lowest_branch(a, direction, modes, density=lambda y: 1.0):
    """The coefficients of k^2 and k^4 in omega^2, along a unit direction."""
    sizes = np.array([0.05, 0.1, 0.15])
    stiffness, mass, _ = _pencil(a, density, np.outer(sizes, direction), modes)
    return np.polyfit(sizes**2, _eigenpairs(stiffness, mass)[0][:, 0] / sizes**2, 2)[:0:-1]


def pixels(shape, lengths):
    """The centres of the pixels of an array, as x of shape (d, *shape)."""
    ticks = [(np.arange(n) + 0.5) * size / n for n, size in zip(shape, lengths[::-1])]
    return np.array(np.meshgrid(*ticks, indexing="ij")[::-1])


def exact_wave(a, epsilon, lengths, u0, t, modes, density=lambda y: 1.0):
    """The wave from rest in a(x / epsilon) on a periodic box, at the pixels of the array u0."""
    shape, lengths = np.array(u0.shape[::-1]), np.array(lengths, dtype=float)
    spectrum = np.fft.fftn(u0.T)
    index = np.argwhere(np.abs(spectrum) > 1e-11 * np.abs(spectrum).max())
    k = 2 * np.pi * ((index + shape // 2) % shape - shape // 2) / lengths
    stiffness, mass, g = _pencil(a, density, epsilon * k, modes)
    values, vectors = _eigenpairs(stiffness, mass)
    shares = vectors.conj().transpose(0, 2, 1) @ mass[:, len(g) // 2]
    shares *= np.cos(np.sqrt(np.abs(values)) * t / epsilon) * spectrum[*index.T][:, None]
    # The first pixel is half a pixel away from the origin of the medium.
    phase = np.exp(1j * np.pi * g @ (lengths / shape / epsilon))
    target = (index[:, None] + g * np.rint(lengths / epsilon).astype(int)) % shape
    result = np.zeros(shape, complex)
    np.add.at(
        result, tuple(np.moveaxis(target, -1, 0)), (vectors @ shares[..., None])[..., 0] * phase
    )
    return np.fft.ifftn(result).real.T
