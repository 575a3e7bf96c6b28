"""What a fit keeps of its checks: each one's outcome, and the data through time."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.significance import LEVEL
from lisanoise_psd.wishart.change_search import Changes, find_changes


@dataclass(frozen=True)
class Check:
    """A test of the residuals, and where they depart most from a correct fit's."""

    p_value: float
    frequency: Interval | None = None  # Hz
    time: Interval | None = None  # s, on the input's clock
    channels: tuple[str, ...] = ()
    # Of a change in time: the least and the greatest power over its mean.
    _range: Interval | None = field(default=None, repr=False)

    @property
    def passed(self) -> bool:
        """Whether the p-value is at least 0.01."""
        return self.p_value >= LEVEL


def range_of(check: Check) -> Interval:
    """The least and the greatest power over its mean; NaN if the check does not say."""
    return check._range or (np.nan, np.nan)


def where(check: Check) -> str:
    """The place of a check's worst departure, in words."""
    parts = [" and ".join(check.channels)] if check.channels else []
    if check.frequency:
        parts.append("{:.4g} to {:.4g} Hz".format(*check.frequency))
        if len(set(parts[-1].removesuffix(" Hz").split(" to "))) == 1:
            parts[-1] = f"{check.frequency[0]:.4g} Hz"
    if check.time:
        parts.append("t = {:.15g} to {:.15g} s".format(*np.round(check.time)))
    return ", ".join(parts)


@dataclass(frozen=True)
class History:
    """Wishart sums of the fitted channels, for each block that holds data."""

    spans: Float[np.ndarray, "nt 2"]  # s
    bands: Float[np.ndarray, "bands 2"]  # Hz
    count: Float[np.ndarray, "nt bands"]
    relative: Complex[np.ndarray, "nt bands p p"]  # whitened by the fit's average over time
    white: Complex[np.ndarray, "nt bands p p"]  # by the fit at their own time

    @cached_property
    def changes(self) -> Changes:
        """Of the noise, whether the fit follows them or not."""
        return find_changes(self.relative, self.count)
