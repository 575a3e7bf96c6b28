"""Narrow peaks so strong that a window leaks them over a quiet channel, and their removal.

Slow wander below the band, such as a high-pass filter's transient, is such a peak at zero. A steep
window keeps it out of the band, but only between gaps that are far apart.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.series.matrices import squared
from lisanoise_psd.series.windows import Window

_WANDER_RATIO = 10.0  # of the power far below the band to that at its edge, when about 1% leaks in
EDGE = 2  # frequencies, within which a line lies on the band's edge
_LINE_RATIO = 1e4  # of a line over the power two runs away
_RUN = 64  # frequencies
_MAX_LINES = 8
_MAX_DEGREE = 60
_LINE_DEGREE = 6  # of a line's slowly changing amplitude
_KEPT_WIDTHS = 7  # of the window's kernel, on either side of a line


class Peak(NamedTuple):
    """A carrier times a polynomial. Indices count Fourier frequencies from zero."""

    carrier: int
    degree: int
    near: slice  # of the DFT, in which it is fitted


def strong_peaks(
    dft: Complex[np.ndarray, "p nf"], window: Window, edge: int, below: bool
) -> list[Peak]:
    """Wander, then the strongest lines. The band starts at the frequency of index `edge`.

    Without `below`, only those that lie well inside it.
    """
    power, found = squared(dft), []
    if below and power.shape[1] > max(2 * edge, 4):
        beneath, beside = power[:, : edge // 4 + 1].mean(1), power[:, edge : 2 * edge].mean(1)
        if np.any(beneath > _WANDER_RATIO * beside):
            degree = min(int(np.pi * edge / 10) + 6, _MAX_DEGREE, edge + 1)
            found.append(Peak(0, degree, slice(0, edge)))
    n_runs = power.shape[1] // _RUN
    if n_runs < 5:
        return found
    runs = power[:, : n_runs * _RUN].reshape(len(power), n_runs, _RUN)
    mean = np.pad(runs.mean(2), ((0, 0), (2, 2)))
    contrast = runs.max(2) / np.maximum(np.maximum(mean[:, :-4], mean[:, 4:]), np.finfo(float).tiny)
    reach = max(round(_KEPT_WIDTHS * window.width * len(window.values)), _LINE_DEGREE + 2)
    lowest = edge // 4 if below else edge + EDGE
    for run in np.argsort(-contrast.max(0))[:_MAX_LINES]:
        channel = contrast[:, run].argmax()
        index = int(run * _RUN + runs[channel, run].argmax())
        apart = all(not peak.carrier or abs(index - peak.carrier) > _RUN for peak in found)
        highest = power[channel, index] == power[channel, max(index - _RUN, 0) : index + _RUN].max()
        if contrast[channel, run] > _LINE_RATIO and highest and apart and index > lowest:
            found.append(
                Peak(index + 1, _LINE_DEGREE, slice(max(index - reach, 0), index + reach + 1))
            )
    return found


def without(
    samples: Float[np.ndarray, "length p"], window: Window, peaks: list[Peak]
) -> Float[np.ndarray, "length p"]:
    """Subtract each peak. It is fitted near itself alone, so that no loud frequency gets in."""
    size = min(max(peak.near.stop for peak in peaks), (len(samples) - 1) // 2)
    near = np.unique(np.concatenate([np.arange(size)[peak.near] for peak in peaks]))

    def observed(values: Float[np.ndarray, "length k"]) -> Float[np.ndarray, "k parts"]:
        return window.transform(values, 1.0, size, detrend=True).take(near, 1).view(float)

    design = np.vstack([observed(shape[:, None]) for shape in _shapes(peaks, len(samples))])
    weights = np.linalg.lstsq(design.T, observed(samples).T, rcond=1e-9)[0]
    left = samples.T.copy()
    for weight, shape in zip(weights, _shapes(peaks, len(samples)), strict=True):
        left -= weight[:, None] * shape
    return left.T


def _shapes(peaks: list[Peak], length: int) -> Iterator[Float[np.ndarray, " length"]]:
    """Chebyshev polynomials on each carrier, one at a time, as together they would be large."""
    position = np.linspace(-1, 1, length)
    for peak in peaks:
        phase = 2 * np.pi * (peak.carrier * np.arange(length) % length) / length
        carriers = (np.cos(phase), np.sin(phase)) if peak.carrier else (1.0,)
        term, following = np.ones(length), position
        for degree in range(peak.degree + 1):
            if peak.carrier or degree > 1:  # every block loses its mean and slope anyway
                yield from (term * carrier for carrier in carriers)
            term, following = following, 2 * position * following - term
