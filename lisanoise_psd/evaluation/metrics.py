"""Scores of an estimated spectral matrix, most of them against the true one."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact

from lisanoise_psd._amounts import DOUBLE_ROUNDING
from lisanoise_psd.series.matrices import diagonal, sandwich

Matrices = Inexact[np.ndarray, "nf p p"]


def rise(
    stretches: Sequence[Float[np.ndarray, " _"]], estimate: Matrices, truth: Matrices
) -> float:
    """`∫‖Ŝ − S‖²_F / ∫‖S‖²_F` (Eq. 35), by Simpson's rule on each unbroken stretch of frequencies.

    The matrices are at the frequencies of all `stretches`, one stretch after another.
    """
    from scipy import integrate  # slow to load

    ends = np.cumsum([len(stretch) for stretch in stretches])[:-1]
    scale = np.abs(truth).max()

    def integral(matrices: Matrices) -> float:
        squared = np.split(np.sum(np.abs(matrices / scale) ** 2, axis=(1, 2)), ends)
        return sum(integrate.simpson(y, x=x) for y, x in zip(squared, stretches, strict=True))

    return float(integral(estimate - truth) / integral(truth))


def whitened_error(estimate: Matrices, truth: Matrices) -> float:
    """The rms over frequency of `‖S^-½ Ŝ S^-½ − I‖_F / √p`. Any root of S gives the same norm."""
    n_channels = truth.shape[-1]
    deviation = sandwich(np.linalg.inv(np.linalg.cholesky(truth)), estimate) - np.eye(n_channels)
    return float(np.sqrt(np.mean(np.abs(deviation) ** 2) * n_channels))


def delta_psd(lower: Matrices, centre: Matrices, upper: Matrices) -> float:
    """Eq. 43: the median, over frequencies and channels, of the PSD band's relative width."""
    width, level = (diagonal(matrices) for matrices in (upper - lower, centre))
    return float(np.median(width / level))


def coverage(lower: Matrices, upper: Matrices, truth: Matrices) -> float:
    """The share of the matrix's p² real numbers that lie inside the band."""
    return float(covered(lower, upper, truth).mean())


def covered(lower: Matrices, upper: Matrices, truth: Matrices) -> Bool[np.ndarray, "nf p p"]:
    """Which do: the real parts on and below the diagonal, and the imaginary parts above it."""
    deviation = np.sqrt(diagonal(truth))
    # An entry that is zero in theory is not so in floats.
    slack = DOUBLE_ROUNDING * deviation[:, :, None] * deviation[:, None, :]
    on_or_below = np.tri(truth.shape[-1], dtype=bool)
    low, high, true = (np.where(on_or_below, m.real, m.imag) for m in (lower, upper, truth))
    return (low - slack <= true) & (true <= high + slack)


def snr_factors(
    simple: Complex[np.ndarray, "*f p p"], full: Complex[np.ndarray, "*f p p"]
) -> Float[np.ndarray, "*f 2"]:
    """The least and greatest `hᴴ simple⁻¹ h / hᴴ full⁻¹ h` over all signals h."""
    relative = sandwich(np.linalg.inv(np.linalg.cholesky(simple)), full)
    return np.linalg.eigvalsh(relative)[..., [0, -1]]


def l2_error(estimate: Matrices, truth: Matrices) -> float:
    """The rms Frobenius error of spectra sampled at 1 Hz, once two-sided and per radian."""
    return float(np.sqrt(np.mean(np.sum(np.abs(estimate - truth) ** 2, (1, 2)))) / (4 * np.pi))
