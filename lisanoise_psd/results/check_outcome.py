"""The outcome of one test of a fit's residuals."""

from dataclasses import dataclass, field

import numpy as np

from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.significance import LEVEL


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
