"""Start-up transients: the samples at either end that the simulator's and TDI's filters spoil."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Reader
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.robust import robust_deviation
from lisanoise_psd.series.significance import OUTLYING
from lisanoise_psd.tdi.combination import REACH

_ORDER = 32  # of the autoregression that whitens each channel
_SEARCHED = 2**15  # samples at each end, and never more than an eighth of the record
_TRAINING = 2**11  # samples from which the autoregression is learnt
_QUIET = 500  # samples without an outlier, which end a transient


def steady_span(read: Reader, n_samples: int, gaps: Intervals) -> range:
    """The samples that remain when the gaps and transients at both ends are cut."""
    stretches = intervals.complement(gaps, 0, n_samples).tolist()
    if not stretches:
        return range(0)
    (start, first_stop), (last_start, stop) = stretches[0], stretches[-1]
    head, tail = (
        2 * min(_SEARCHED, length // 8) for length in (first_stop - start, stop - last_start)
    )
    return range(
        start + _transient_length(read(start, start + head)),
        stop - _transient_length(read(stop - tail, stop)[::-1]),
    )


def _transient_length(samples: Float[np.ndarray, "n p"]) -> int:
    """How many samples to cut from the start. The second half is taken to be steady."""
    if len(samples) < 16 * _ORDER:
        return 0
    outliers = np.flatnonzero(np.any([_unexpected(channel) for channel in samples.T], axis=0))
    breaks = np.flatnonzero(np.diff(outliers, prepend=0) > _QUIET)
    chain = outliers[: breaks[0]] if len(breaks) else outliers
    # Twice as far, so that a decaying transient falls as much again below the threshold.
    return 2 * (int(chain[-1]) + 1) + 2 * REACH if len(chain) else 0


def _unexpected(values: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n//2"]:
    """Which samples of the first half are not predicted by those further in."""
    half = len(values) // 2
    values = np.diff(values, append=values[-1])  # so that slow wander is no surprise
    windows = sliding_window_view(values[half:], _ORDER + 1)[-_TRAINING:]
    coefficients = np.linalg.lstsq(windows[:, 1:], windows[:, 0])[0]
    error = np.abs(np.correlate(values, np.append(1.0, -coefficients)))
    # A short training set fits itself too well, by about this factor.
    deviation = robust_deviation(error[half:]) * (1 + 2 * _ORDER / len(windows))
    return error[:half] > OUTLYING * deviation
