"""What "a spectrum" means, wherever one is handed in or passed on.

A `Spectrum` gives one-sided matrices at any frequency of its range, at a time, in a basis and in
units. A fit and a noise model are such. `as_spectrum` makes one of a function, too.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Complex, Float, Inexact

from lisanoise_psd._amounts import SINGLE_ROUNDING
from lisanoise_psd._errors import InputError, prefixed
from lisanoise_psd.instrument.noise_model import NoiseModel
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.conventions import BASES, UNITS, as_frequencies
from lisanoise_psd.tdi.layouts.in_memory import unit_of
from lisanoise_psd.tdi.layouts.unit_words import power_unit

_ANY_FREQUENCY, _ANY_TIME = (0.0, np.inf), (-np.inf, np.inf)


@runtime_checkable
class Spectrum(Protocol):
    """One-sided spectral matrices. One that knows how it changes also has a `timing`."""

    @property
    def frequency_range(self) -> Interval:
        """The frequencies, in Hz, at which it has a value."""

    def spectrum(
        self, f: Any, *, t: float | None = None, basis: Any = ..., units: Any = ...
    ) -> Complex[np.ndarray, "*f p p"]:
        """The matrices at frequencies `f` in Hz, and at the time `t` in seconds."""


@dataclass(frozen=True)
class Timing:
    """How a spectrum changes with time. A constant one has None in place of this."""

    span: Interval = _ANY_TIME  # s: the times at which it has a value
    breaks: tuple[float, ...] | None = None  # s: where it jumps or turns; None if that is unknown


@dataclass(frozen=True)
class Checked:
    """The `Spectrum` of a function, whose results are checked and converted.

    Every refusal names the argument that the user gave.
    """

    name: str
    function: Callable[[Float[np.ndarray, " nf"], float | None], Any]
    channels: Channels  # of the function's results, unless they carry labels
    frequency_range: Interval = _ANY_FREQUENCY
    timing: Timing | None = None

    def spectrum(
        self, f: Any, *, t: float | None = None, basis: str | None = None, units: str | None = None
    ) -> Complex[np.ndarray, "*f p p"]:
        """The matrices in `basis` and `units`. Beyond its ranges, their ends stand in."""
        frequency, size = as_frequencies(f).ravel().clip(*self.frequency_range), self.channels.size
        t = float(np.clip(t, *self.timing.span)) if self.timing and t is not None else None
        with prefixed(self.name):
            given = self.function(frequency, t)
        values, own = matrices_in(self.name, given, self.channels, frequency)
        if values.shape != (len(frequency), size, size):
            raise InputError(
                f"{self.name} gave the shape {values.shape} for {len(frequency)} frequencies. "
                f"Return a {size} × {size} matrix for each."
            )
        if (wanted := self.channels.asked(basis, units)) != own:
            with np.errstate(invalid="ignore"):
                values = sandwich(own.mixing(wanted), values.astype(complex))
        return values.astype(complex, copy=False).reshape(*np.shape(f), *values.shape[1:])

    def check_covers(self, band: Interval, times: Interval) -> None:
        """Refuse a spectrum that lacks some of these frequencies in Hz, or times in seconds."""
        low, high = self.frequency_range
        if band[0] < low * (1 - SINGLE_ROUNDING) or band[1] > high * (1 + SINGLE_ROUNDING):
            raise InputError(
                f"{self.name} has values from {low:g} to {high:g} Hz, but is needed from "
                f"{band[0]:g} to {band[1]:g} Hz. Give one that spans the band, or narrow that."
            )
        first, last = self.timing.span if self.timing else _ANY_TIME
        if times[0] < first or times[1] > last:
            raise InputError(
                f"{self.name} follows time from t = {first:.15g} to {last:.15g} s, but is needed "
                f"from {times[0]:.15g} to {times[1]:.15g} s. Give one on the data's clock, or a "
                "function of f alone."
            )


def as_spectrum(name: str, given: Any, stated: Channels) -> Checked:
    """Return the spectrum that the user gave as the argument `name`.

    `given` is a `Spectrum`, its method `spectrum`, a function of f and perhaps of t, or a
    `functools.partial` of these. It is asked for the `stated` channels if it can be, and is
    otherwise taken to be in them. It gets the time if it has an argument for one that is not bound.
    """
    function = given.spectrum if hasattr(given, "spectrum") else given
    owner, bound = owner_of(function), getattr(function, "keywords", {})
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # some functions that are written in C
        return Checked(name, lambda f, _: function(f), stated)
    open_ended = any(each.kind is each.VAR_KEYWORD for each in parameters.values())

    def takes(key: str, choices: tuple[str, ...]) -> bool:
        if getattr(owner, "units", "") is None:  # a fit of a series
            return False
        if key not in parameters:
            return open_ended and function is not given
        return parameters[key].default in (None, inspect.Parameter.empty, *choices)

    if owner is not None and takes("basis", BASES):
        stated = stated.orthogonal  # in which T keeps its precision
    view = {"basis": stated.basis, "units": stated.units}
    asked = {key: view[key] for key, own in (("basis", BASES), ("units", UNITS)) if takes(key, own)}
    free = [each for key, each in parameters.items() if key not in (*bound, *view)]
    time = next(filter(_is_time, free[1:]), None)
    needed = [each for each in free[1:] if each is not time and _is_needed(each)]
    if isinstance(given, type) or not free or needed:
        raise InputError(
            f"{name} cannot be called with f, or with f and t. Give such a function, a Fit or a "
            "NoiseModel; functools.partial can bind other arguments."
        )
    forwards = open_ended and time is None and "t" not in bound
    call = (
        partial(_forwarded, function, view) if forwards else partial(_called, function, asked, time)
    )
    timing = _timing_of(owner) if time or forwards else None
    return Checked(name, call, stated, getattr(owner, "frequency_range", _ANY_FREQUENCY), timing)


def owner_of(function: Any) -> Any:
    """Return the object whose method `spectrum` this is, perhaps inside a `partial`; or None."""
    method = function.func if isinstance(function, partial) else function
    return (
        getattr(method, "__self__", None) if getattr(method, "__name__", "") == "spectrum" else None
    )


def matrices_in(
    name: str, given: Any, stated: Channels, frequency: Float[np.ndarray, " nf"] | None = None
) -> tuple[Inexact[np.ndarray, "..."], Channels]:
    """Return spectral matrices as bare numbers, and the channels that they are then of.

    The unit of a quantity, and the unit and channels' names of a DataArray, overrule the `stated`
    channels. A DataArray's frequencies must be `frequency`. Masked entries become NaN.
    """
    bare = given.data if hasattr(given, "isel") else given
    try:
        values = np.asarray(getattr(bare, "magnitude", bare))
    except (TypeError, ValueError):
        values = np.array(None)
    if values.dtype.kind not in "fciu":
        raise InputError(
            f"{name} is, or gives, a {type(given).__name__} that is no array of numbers. Give "
            "spectral matrices, a function that returns them, a Fit or a NoiseModel."
        )
    values = values if values.dtype.kind in "fc" else values.astype(float)
    if np.ma.is_masked(given):
        values = np.where(given.mask, np.nan, values)
    with prefixed(name):
        factor, units = power_unit(unit_of(given))
    stated = replace(stated, units=units or stated.units)
    for axis in given.coords.values() if hasattr(given, "isel") else ():
        if axis.ndim == 1 and axis.dtype.kind in "OUT":
            letters = "".join(axis.values.astype(str)).upper()
            if sorted(letters) in map(sorted, stated.bases) and letters not in stated.bases:
                raise InputError(f"{name} has its channels in the order {letters}. Sort them.")
            stated = replace(stated, basis=letters) if letters in stated.bases else stated
        if frequency is None or axis.name not in ("f", "freq", "frequency"):
            continue
        if axis.shape == frequency.shape and not np.allclose(axis, frequency, SINGLE_ROUNDING, 0):
            raise InputError(
                f"{name} is on other frequencies than the data's cells. Evaluate it at those."
            )
    return values if factor == 1 else factor * values, stated


def _is_time(parameter: inspect.Parameter) -> bool:
    """An optional argument counts only by its name, as it may be anything else."""
    return parameter.name in ("t", "time") or _is_needed(parameter)


def _is_needed(parameter: inspect.Parameter) -> bool:
    variable = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    return parameter.default is parameter.empty and not variable


def _called(
    function: Callable[..., Any],
    keywords: dict[str, Any],
    time: inspect.Parameter | None,
    f: Float[np.ndarray, " nf"],
    t: float | None,
) -> Any:
    if time is None or (t is None and time.default is not time.empty):
        return function(f, **keywords)
    if time.kind is time.POSITIONAL_ONLY:
        return function(f, t, **keywords)
    return function(f, **keywords, **{time.name: t})


def _forwarded(
    function: Callable[..., Any], view: dict[str, Any], f: Float[np.ndarray, " nf"], t: float | None
) -> Any:
    """Call a function of `**keywords` with as many as what it wraps will take."""
    for keywords in ({"t": t, **view}, {"t": t}):
        with suppress(TypeError):
            return function(f, **keywords)
    return function(f)


def _timing_of(owner: Any) -> Timing | None:
    if not isinstance(owner, NoiseModel):
        return getattr(owner, "timing", Timing())
    span = (owner.orbits.times[0], owner.orbits.times[-1]) if owner.orbits else _ANY_TIME
    return Timing(span, ()) if owner.orbits or owner.galaxy else None
