"""Slow wander below the band, such as a high-pass filter's transient, which would leak into it."""

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import chebyshev

from lisanoise_psd.pspline.bins import squared
from lisanoise_psd.pspline.windows import Window

# Power far below the band over that at its edge, from which on about 1% leaks in.
_UNBROKEN_RATIO, _BROKEN_RATIO = 3e3, 10.0
_MAX_DEGREE = 60


def wanders(dft: Complex[np.ndarray, "p nf"], edge: int, broken: bool) -> bool:
    """Whether a channel has that much power. The band starts at the frequency of index `edge`."""
    power = squared(dft[:, : 2 * edge])
    if power.shape[1] <= max(edge, 4):
        return False
    ratio = _BROKEN_RATIO if broken else _UNBROKEN_RATIO
    return bool(np.any(power[:, : edge // 4 + 1].mean(1) > ratio * power[:, edge:].mean(1)))


def without_wander(
    samples: Float[np.ndarray, "length p"], window: Window, edge: int
) -> Float[np.ndarray, "length p"]:
    """Subtract one polynomial that follows frequencies up to about a tenth of the band's edge."""
    position = np.linspace(-1, 1, len(samples))
    degree = min(int(np.pi * edge / 10) + 6, _MAX_DEGREE, edge + 1)

    def below_band(values: Float[np.ndarray, "length k"]) -> Float[np.ndarray, "k 2*edge"]:
        return window.transform(values, 1.0, edge, detrend=True).view(float)

    # Fitted to the frequencies below the band alone, so that none of the loud ones above get in.
    terms, (before, term) = [], (np.ones(len(samples)), position)
    for _ in range(2, degree + 1):
        before, term = term, 2 * position * term - before
        terms.append(below_band(term[:, None])[0])
    coefficients = np.linalg.lstsq(np.transpose(terms), below_band(samples).T, rcond=1e-9)[0]
    return samples - chebyshev.chebval(position, np.pad(coefficients, ((2, 0), (0, 0)))).T
