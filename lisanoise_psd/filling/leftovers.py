"""A signal or a glitch beside a gap, as it shows in the whitened samples once the gap is filled."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft, special

from lisanoise_psd.results.state import FitState
from lisanoise_psd.series import intervals
from lisanoise_psd.series.band_series import BAND_STEP
from lisanoise_psd.series.matrices import total_power

# The chance of a tile's energy. It allows for ten million tiles, and noise 70% above the fit.
_UNLIKELY = 1e-17


class Leftover(NamedTuple):
    """The loudest tile of a stretch."""

    snr: float
    sample: int
    width: int  # samples


def leftover(
    state: FitState, whitened: Float[np.ndarray, "p n"], valid: slice, reach: int, variance: float
) -> Leftover | None:
    """Search the `valid` part of a periodic stretch in a few wide bands, where it was fitted."""
    length, kept = whitened.shape[1], np.zeros_like(whitened)
    kept[:, valid] = whitened[:, valid]
    frequency = fft.rfftfreq(length, state.observation.dt)
    dft = fft.rfft(kept) * intervals.outside(frequency, state.excised)
    low, high = np.searchsorted(frequency, state.frequency_range).tolist()
    low, found = max(low, length // (2 * reach), 1), []  # the filters resolve nothing below
    while low < high:
        top = min(BAND_STEP * low, high)
        size = fft.next_fast_len(top - low)
        energy = total_power(fft.ifft(dft[:, low:top], size)) * size**2 / (length * (top - low))
        if energy.max() > variance * special.gammainccinv(len(dft), _UNLIKELY):
            at = int(energy.argmax()) * length // size
            found.append(Leftover(float(np.sqrt(2 * energy.max())), at, length // (top - low)))
        low = top
    return max(found, default=None)
