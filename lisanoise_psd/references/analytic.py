"""The closed-form transfer from the twelve link noises to X, Y and Z."""

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.tdi.conventions import LINKS

_INDEX = {link: index for index, link in enumerate(LINKS)}


def mixing(
    frequency: Float[np.ndarray, " nf"], arms: tuple[float, ...], generation: float
) -> Complex[np.ndarray, "nf 3 12"]:
    """The matrix M in `S = M P Mᴴ`. Its columns are six OMS noises, then six test-mass noises."""
    phasors = {arm: np.exp(-2j * np.pi * arm * frequency) for arm in set(arms)}
    delay = {link: phasors[arm] for link, arm in zip(LINKS, arms, strict=True)}
    matrix = np.zeros((3, 12, len(frequency)), complex)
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
    return np.moveaxis(matrix, -1, 0)


def spectrum(
    frequency: Float[np.ndarray, " nf"],
    link_spectra: Float[np.ndarray, "nf 12"],
    arms: tuple[float, ...],
    generation: float,
) -> Complex[np.ndarray, "nf 3 3"]:
    """The XYZ spectral matrix, in the units of `link_spectra`."""
    matrix = mixing(frequency, arms, generation)
    return (matrix * link_spectra[:, None, :]) @ matrix.conj().swapaxes(1, 2)
