"""`Component`: one noise, by where it enters the measurements and by its spectrum."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from unicodedata import normalize
from zipfile import BadZipFile

import numpy as np
from jaxtyping import Complex, Float, Inexact

from lisanoise_psd._amounts import SINGLE_ROUNDING
from lisanoise_psd._errors import (
    InputError,
    check_choice,
    check_keys,
    check_number,
    one_line,
    prefixed,
)
from lisanoise_psd._files import check_readable
from lisanoise_psd.instrument.shapes import (
    ACCELERATION,
    DISPLACEMENT,
    Filters,
    Shape,
    Table,
    tabulated,
)
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.tdi.conventions import LINKS, UNITS, amplitude_factor

KINDS = "oms", "test_mass"
LINK_NOISES = tuple(f"{kind}_{link}" for kind in KINDS for link in LINKS)

_TRIED = np.geomspace(1e-4, 0.1, 64)  # Hz: a function is checked here at once, and at each use


@dataclass(frozen=True)
class Component:
    """A noise of your own, for a `Budget` to fit or a `NoiseModel` to hold.

    Give it either `enters` and `asd`, or `matrix`. A fit tabulates any function over its band, so a
    saved fit opens without your code.

    Args:
        name: by which a fit's methods and tables know it.
        enters: a dict of the inputs that it enters, "oms_12" to "test_mass_21", each with a factor.
            It is one noise, so it is coherent between them. A list of dicts is so many independent
            noises of one spectrum.
        asd: its amplitude spectral density, in `unit`/√Hz: a number, a function of frequency in Hz,
            or a table `(frequencies, amplitudes)`.
        matrix: its one-sided 3×3 matrix in X, Y and Z, in `unit`²/Hz: a function of frequency, or
            a table `(frequencies, matrices)`.
        unit: for `asd`, "m" or "m/s2"; by default that of the inputs, so it is needed only where
            readouts and test masses are mixed. For `matrix`, "Hz", the default, or "fractional".
        freedom: the prior deviation of its log power about that shape; 0 holds the shape. By
            default it is the budget's.

    Examples:
        >>> both = {"test_mass_12": 1.0, "test_mass_13": 1.0}
        >>> heater = lp.Component("heater", enters=both, asd=lambda f: 2e-15 * (1e-3 / f))
        >>> warm = lp.NoiseModel(components=[heater])
    """

    name: str
    enters: Any = None  # kept as pairs of an input and a factor, for each copy
    asd: Any = None  # kept as a `Shape`, a `Table` or a function
    matrix: Any = None
    _: KW_ONLY
    unit: str | None = None
    freedom: float | None = None

    def __post_init__(self) -> None:
        composed = normalize("NFC", self.name) if isinstance(self.name, str) else ""
        if not re.fullmatch(r"\w[\w .-]{0,39}", composed):
            raise InputError(
                f"A component's name is {one_line(repr(self.name))[:60]}. "
                "Give up to 40 letters, digits, spaces, dots, hyphens and underscores."
            )
        with prefixed(f"The component {self.name}"):
            for name, value in _checked_fields(self).items():
                object.__setattr__(self, name, value)
        function = self.asd or self.matrix
        if callable(function) and not isinstance(function, Table):
            with suppress(_FailedCall):  # it may serve another band alone
                _evaluated(self, _TRIED)


class _FailedCall(InputError):
    """The user's function has raised an error."""


def routing(component: Component) -> Float[np.ndarray, "copies 12"]:
    """Return the factor with which each copy enters each of `LINK_NOISES`."""
    copies = map(dict, component.enters)
    return np.array([[copy.get(name, 0.0) for name in LINK_NOISES] for copy in copies])


def copy_powers(component: Component, filters: Filters) -> Float[np.ndarray, "nf copies"]:
    """Return each copy's Doppler noise in Hz²/Hz."""
    assert component.unit is not None
    if isinstance(component.asd, Shape):
        power = component.asd.power(component.unit, filters)
    else:
        asd = _evaluated(component, filters.frequency)
        power = asd[:, None] ** 2 * filters.white(component.unit)
    return np.broadcast_to(power, (len(power), len(component.enters)))


