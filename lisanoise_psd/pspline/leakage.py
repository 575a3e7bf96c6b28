"""What a window does to the expected periodogram of a known spectrum."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

Spectrum = Callable[[Float[np.ndarray, " nf"]], Complex[np.ndarray, "nf p p"]]
"""Returns the spectral matrix at frequencies in Hz."""

_OVERSAMPLING = 4
_N_SHELLS = 64


def expected_periodogram(
    spectrum: Spectrum,
    frequency: Float[np.ndarray, " nf"],
    window: Float[np.ndarray, " length"],
    dt: float,
) -> Complex[np.ndarray, "nf p p"]:
    """Convolve `spectrum` with the window's power kernel.

    The kernel is lumped into logarithmic shells, each at its rms offset. All terms are then
    positive, so the result holds in a null 14 orders of magnitude deep, where a convolution by
    FFT would return round-off.
    """
    offsets, shares = _kernel_shells(window, dt)
    shifted = frequency[:, None] + np.concatenate([-offsets, offsets])
    aliased = (shifted + 0.5 / dt) % (1 / dt) - 0.5 / dt
    lowest = 1 / (len(window) * dt)
    values = spectrum(np.maximum(np.abs(aliased), lowest).ravel())
    values = values.reshape(*aliased.shape, *values.shape[1:])
    values = np.where(aliased[..., None, None] < 0, values.conj(), values)
    return np.einsum("s,fsij->fij", np.tile(shares, 2) / 2, values)


def _kernel_shells(
    window: Float[np.ndarray, " length"], dt: float
) -> tuple[Float[np.ndarray, " shells"], Float[np.ndarray, " shells"]]:
    """Each shell's rms offset in Hz, and its share of the kernel's power."""
    size = fft.next_fast_len(_OVERSAMPLING * len(window), real=True)
    power = np.abs(fft.rfft(window, size)) ** 2
    power[0] /= 2  # every other offset stands for both signs
    starts = np.unique(np.geomspace(1, len(power), _N_SHELLS, endpoint=False).astype(int)) - 1
    mass = np.add.reduceat(power, starts)
    moment = np.add.reduceat(power * fft.rfftfreq(size, dt) ** 2, starts)
    filled = mass > 0
    return np.sqrt(moment[filled] / mass[filled]), mass[filled] / mass.sum()
