"""Amounts of time, memory and text that several packages need alike."""

from collections.abc import Sequence

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 604_800, "y": 31_557_600}
HOUR, DAY, WEEK = (float(SECONDS[unit]) for unit in "hdw")
CHUNK = 2**17  # values that are worked on at a time: 1 MB each, which a processor's cache holds
MAX_NUMBERS = 2**29  # in one result: 4 GB of floats, or 8 of complex numbers
MAX_HELD = 2**28  # samples of TDI in memory: 17 years at 0.5 Hz, which take 6.4 GB
GLANCE = 32  # the stride of a first look at samples, for what would last longer than that
EXAMINED = 2**12  # values, which give their median or their scatter to 2%
SINGLE_ROUNDING = 1e-6  # relative: a few operations on a number in single precision
DOUBLE_ROUNDING = 1e-12  # relative: the least that double precision gives to four digits
PASSES = 8  # of a search that repeats until it finds no more; each finds far less than the last
LISTED = 4  # items in a message


def first_few(items: Sequence[str]) -> str:
    """List the first few of some `items`, for a message."""
    return ", ".join([*items[:LISTED], *["..."] * (len(items) > LISTED)])
