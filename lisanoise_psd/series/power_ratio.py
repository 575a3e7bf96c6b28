"""The power of some samples over that of others at the same times, in bands."""

from itertools import pairwise

import numpy as np
from jaxtyping import Float

_BETA = 32.0  # of the Kaiser window, whose sidelobes lie 255 dB down
MAIN_LOBE = _BETA / np.pi  # Fourier frequencies on either side


def log_power_ratio(
    both: Float[np.ndarray, "2 n p"], dt: float, edges: Float[np.ndarray, " edges"]
) -> tuple[Float[np.ndarray, "bands p"], Float[np.ndarray, " bands"]]:
    """Return each band's mean log ratio of the two periodograms, and its independent frequencies.

    Every frequency counts alike, however quiet it is. A band that has none has zeros.
    """
    size = both.shape[1]
    window = np.kaiser(size, _BETA)
    width = size * (window @ window) / window.sum() ** 2  # Fourier frequencies: its noise bandwidth
    power = np.abs(np.fft.rfft(window[:, None] * both, axis=1)) ** 2
    gain = np.subtract(*np.log(power + np.finfo(float).tiny))
    ends = np.searchsorted(np.fft.rfftfreq(size, dt), edges, "right")
    means = [gain[low:high].sum(0) / max(high - low, 1) for low, high in pairwise(ends)]
    return np.array(means), np.diff(ends) / width
