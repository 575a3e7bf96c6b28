"""What a window does to the expected periodogram of a known spectrum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from lisanoise_psd.series.matrices import squared

MatrixAt = Callable[[Float[np.ndarray, " nf"]], Complex[np.ndarray, "nf p p"]]
"""Returns the spectral matrix at frequencies in Hz."""

_OVERSAMPLING = 4  # of the kernel of a window that does not vanish at its ends
_N_SHELLS = 40
_N_COMMON = 64  # so many that splitting a shell widens it by less than lumping has narrowed it


@dataclass(frozen=True)
class Kernel:
    """A window's power kernel, lumped into logarithmic shells."""

    offsets: Float[np.ndarray, " shells"]  # Hz: each shell's rms offset, with either sign
    shares: Float[np.ndarray, " shells"]  # of the power
    dt: float  # s
    resolution: float  # Hz

    def contributions(
        self, spectrum: MatrixAt, frequency: Float[np.ndarray, " nf"]
    ) -> Complex[np.ndarray, "nf shells p p"]:
        """What each shell adds to the expected periodogram.

        All terms are positive, so their sum holds in a null 14 orders of magnitude deep, where a
        convolution by FFT would return round-off.
        """
        values = shifted(spectrum, frequency, self.offsets, self.dt, self.resolution)
        return self.shares[:, None, None] * values

    def shares_at(self, offsets: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Each shell split between the two nearest of `common_offsets`, with the same rms."""
        place = np.interp(
            self.offsets * abs(self.offsets), offsets * abs(offsets), range(len(offsets))
        )
        return self.shares @ (1 - np.abs(place[:, None] - np.arange(len(offsets)))).clip(0)


def common_offsets(length: int, dt: float) -> Float[np.ndarray, " n"]:
    """In Hz, ascending. On these, all windows of one length can share the spectrum's values."""
    steps = np.unique(np.geomspace(1, length // 2 + 1, _N_COMMON).round()) / (length * dt)
    return np.concatenate([-steps[::-1], [0.0], steps])


def shifted(
    spectrum: MatrixAt,
    frequency: Float[np.ndarray, " nf"],
    offsets: Float[np.ndarray, " n"],
    dt: float,
    resolution: float,
) -> Complex[np.ndarray, "nf n p p"]:
    """The spectrum of samples `dt` seconds apart, at each frequency plus each offset."""
    nyquist = 0.5 / dt
    aliased = (frequency[:, None] + offsets + nyquist) % (2 * nyquist) - nyquist
    values = spectrum(np.maximum(np.abs(aliased), resolution).ravel())
    values = values.reshape(*aliased.shape, *values.shape[1:])
    return np.where(aliased[..., None, None] < 0, values.conj(), values)


def kernel_of(window: Float[np.ndarray, " length"], dt: float) -> Kernel:
    """The kernel of a window on samples `dt` seconds apart."""
    abrupt = window[0] > 1e-3 * window.max()
    size = fft.next_fast_len(_OVERSAMPLING * len(window), real=True) if abrupt else len(window)
    power = squared(fft.rfft(window, size))
    power[0] /= 2  # every other offset stands for both signs
    starts = np.unique(np.geomspace(1, len(power), _N_SHELLS, endpoint=False).astype(int)) - 1
    mass = np.add.reduceat(power, starts)
    power *= np.arange(len(power), dtype=float) ** 2
    filled = mass > 0
    offsets = np.sqrt(np.add.reduceat(power, starts)[filled] / mass[filled]) / (size * dt)
    shares = mass[filled] / mass.sum()
    return Kernel(np.append(-offsets, offsets), np.tile(shares, 2) / 2, dt, 1 / (len(window) * dt))
