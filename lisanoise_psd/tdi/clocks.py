"""Take the spacecraft clocks' offsets out of pseudo-ranges.

The pseudo-range of link ij is its light travel time, plus the offset of clock i, less that of
clock j. It can be negative. Round trips do not depend on the clocks.
"""

import numpy as np
from jaxtyping import Float

from lisanoise_psd.tdi.conventions import LINKS, round_trips

_RECEIVERS, _EMITTERS = ([int(link[end]) - 1 for link in LINKS] for end in (0, 1))
_AGREEING = 1e-3  # of an arm; the constellation's motion alone makes 1e-4


def offsets(ranges: Float[np.ndarray, "n 6"]) -> Float[np.ndarray, "n 3"]:
    """How far each clock is ahead of the first, in seconds."""
    steps = (ranges[:, :2:-1] - ranges[:, :3]) / 2  # from clock 1 to 2, 2 to 3, and 3 to 1
    steps -= steps.mean(1, keepdims=True)  # what does not close the loop is the Sagnac effect
    return np.cumsum(steps, axis=1) - steps


def disagree(ranges: Float[np.ndarray, "n 6"]) -> bool:
    """Whether the offsets are too large to be light travel times that differ by direction."""
    return bool(np.abs(offsets(ranges)).max() > _AGREEING * round_trips(ranges).min() / 2)


def on_one_clock(ranges: Float[np.ndarray, "n 6"]) -> Float[np.ndarray, "n 6"]:
    """The light travel times that remain."""
    return ranges - in_ranges(offsets(ranges))


def in_ranges(ahead: Float[np.ndarray, "*n 3"]) -> Float[np.ndarray, "*n 6"]:
    """Return what clocks that are so many seconds `ahead` add to each pseudo-range."""
    return ahead[..., _RECEIVERS] - ahead[..., _EMITTERS]
