"""The one error that bad input raises, and the checks that most arguments need."""

import difflib
import math
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from numbers import Integral, Real
from typing import Any

import numpy as np

from lisanoise_psd._amounts import SECONDS

MAX_SEED = 2**32 - 1


class InputError(ValueError):
    """The `ValueError` that bad input raises. Its one line gives the cause and the remedy.

    Examples:
        >>> fit.spectrum(5.0)
        Traceback (most recent call last):
        lisanoise_psd._errors.InputError: ...
    """


class BlankError(InputError):
    """The input holds no usable sample. Among other files, that is only a gap."""


def unwrapped(value: Any) -> Any:
    """A NumPy scalar or a 0-d array as Python's own. What has a unit is left as it is."""
    if getattr(value, "ndim", None) != 0 or hasattr(value, "to_value") or np.ma.is_masked(value):
        return value
    scalar = np.asarray(value)[()]
    kind = getattr(scalar, "dtype", np.dtype(object)).kind
    if kind == "f" and not float(scalar).is_integer():
        return float(str(scalar))  # a float32's 0.1 means 0.1
    return scalar.item() if kind in "fiubU" else value


def in_unit(name: str, value: Any, unit: str) -> Any:
    """An astropy quantity, or a span of time, as bare numbers. Anything else is left as it is."""
    if hasattr(value, "to_value"):
        try:
            return value.to_value(unit)
        except (TypeError, ValueError):
            raise InputError(
                f"{name} is in {str(getattr(value, 'unit', '')) or 'no unit'}. Give it in {unit}."
            ) from None
    if unit == "s" and isinstance(value, timedelta):
        return value.total_seconds()
    if unit == "s" and isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "m":
        return np.asarray(value) / np.timedelta64(1, "s")
    if isinstance(value, list | tuple) and len(value) and not isinstance(value[0], Real):
        return [in_unit(name, item, unit) for item in value]
    return value


def check_number(
    name: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    exclusive: bool = False,
    unit: str | None = None,
) -> float:
    """Return `value` if it is a finite number in range; `exclusive` leaves out `low` itself.

    A quantity is converted to `unit`, and refused if there is none.
    """
    value = unwrapped(in_unit(name, value, unit) if unit else value)
    if isinstance(value, Real) and not isinstance(value, bool | np.timedelta64):
        number = float(value)
        if math.isfinite(number) and low <= number <= high and not (exclusive and number == low):
            return number
    limits = []
    if low > -math.inf:
        limits.append(f" above {low:.15g}" if exclusive else f" at least {low:.15g}")
    if high < math.inf:
        limits.append(f" at most {high:.15g}")
    raise InputError(f"{name} is {_show(value)}. Give a finite number{' and'.join(limits)}.")


def check_seconds(name: str, value: Any, low: float = -math.inf) -> float:
    """Return a time in seconds, from a number of them or from text such as "14d"."""
    value = unwrapped(value)
    if isinstance(value, str):
        number, unit = re.split(rf"\s*({'|'.join(SECONDS)}|)$", value.strip(), maxsplit=1)[:2]
        try:
            value = float(number) * SECONDS[unit or "s"]
        except ValueError:
            raise InputError(
                f"{name} is {_show(value)}. Give seconds, or a number with one of the units "
                f"{', '.join(SECONDS)}, such as 14d."
            ) from None
    return check_number(name, value, low, exclusive=True, unit="s")


def check_integer(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    value = unwrapped(value)
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    raise InputError(f"{name} is {_show(value)}. Give a whole number from {low:,} to {high:,}.")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a `value` that is not among `choices`."""
    known = isinstance(value, str) or isinstance(unwrapped(value), Real)
    if not (known and unwrapped(value) in choices):
        listed = ", ".join(repr(choice) for choice in choices)
        raise InputError(f"{name} is {_show(value)}. Choose one of {listed}.")


def check_keys(given: Iterable[str], known: Collection[str]) -> None:
    """Refuse a key that is not among the `known` ones."""
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(key.lower(), known, 1)
            remedy = f"Did you mean {close[0]}?" if close else f"Use {', '.join(known)}."
            raise InputError(f"the key {key!r} is unknown. {remedy}")


@contextmanager
def prefixed(where: object) -> Iterator[None]:
    """Say `where` the bad input was, in front of any message that the body raises."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{where}: {error}") from None


def one_line(text: object) -> str:
    """Flatten another library's message so that it fits inside ours."""
    return " ".join(str(text).split())


def _show(value: Any) -> str:
    return str(value) if isinstance(value, Real) else one_line(repr(value))[:60]
