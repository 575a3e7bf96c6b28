"""Samples that are read a stretch at a time."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from jaxtyping import Float, Shaped

from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.scan import STUCK, stuck_in


class Samples(Protocol):
    """Channels that can be read a stretch at a time."""

    def __len__(self) -> int: ...

    def __getitem__(self, stretch: slice, /) -> Shaped[np.ndarray, "n p"]: ...


class StoredSamples:
    """The base of a loader's `Samples`, which stay in their file until they are read."""


class Columns(StoredSamples):
    """Arrays of one length, side by side. They may be mapped from a file."""

    def __init__(self, columns: Sequence[np.ndarray]) -> None:
        self._columns = columns

    def __len__(self) -> int:
        return len(self._columns[0])

    def __getitem__(self, stretch: slice) -> Shaped[np.ndarray, "n k"]:
        return np.array([column[stretch] for column in self._columns]).T


class Scaled(StoredSamples):
    """Samples times a factor for each channel."""

    def __init__(self, samples: Samples, factors: Sequence[float]) -> None:
        self._samples, self._factors = samples, np.array(factors)

    def __len__(self) -> int:
        return len(self._samples)

    def __getitem__(self, stretch: slice) -> Shaped[np.ndarray, "n k"]:
        return self._samples[stretch] * self._factors


class Picked(StoredSamples):
    """Some of the columns. A gap in the others is none of theirs."""

    def __init__(self, samples: Samples, columns: Sequence[int]) -> None:
        self._samples, self._columns = samples, list(columns)

    def __len__(self) -> int:
        return len(self._samples)

    def __getitem__(self, stretch: slice) -> Shaped[np.ndarray, "n k"]:
        return self._samples[stretch][:, self._columns]


class Mixed(StoredSamples):
    """Combinations of the channels, which are the rows of a matrix."""

    def __init__(self, samples: Samples, matrix: Float[np.ndarray, "q p"]) -> None:
        self._samples, self._matrix = samples, matrix

    def __len__(self) -> int:
        return len(self._samples)

    def __getitem__(self, stretch: slice) -> Shaped[np.ndarray, "n q"]:
        start, stop, _ = stretch.indices(len(self))
        first = max(start - STUCK, 0)
        wider = np.asarray(self._samples[first : min(stop + STUCK, len(self))], np.float64)
        mixed = wider @ self._matrix.T
        for low, high in stuck_in(wider):  # which would no longer show in the combinations
            mixed[low:high] = np.nan
        return mixed[start - first : stop - first]


def read(samples: Samples, start: int, stop: int, holes: Intervals) -> Float[np.ndarray, "n k"]:
    """A stretch as float64, with NaN in the `holes` that lie within it."""
    values = np.array(samples[start:stop], dtype=np.float64, copy=True if len(holes) else None)
    for first, last in holes - start:
        values[first:last] = np.nan
    return values
