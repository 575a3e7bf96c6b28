"""Bands that hold whole curves: pointwise ones, widened until enough draws lie wholly inside.

The draws arrive a few frequencies at a time, so each band keeps how far every draw has strayed.
"""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Inexact

from lisanoise_psd._amounts import DOUBLE_ROUNDING
from lisanoise_psd.inference.posterior import quantiles
from lisanoise_psd.series.matrices import complex_coherence

_CLEAR_OF_ZERO = 6.0  # deviations of a complex coherence, beyond which its phase plays no part
_MIN_DRAWS = 50


def draws_needed(level: float) -> int:
    """Enough to show a curve's spread, and for one of them to lie outside the band."""
    return max(round(1 / (1 - level)), _MIN_DRAWS)


class MatrixBand:
    """For the real and the imaginary part of each entry. A PSD's band widens in its logarithm.

    That of a component, which may be zero, is not `positive` and widens in itself.
    """

    def __init__(self, level: float, positive: bool = True) -> None:
        self._level, self._positive = level, positive
        self._strayed: Float[Any, "..."] = 0.0  # by draw and curve, in pointwise half-widths

    def summarise(self, draws: Inexact[np.ndarray, "n nf p p"]) -> Float[np.ndarray, "3 nf 2 p p"]:
        """The medians, and the half-widths below and above them."""
        parts, own = np.stack([draws.real, draws.imag], 2), np.arange(draws.shape[-1])
        if self._positive:
            parts[:, :, 0, own, own] = np.log(parts[:, :, 0, own, own])
        lower, median, upper = quantiles(parts, _probabilities(self._level))
        below, above = median - lower, upper - median
        strayed = np.maximum(_over(median - parts, below), _over(parts - median, above))
        self._strayed = np.maximum(self._strayed, strayed.max(1, initial=0.0))
        return np.array([median, below, above])

    def edges(
        self, summary: Float[np.ndarray, "3 *f 2 p p"]
    ) -> tuple[Complex[np.ndarray, "*f p p"], Complex[np.ndarray, "*f p p"]]:
        """From the summaries of all frequencies."""
        (median, below, above), own = summary, np.arange(summary.shape[-1])
        factor = _holding(self._strayed, self._level)
        both = np.array([median - factor * below, median + factor * above])
        powers = both[..., 0, own, own]
        both[..., 0, own, own] = np.exp(powers) if self._positive else powers.clip(0)
        lower, upper = both[..., 0, :, :] + 1j * both[..., 1, :, :]
        return lower, upper


class CoherenceBand:
    """For the magnitude of each coherence, which it widens on Fisher's scale, `artanh |C|`.

    No draw has a magnitude of zero, so magnitudes alone would show a coherence everywhere. The
    lower edge therefore comes from ellipses that hold the complex coherence, and is zero where they
    hold zero. The upper edge is then as low as the level allows.
    """

    def __init__(self, level: float) -> None:
        self._level = level
        self._strayed: Float[Any, "..."] = 0.0  # out of the ellipses, downwards, and upwards

    def summarise(self, draws: Inexact[np.ndarray, "n nf p p"]) -> Float[np.ndarray, "4 nf p p"]:
        """A centre and a scale for the lower edge, and then for the upper one."""
        coherence = complex_coherence(draws + 0j)
        size = np.arctanh(np.minimum(np.abs(coherence), 1 - DOUBLE_ROUNDING))
        point = size * np.exp(1j * np.angle(coherence))
        mean = point.mean(0)
        offset = (point - mean) * np.exp(-1j * np.angle(mean))
        radial, across = offset.real, offset.imag
        across = across - radial * _over(np.mean(radial * across, 0), radial.var(0))
        ellipse = np.hypot(_over(radial, radial.std(0)), _over(across, across.std(0)))

        clear = np.abs(mean) > _CLEAR_OF_ZERO * np.maximum(radial.std(0), across.std(0))
        centre = np.where(clear, size.mean(0), np.abs(mean))
        scale = np.where(clear, size.std(0), radial.std(0))
        _, median, upper = quantiles(size, _probabilities(self._level))
        down, up = _over(centre - size, scale), _over(size - median, upper - median)
        strayed = np.array([np.where(clear, np.abs(down), ellipse), down, up])
        self._strayed = np.maximum(self._strayed, strayed.max(2, initial=0.0))
        return np.array([centre, scale, median, upper - median])

    def edges(
        self, summary: Float[np.ndarray, "4 *f p p"]
    ) -> tuple[Float[np.ndarray, "*f p p"], Float[np.ndarray, "*f p p"]]:
        """From the summaries of all frequencies."""
        (centre, scale, median, above), (outside, down, up) = summary, self._strayed
        downwards = _holding(outside, self._level)
        upwards = _holding(np.where(down > downwards, up.max(0), up), self._level)
        lower = np.tanh(np.maximum(centre - downwards * scale, 0.0))
        upper = np.tanh(median + np.maximum(upwards, 1.0) * above)
        own = np.eye(summary.shape[-1], dtype=bool)
        return np.where(own, 1.0, lower), np.where(own, 1.0, upper)


def _probabilities(level: float) -> list[float]:
    """The pointwise band's edges and centre. A very narrow band would be a noisy yardstick."""
    tail = (1 - max(level, 0.5)) / 2
    return [tail, 0.5, 1 - tail]


def _holding(strayed: Float[np.ndarray, "n *curves"], level: float) -> Float[np.ndarray, "*curves"]:
    return np.quantile(strayed, level, axis=0, method="higher")


def _over(distance: Float[np.ndarray, "..."], scale: Float[np.ndarray, "..."]) -> np.ndarray:
    """Zero for a curve that has no spread, such as the imaginary part of a PSD."""
    return distance / np.where(scale > 0, scale, np.inf)
