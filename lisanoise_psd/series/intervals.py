"""Sets of half-open intervals, of samples or of frequencies, as arrays of starts and stops."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Int, Real

from lisanoise_psd._amounts import first_few

Interval = tuple[float, float]
Intervals = Real[np.ndarray, "_ 2"]
FILLED = "filled"  # the reason of a cut whose samples are made up, and can be read


@dataclass(frozen=True, order=True)
class Cut:
    """Samples that a fit leaves out."""

    start: int
    stop: int
    reason: str


def merged(intervals: Any, reach: float = 0) -> Intervals:
    """The union, ascending. Intervals no further apart than `reach` are joined."""
    array = np.reshape(intervals, (-1, 2)) if len(intervals) else np.zeros((0, 2), int)
    array = array[array[:, 0] < array[:, 1]]
    if not len(array):
        return array
    array = array[np.argsort(array[:, 0])]
    furthest = np.maximum.accumulate(array[:, 1])
    first = np.append(True, array[1:, 0] > furthest[:-1] + reach)
    return np.column_stack([array[first, 0], furthest[np.roll(first, -1)]])


def within(intervals: Intervals, start: float, stop: float) -> Intervals:
    """The parts of merged `intervals` between `start` and `stop`."""
    first = np.searchsorted(intervals[:, 1], start, "right")
    return intervals[first : np.searchsorted(intervals[:, 0], stop)].clip(start, stop)


def complement(intervals: Intervals, start: float, stop: float) -> Intervals:
    """What merged `intervals` leave between `start` and `stop`."""
    edges = np.concatenate([[start], within(intervals, start, stop).ravel(), [stop]])
    pairs = edges.reshape(-1, 2)
    return pairs[pairs[:, 0] < pairs[:, 1]]


def runs(mask: Bool[Any, " n"]) -> Int[np.ndarray, "runs 2"]:
    """The intervals in which `mask` is true."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def outside(values: Real[np.ndarray, " n"], holes: Iterable[Interval]) -> Bool[np.ndarray, " n"]:
    """Which values lie in no hole, nor on the edge of one."""
    union = merged(list(holes))
    return np.searchsorted(union[:, 0], values, "right") == np.searchsorted(union[:, 1], values)


def described(intervals: Sequence[Interval]) -> str:
    """The first few, for a message."""
    return first_few([f"{low:.3g} to {high:.3g}" for low, high in intervals])


def covered(cuts: Iterable[Cut]) -> Intervals:
    """The samples that any of `cuts` takes."""
    return merged([(cut.start, cut.stop) for cut in cuts])


def labelled(intervals: Intervals, reason: str) -> list[Cut]:
    """A cut for each interval."""
    return [Cut(start, stop, reason) for start, stop in intervals.tolist()]
