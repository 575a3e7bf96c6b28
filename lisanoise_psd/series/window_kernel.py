"""What a window does to the expected periodogram of a known spectrum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

Spectrum = Callable[[Float[np.ndarray, " nf"]], Complex[np.ndarray, "nf p p"]]
"""Returns the spectral matrix at frequencies in Hz."""

_OVERSAMPLING = 4  # of the kernel of a window that does not vanish at its ends
_N_SHELLS = 40


@dataclass(frozen=True)
class Kernel:
    """A window's power kernel, lumped into logarithmic shells."""

    offsets: Float[np.ndarray, " shells"]  # Hz: each shell's rms offset, with either sign
    shares: Float[np.ndarray, " shells"]  # of the power
    dt: float  # s
    resolution: float  # Hz

    def contributions(
        self, spectrum: Spectrum, frequency: Float[np.ndarray, " nf"]
    ) -> Complex[np.ndarray, "nf shells p p"]:
        """What each shell adds to the expected periodogram.

        All terms are positive, so their sum holds in a null 14 orders of magnitude deep, where a
        convolution by FFT would return round-off.
        """
        nyquist = 0.5 / self.dt
        aliased = (frequency[:, None] + self.offsets + nyquist) % (2 * nyquist) - nyquist
        values = spectrum(np.maximum(np.abs(aliased), self.resolution).ravel())
        values = values.reshape(*aliased.shape, *values.shape[1:])
        values = np.where(aliased[..., None, None] < 0, values.conj(), values)
        return self.shares[:, None, None] * values


def kernel_of(window: Float[np.ndarray, " length"], dt: float) -> Kernel:
    """The kernel of a window on samples `dt` seconds apart."""
    abrupt = window[0] > 1e-3 * window.max()
    size = fft.next_fast_len(_OVERSAMPLING * len(window), real=True) if abrupt else len(window)
    power = np.abs(fft.rfft(window, size)) ** 2
    power[0] /= 2  # every other offset stands for both signs
    starts = np.unique(np.geomspace(1, len(power), _N_SHELLS, endpoint=False).astype(int)) - 1
    mass = np.add.reduceat(power, starts)
    moment = np.add.reduceat(power * fft.rfftfreq(size, dt) ** 2, starts)
    filled = mass > 0
    offsets, shares = np.sqrt(moment[filled] / mass[filled]), mass[filled] / mass.sum()
    return Kernel(np.append(-offsets, offsets), np.tile(shares, 2) / 2, dt, 1 / (len(window) * dt))
