"""Keep what is costly to make, in ways that threads do not wait on."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import numpy as np

_Arrays = TypeVar("_Arrays", bound=tuple[np.ndarray, ...])
_Value = TypeVar("_Value")

_BYTES = 2**26  # the small matrices of a year's blocks, each with its own arms


class lazy(Generic[_Value]):
    """As `cached_property`, which before Python 3.12 holds one lock for all of its instances."""

    def __init__(self, method: Callable[[Any], _Value]) -> None:
        self._method, self.__doc__ = method, method.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> _Value:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._method.__name__, self._method(instance))


class Memo(Generic[_Arrays]):
    """Arrays, up to a fixed amount of memory. At worst, two threads make the same ones.

    It keeps the first that fit: passes go round in a cycle, so evicting would spare nothing.
    """

    def __init__(self, max_bytes: int = _BYTES) -> None:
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
