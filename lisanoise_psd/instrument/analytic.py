"""The closed-form transfer from the twelve link noises to X, Y and Z."""

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.tdi.conventions import LINKS

N_LINK_NOISES = 12
# The share of each polarisation that a link sees: its arm lies at a multiple of 60 degrees.
PATTERNS = {
    link: (np.cos(2 * np.pi * arm / 3), np.sin(2 * np.pi * arm / 3))
    for link, arm in zip(LINKS, (0, 1, 2, 2, 1, 0), strict=True)
}
_INDEX = {link: index for index, link in enumerate(LINKS)}


def patterns(axes: Float[np.ndarray, "2 2"] | None) -> Float[np.ndarray, "6 2"]:
    """Each link's share of the polarisations in the columns of `axes`, or of plus and cross."""
    return np.array([PATTERNS[link] for link in LINKS]) @ (np.eye(2) if axes is None else axes)


def mixing(
    frequency: Float[np.ndarray, " nf"],
    arms: tuple[float, ...],
    generation: float,
    n_noises: int = N_LINK_NOISES,
    axes: Float[np.ndarray, "2 2"] | None = None,
) -> Complex[np.ndarray, "nf 3 noises"]:
    """The matrix M in `S = M P Mᴴ`.

    Its columns are six OMS noises, six test-mass noises and, if there are 14, the two
    polarisations of a wave that meets the constellation's plane head-on: plus and cross, or the
    columns of `axes`.
    """
    phasors = {arm: np.exp(-2j * np.pi * arm * frequency) for arm in set(arms)}
    delay = {link: phasors[arm] for link, arm in zip(LINKS, arms, strict=True)}
    matrix = np.zeros((3, n_noises, len(frequency)), complex)
    for channel, (i, j, k) in enumerate(map(list, ("123", "231", "312"))):
        first, second = delay[i + j] * delay[j + i], delay[i + k] * delay[k + i]
        common = 1 - first * second if generation == 2 else 1
        for far, weight in ((k, common * (1 - first)), (j, -common * (1 - second))):
            out, back = i + far, far + i
            # weight · (η_out + D_out η_back), with η_ij = oms_ij + tm_ij + D_ij tm_ji
            matrix[channel, _INDEX[out]] = weight
            matrix[channel, _INDEX[back]] = weight * delay[out]
            matrix[channel, 6 + _INDEX[out]] = weight * (1 + delay[out] * delay[back])
            matrix[channel, 6 + _INDEX[back]] = 2 * weight * delay[out]
    if n_noises > N_LINK_NOISES:
        # A wave enters each η as its OMS noise does.
        shares = zip(LINKS, patterns(axes), strict=True)
        response = np.array([np.outer(share, (delay[link] - 1) / 2) for link, share in shares])
        matrix[:, N_LINK_NOISES:] = np.einsum("clf,lwf->cwf", matrix[:, :6], response)
    return np.moveaxis(matrix, -1, 0)


def spectrum(
    frequency: Float[np.ndarray, " nf"],
    link_spectra: Float[np.ndarray, "nf noises"],
    arms: tuple[float, ...],
    generation: float,
    axes: Float[np.ndarray, "2 2"] | None = None,
    shared: Float[np.ndarray, "nf 12 12"] | None = None,
) -> Complex[np.ndarray, "nf 3 3"]:
    """The XYZ spectral matrix, in the units of `link_spectra`.

    `shared` is the covariance of any further noise in the places of the twelve.
    """
    matrix = mixing(frequency, arms, generation, link_spectra.shape[1], axes)
    weighted = matrix * link_spectra[:, None, :]
    if shared is not None:
        weighted[..., :N_LINK_NOISES] += matrix[..., :N_LINK_NOISES] @ shared
    return weighted @ matrix.conj().swapaxes(1, 2)