def own_matrix(component: Component, filters: Filters) -> Complex[np.ndarray, "nf 3 3"]:
    """Return the XYZ matrix that it brings, in Hz²/Hz."""
    factor = amplitude_factor(str(component.unit), "Hz", filters.laser_frequency)
    return factor**2 * _evaluated(component, filters.frequency)


def n_copies(component: Component) -> int:
    """Return the number of white noises that it is made of."""
    return len(component.enters) if component.enters else 3


def as_plain_data(component: Component, band: Interval) -> Component:
    """Put a table over the `band` in place of any function."""
    field = "asd" if component.enters else "matrix"
    function = getattr(component, field)
    if isinstance(function, Shape):
        return component
    if isinstance(function, Table):
        with prefixed(f"The component {component.name}"):
            function.check_covers(band)
    if not _evaluated(component, np.geomspace(*band, 2**12)).any():
        raise InputError(
            f"The component {component.name}: its {field} is zero throughout the band. "
            "Leave it out."
        )
    if isinstance(function, Table):
        return component
    table = tabulated(partial(_evaluated, component), band)
    return replace(component, asd=table) if component.enters else replace(component, matrix=table)


def component_from(fields: Any, folder: Path | None = None) -> Component:
    """Make one of a table in a TOML file, in `folder`, or of a saved fit's record."""
    if isinstance(fields, Component):
        return fields
    if not (isinstance(fields, Mapping) and "name" in fields):
        raise InputError(
            f"A component is {one_line(repr(fields))[:60]}. Give a Component, or in a file a table "
            "with its name."
        )
    check_keys(fields, Component.__dataclass_fields__)
    if folder is not None and isinstance(fields.get("matrix"), str):
        fields = {**fields, "matrix": _table_in(folder / fields["matrix"])}
    return Component(**fields)


def _table_in(path: Path) -> tuple[np.ndarray, np.ndarray]:
    check_readable(path)
    try:
        with np.load(path) as file:
            return file["frequency"], file["matrix"]
    except (BadZipFile, EOFError, KeyError, OSError, TypeError, ValueError):
        raise InputError(
            f"{path} holds no matrix. Give an .npz file with the arrays frequency and matrix."
        ) from None


def _checked_fields(component: Component) -> dict[str, Any]:
    given = [getattr(component, name) is not None for name in ("enters", "asd", "matrix")]
    if given not in ([True, True, False], [False, False, True]):
        raise InputError("it has no one spectrum. Give enters and asd, or else matrix alone.")
    unit, freedom = component.unit, component.freedom
    fields: dict[str, Any] = {"freedom": None if freedom is None else checked_freedom(freedom)}
    if component.matrix is not None:
        check_choice("unit", unit or "Hz", UNITS)
        return fields | {"unit": unit or "Hz", "matrix": _function("matrix", component.matrix)}
    enters = _copies(component.enters)
    kinds = {name.rpartition("_")[0] for copy in enters for name, _ in copy}
    if unit is None and len(kinds) > 1:
        raise InputError(
            "it enters readouts and test masses, whose units differ. "
            f'Say which its asd is in, with unit="{DISPLACEMENT}" or "{ACCELERATION}".'
        )
    unit = unit or (DISPLACEMENT if kinds == {"oms"} else ACCELERATION)
    check_choice("unit", unit, (DISPLACEMENT, ACCELERATION))
    return fields | {"unit": unit, "enters": enters, "asd": _function("asd", component.asd)}


def checked_freedom(freedom: Any) -> float:
    """Return a deviation in log power. Beyond this limit, a declared shape means nothing."""
    return check_number("freedom", freedom, 0, 10)


