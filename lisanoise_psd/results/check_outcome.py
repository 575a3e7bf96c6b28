"""The outcome of one test of a fit's residuals."""

from dataclasses import dataclass

import numpy as np

from lisanoise_psd.series.intervals import Interval

LEVEL = 0.01  # the p-value below which a check fails


@dataclass(frozen=True)
class Check:
    """A test of the residuals, and where they depart most from a correct fit's."""

    p_value: float
    frequency: Interval | None = None  # Hz
    time: Interval | None = None  # s, on the input's clock
    channels: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        """Whether the p-value is at least 0.01."""
        return self.p_value >= LEVEL


def where(check: Check) -> str:
    """The place of a check's worst departure, in words."""
    parts = [" and ".join(check.channels)] if check.channels else []
    if check.frequency:
        parts.append("{:.4g} to {:.4g} Hz".format(*check.frequency))
        if len(set(parts[-1].removesuffix(" Hz").split(" to "))) == 1:
            parts[-1] = f"{check.frequency[0]:.4g} Hz"
    if check.time:
        parts.append("t = {:.10g} to {:.10g} s".format(*np.round(check.time)))
    return ", ".join(parts)
