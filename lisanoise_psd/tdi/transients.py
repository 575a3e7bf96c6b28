"""Start-up transients: the samples at either end that the simulator's and TDI's filters spoil."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from lisanoise_psd._errors import InputError
from lisanoise_psd.pspline.series import check_finite
from lisanoise_psd.tdi.record import TDI

_ORDER = 32  # of the autoregression that whitens each channel
_SEARCHED = 2**15  # samples at each end, and never more than an eighth of the record
_THRESHOLD = 6.0  # standard deviations
_QUIET = 500  # samples without an outlier, which end a transient
_RINGING = 32  # samples over which an interpolation filter spreads an edge
_FLAT = 64  # equal samples in a row, which noise never gives
_CHUNK = 2**18  # samples


def steady_span(tdi: TDI) -> range:
    """The samples that remain when the transients at both ends are cut."""
    size = len(tdi)
    searched = min(_SEARCHED, size // 8)
    if searched < 4 * _ORDER:
        return range(size)
    stretches = []
    for start in (0, size - 2 * searched):
        stretches.append(tdi._stored(start, start + 2 * searched))
        check_finite(stretches[-1], start, tdi._origin.channels, tdi._origin.name)
    return range(_transient_length(stretches[0]), size - _transient_length(stretches[1][::-1]))


def check_no_dropouts(tdi: TDI, span: range) -> None:
    """Refuse a run of equal samples: it is a filled gap, and would bias the spectrum low."""
    for start in range(span.start, span.stop - _FLAT, _CHUNK):
        samples = tdi._stored(start, min(start + _CHUNK + _FLAT, span.stop))
        for channel, values in zip(tdi._origin.channels, samples.T, strict=True):
            repeats = np.flatnonzero(values[1:] == values[:-1])
            runs = np.flatnonzero(repeats[_FLAT - 1 :] - repeats[: 1 - _FLAT] == _FLAT - 1)
            if len(runs):
                first = repeats[runs[0]]
                raise InputError(
                    f"{tdi._origin.name}: {channel} stays at {values[first]:g} from sample "
                    f"{start + first:,}. Gaps are not handled: give an unbroken stretch."
                )


def _transient_length(samples: Float[np.ndarray, "n 3"]) -> int:
    """How many samples to cut from the start. The second half is taken to be steady."""
    outliers = np.flatnonzero(np.any([_unexpected(channel) for channel in samples.T], axis=0))
    breaks = np.flatnonzero(np.diff(outliers, prepend=0) > _QUIET)
    chain = outliers[: breaks[0]] if len(breaks) else outliers
    # Twice as far, so that a decaying transient falls as much again below the threshold.
    return 2 * (int(chain[-1]) + 1) + _RINGING if len(chain) else 0


def _unexpected(values: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n//2"]:
    """Which samples of the first half are flat, or not predicted by those further in."""
    half = len(values) // 2
    windows = sliding_window_view(values - np.median(values[half:]), _ORDER + 1)
    coefficients = np.linalg.lstsq(windows[half:, 1:], windows[half:, 0])[0]
    error = np.abs(windows[:, 0] - windows[:, 1:] @ coefficients)
    deviation = 1.4826 * np.median(error[half:])
    flat = np.ptp(windows[:half, :8], axis=1) == 0
    return (error[:half] > _THRESHOLD * deviation) | flat