def _copies(enters: Any) -> tuple[tuple[tuple[str, float], ...], ...]:
    try:
        copies = [dict(copy) for copy in ([enters] if isinstance(enters, Mapping) else enters)]
    except (TypeError, ValueError):
        raise InputError(
            'its enters has no factors. Give a dict such as {"oms_12": 1.0}, or a list of dicts.'
        ) from None
    for copy in copies:
        for name in copy:
            check_choice("an input that it enters", name, LINK_NOISES)
            copy[name] = check_number(f"its factor for {name}", copy[name])
    if not any(any(copy.values()) for copy in copies):
        raise InputError('it enters nothing. Give a dict such as enters={"oms_12": 1.0}.')
    return tuple(tuple(copy.items()) for copy in copies)


def _function(field: str, given: Any) -> Any:
    """Return a `Shape`, a `Table` or the user's function."""
    given = getattr(given, "spectrum", given) if field == "matrix" else given
    if isinstance(given, Shape) or callable(given):
        return given
    if field == "asd" and isinstance(given, Mapping) and "level" in given:
        check_keys(given, Shape.__dataclass_fields__)
        corners = {name: value for name, value in given.items() if value is not None}
        positive = "level", "test_mass_break"
        return Shape(
            **{k: check_number(k, v, 0, exclusive=k in positive) for k, v in corners.items()}
        )
    if stored := isinstance(given, Mapping):
        check_keys(given, ("frequency", "values"))
        given = given.get("frequency"), given.get("values")
    if field == "asd" and not isinstance(given, list | tuple):
        return Shape(check_number("its asd", given, 0, exclusive=True))
    try:
        frequency, values = given
        frequency, values = np.array(frequency, float), np.array(values, complex)
    except (TypeError, ValueError):
        frequency = values = np.zeros(0)
    ordered = frequency.ndim == 1 and np.all(np.diff(frequency, prepend=0) > 0)
    if not (ordered and len(frequency) > 1 and frequency[-1] < np.inf):
        raise InputError(
            f"its {field} is no function, and no table of two or more ascending frequencies above "
            "0 with a value for each. Give one of those."
        )
    if stored and values.shape[1:] == (3, 3) and not values.imag.any():  # as a table keeps them
        values = Table.of(frequency, values).arrays[1]
    return Table.of(frequency, _checked_values(field, frequency, values))


def _evaluated(
    component: Component, frequency: Float[np.ndarray, " nf"]
) -> Inexact[np.ndarray, "nf ..."]:
    field = "asd" if component.enters else "matrix"
    function, prefix = getattr(component, field), f"The component {component.name}: "
    if isinstance(function, Table):
        return function(frequency)
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(frequency.copy()), complex)
    except Exception as error:
        raise _FailedCall(
            f"{prefix}its {field} raised {type(error).__name__} ({one_line(error)[:120]}). "
            "Give a function that takes an array of frequencies in Hz, and returns numbers."
        ) from error
    try:
        return _checked_values(field, frequency, values)
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def _checked_values(
    field: str, frequency: Float[np.ndarray, " nf"], values: Complex[np.ndarray, "..."]
) -> Inexact[np.ndarray, "nf ..."]:
    entry = () if field == "asd" else (3, 3)
    if values.shape not in (entry, (len(frequency), *entry)):
        raise InputError(
            f"its {field} has the shape {values.shape} for {len(frequency)} frequencies. "
            f"Give {'a 3 × 3 matrix' if entry else 'one number'} for each."
        )
    values = np.broadcast_to(values, (len(frequency), *entry))
    faults = {"is not finite": ~np.isfinite(values).all(tuple(range(1, values.ndim)))}
    if not entry:
        faults["is negative or complex"] = (values.real < 0) | (values.imag != 0)
    elif np.isfinite(values).all():
        turned, slack = values.conj().swapaxes(1, 2), SINGLE_ROUNDING * np.abs(values).max((1, 2))
        faults["is not Hermitian"] = np.abs(values - turned).max((1, 2)) > slack
        values = (values + turned) / 2
        faults["is not positive semidefinite"] = np.linalg.eigvalsh(values)[:, 0] < -slack
    for fault, at in faults.items():
        if at.any():
            wanted = "a spectral matrix" if entry else "a real amplitude of 0 or more"
            raise InputError(
                f"its {field} {fault} at {frequency[at][0]:.3g} Hz. Give {wanted} everywhere."
            )
    return values if entry else values.real
