"""Samples that are read a stretch at a time."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from jaxtyping import Float

from lisanoise_psd.series.intervals import Intervals


class Samples(Protocol):
    """Channels that can be read a stretch at a time."""

    def __len__(self) -> int: ...

    def __getitem__(self, stretch: slice, /) -> Float[np.ndarray, "n p"]: ...


class StoredSamples:
    """The base of a loader's `Samples`, which stay in their file until they are read."""


class Columns(StoredSamples):
    """Arrays of one length, side by side. They may be mapped from a file."""

    def __init__(self, columns: Sequence[np.ndarray]) -> None:
        self._columns = columns

    def __len__(self) -> int:
        return len(self._columns[0])

    def __getitem__(self, stretch: slice) -> Float[np.ndarray, "n k"]:
        return np.array([column[stretch] for column in self._columns]).T


class Scaled(StoredSamples):
    """Samples times a factor for each channel."""

    def __init__(self, samples: Samples, factors: Sequence[float]) -> None:
        self._samples, self._factors = samples, np.array(factors)

    def __len__(self) -> int:
        return len(self._samples)

    def __getitem__(self, stretch: slice) -> Float[np.ndarray, "n k"]:
        return self._samples[stretch] * self._factors


def read(samples: Samples, start: int, stop: int, holes: Intervals) -> Float[np.ndarray, "n k"]:
    """A stretch as float64, with NaN in the `holes` that lie within it."""
    values = np.array(samples[start:stop], dtype=np.float64, copy=True if len(holes) else None)
    for first, last in holes - start:
        values[first:last] = np.nan
    return values
