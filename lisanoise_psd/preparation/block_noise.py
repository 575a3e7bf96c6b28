"""One block's own noise, against which its glitches are measured before there is any fit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from lisanoise_psd.instrument.design import Design
from lisanoise_psd.preparation.whitening import Whitener
from lisanoise_psd.series.band_series import PIECE_PER_CHANNEL
from lisanoise_psd.series.matrices import gram, hermitian_power, interpolated

_STEP = 2**0.5  # between the bands' edges, over which the Galaxy's end changes it about threefold


class BlockNoise(NamedTuple):
    """The design, times the mean of the block's whitened periodograms in a few bands."""

    whitener: Whitener
    design: Design
    centres: Float[np.ndarray, " bands"]  # Hz
    level: Complex[np.ndarray, "bands p p"]

    def flattening(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """Return what makes white the coefficients that the design has whitened."""
        return interpolated(frequency, self.centres, hermitian_power(self.level, -1 / 2))

    def whitening(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """Return the same for those of the samples."""
        return self.flattening(frequency) @ self.whitener.rough_inverse(self.design, frequency)

    def knows(self, frequency: Float[np.ndarray, " nf"]) -> Bool[np.ndarray, " nf"]:
        """Say which frequencies lie in the band, and in none of its holes."""
        own = self.whitener.frequency
        above = np.searchsorted(own, frequency).clip(1, len(own) - 1)
        between = (own[above - 1] <= frequency) & (frequency <= own[above])
        return between & (self.whitener.index[above] - self.whitener.index[above - 1] == 1)


def block_noise(
    whitener: Whitener,
    design: Design,
    dft: Complex[np.ndarray, "p nf"],
    share: Float[np.ndarray, " nf"],
) -> BlockNoise | None:
    """Return None if the block has too little data for that."""
    frequency, count = whitener.frequency, np.append(0, np.cumsum(share))
    least, edges = PIECE_PER_CHANNEL * len(dft), [0]
    while count[-1] - count[edges[-1]] >= least:
        wide = np.searchsorted(frequency, _STEP * frequency[edges[-1]])
        edges.append(int(max(wide, np.searchsorted(count, count[edges[-1]] + least))))
    if len(edges) < 2:
        return None
    bands = list(map(slice, edges[:-1], [*edges[1:-1], None]))
    level = np.array([gram(dft[:, b] * (share[b] > 0)) / np.count_nonzero(share[b]) for b in bands])
    if not np.all(np.linalg.eigvalsh(level) > 0):  # channels that are copies of each other
        return None
    centres = np.array([np.average(frequency[band], weights=share[band]) for band in bands])
    return BlockNoise(whitener, design, centres, level)
