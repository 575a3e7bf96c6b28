"""Take each stretch's mean and their common slope out of a block, and taper it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lisanoise_psd.series import intervals

_PIECE = 2**15  # samples, which go through every step while they are in the processor's cache
_STEPS = np.arange(_PIECE, dtype=float)


class _Stretch(NamedTuple):
    start: int
    stop: int
    total: float  # of its weights
    centre: float  # the mean sample, by weight

    def pieces(self) -> Iterator[tuple[slice, Float[np.ndarray, " n"]]]:
        """Each with its samples' offsets from the centre."""
        for first in range(self.start, self.stop, _PIECE):
            last = min(first + _PIECE, self.stop)
            yield slice(first, last), _STEPS[: last - first] + (first - self.centre)


class Detrender:
    """The window weights the trend, as a plain mean would leak into the lowest frequencies."""

    def __init__(
        self, window: Float[np.ndarray, " length"], stretches: Int[np.ndarray, "n 2"]
    ) -> None:
        self._window, self._gaps = window, intervals.complement(stretches, 0, len(window))
        self._stretches = []
        for start, stop in stretches.tolist():
            stretch = _Stretch(start, stop, window[start:stop].sum(), 0.0)
            moment = sum(window[piece] @ offset for piece, offset in stretch.pieces())
            self._stretches.append(stretch._replace(centre=moment / stretch.total))

    def tapered(
        self, channels: Float[np.ndarray, "k length"], detrend: bool
    ) -> Float[np.ndarray, "k length"]:
        """The channels under the window. They lose their slopes only with `detrend`."""
        means, slopes = self._trend(channels)
        tapered = np.empty(channels.shape)
        for start, stop in self._gaps:
            tapered[:, start:stop] = 0.0
        for stretch, mean in zip(self._stretches, means, strict=True):
            for piece, offset in stretch.pieces():
                part = np.subtract(channels[:, piece], mean[:, None], out=tapered[:, piece])
                if detrend:
                    part -= slopes[:, None] * offset
                part *= self._window[piece]
        return tapered

    def _trend(
        self, channels: Float[np.ndarray, "k length"]
    ) -> tuple[Float[np.ndarray, "stretches k"], Float[np.ndarray, " k"]]:
        means = np.zeros((len(self._stretches), len(channels)))
        tilt, norm = np.zeros(len(channels)), 0.0
        for stretch, mean in zip(self._stretches, means, strict=True):
            for piece, offset in stretch.pieces():
                weights = self._window[piece]
                ramp = weights * offset
                mean += np.vecdot(channels[:, piece], weights) / stretch.total
                tilt += np.vecdot(channels[:, piece], ramp)
                norm += ramp @ offset
        return means, tilt / (norm or 1.0)
