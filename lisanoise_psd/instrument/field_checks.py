"""Checks of a noise model's fields for the further noises."""

from typing import Any

import numpy as np

from lisanoise_psd._errors import InputError, check_number
from lisanoise_psd.instrument.component import Component, component_from
from lisanoise_psd.instrument.entries import TILT_COUPLINGS
from lisanoise_psd.tdi.conventions import LINKS


def one_or_each(name: str, value: Any, size: int = len(LINKS)) -> Any:
    """Return a number of 0 or more, or `size` of them if they differ."""
    if isinstance(value, dict):
        keys = {len(LINKS): LINKS, 3: ("1", "2", "3")}.get(size, ())
        by_key = {str(key): number for key, number in value.items()}
        value = [by_key[key] for key in keys] if set(by_key) == set(keys) else []
    if not isinstance(value, list | tuple) and getattr(value, "ndim", 0) == 0:
        return check_number(name, value, 0)
    numbers = tuple(check_number(name, number, 0) for number in value)
    if len(numbers) not in (1, size):
        raise InputError(f"{name} has no value for each of its {size} noises. Give one, or {size}.")
    return numbers if len(set(numbers)) > 1 else numbers[0]


def checked_couplings(given: Any) -> tuple[tuple[float, ...], ...]:
    """Return the tilt-to-length couplings as four rows of six."""
    table = np.array(given, object)
    if table.shape != np.shape(TILT_COUPLINGS):
        raise InputError(f"tilt_couplings has the shape {table.shape}. Give four rows of six.")
    return tuple(tuple(check_number("a tilt coupling", number) for number in row) for row in table)


def checked_components(given: Any) -> tuple[Component, ...]:
    """Return them as a tuple in which no name is repeated."""
    components = tuple(map(component_from, given if isinstance(given, list | tuple) else [given]))
    names = [component.name for component in components]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two components are called {repeated[0]!r}. Give each name once.")
    return components
