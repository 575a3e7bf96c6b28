"""Arrays that are costly to make, kept up to a fixed amount of memory."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import numpy as np

_Arrays = TypeVar("_Arrays", bound=tuple[np.ndarray, ...])


class Memo(Generic[_Arrays]):
    """It keeps the first that fit: passes go round in a cycle, so evicting would spare nothing.

    Threads may share it. At worst, two of them make the same arrays.
    """

    def __init__(self, max_bytes: int) -> None:
        self._room = max_bytes
        self._kept: dict[Hashable, _Arrays] = {}

    def get(self, key: Hashable, make: Callable[[], _Arrays]) -> _Arrays:
        """Those of `key`, which the caller must not change."""
        if key in self._kept:
            return self._kept[key]
        arrays = make()
        size = sum(array.nbytes for array in arrays)
        if size <= self._room:
            self._kept[key], self._room = arrays, self._room - size
        return arrays
