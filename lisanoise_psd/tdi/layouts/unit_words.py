"""What the units that are written beside a time or a channel stand for."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from lisanoise_psd._errors import InputError
from lisanoise_psd.tdi.conventions import UNITS, Units

SECONDS = {
    name: seconds
    for names, seconds in (
        ("s sec secs second seconds tcb gps", 1.0),
        ("ns nanosecond nanoseconds", 1e-9),
        ("us µs μs microsecond microseconds", 1e-6),
        ("ms millisecond milliseconds", 1e-3),
        ("ks", 1e3),
        ("min mins minute minutes", 60.0),
        ("h hr hrs hour hours", 3600.0),
        ("d day days jd mjd", 86_400.0),
    )
    for name in names.split()
}
# The attributes in which a file or a container may give the unit of its times.
TIME_UNIT_KEYS = "time_unit", "time_units", "t_unit", "t_units"
_PREFIXES = {
    name: factor
    for names, factor in (
        ("f femto", 1e-15),
        ("p pico", 1e-12),
        ("n nano", 1e-9),
        ("u µ μ micro", 1e-6),
        ("m milli", 1e-3),
        ("k kilo", 1e3),
        ("M mega", 1e6),
        ("G giga", 1e9),
        ("T tera", 1e12),
    )
    for name in names.split()
}
_HERTZ = re.compile(
    rf"(?:(\d[\d.]*(?:e[-+]?\d+)?) )?({'|'.join(_PREFIXES)}|)(?i:hz|hertz)|1 ?/ ?s|s\^?-1"
)
_POWER = re.compile(r"(?:(\w+?) ?(?:\^|\*\*)? ?[2²]|1)? ?(?:/ ?(\w+)|(\w+)\^?-1)")
_ASTROPY_COLUMN = re.compile(r"\{name: *([^,}]+),[^}]*?\bunit: *([^,}]+)")
_NO_UNIT = "", "1", "-", "none", "dimensionless"
_FRACTIONAL = re.compile(r"(fractional|relative).*", re.I)
# Phase and displacement can have the size of Hz, but another spectrum.
_OTHER = re.compile(r"[pnuµμm]?(m|met(er|re)s?|rad|radians?|cycles?|cyc)( ?/ ?s)?|phase")


def seconds_in(unit: object) -> float | None:
    """The length of a unit of time, such as "days" or "seconds since 2035", if it is one.

    A year has several lengths, and "Ms" may be a typed "ms", so neither is one.
    """
    text = str(unit)
    first, *rest = text.replace(",", " ").split() or [""]
    if first == "Ms" or (rest and rest[0][0] in "/*^"):
        return None
    return SECONDS.get(first.lower())


def time_unit(label: Any, default: float) -> float:
    """The seconds in a time's unit: the `default` if there is no label, and NaN if it is unknown.

    The `label` is text, or a unit of astropy, which knows its own length.
    """
    if hasattr(label, "is_equivalent") and label.is_equivalent("s"):
        return float(label.to("s"))
    if label is None or str(label).strip().lower() in _NO_UNIT:
        return default
    return seconds_in(label) or math.nan


def hertz_in(unit: str) -> float | None:
    """The size of a unit of frequency, if it is one."""
    match = _HERTZ.fullmatch(unit.strip())
    return float(match[1] or 1) * _PREFIXES.get(match[2] or "", 1.0) if match else None


def power_unit(label: Any) -> tuple[float, Units | None]:
    """Return the size of a spectrum's unit in Hz²/Hz or else in 1/Hz, and the channels' units.

    The `label` is text, or a unit of astropy or Pint. An empty one says nothing.
    """
    text = str(label).strip()
    if text.lower() in _NO_UNIT:
        return 1.0, None
    sizes: tuple[Any, ...] = hertz_in(text), None
    if hasattr(label, "is_equivalent"):
        sizes = tuple(label.to(u) if label.is_equivalent(u) else None for u in ("Hz", "1/Hz"))
    elif match := _POWER.fullmatch(re.sub("[(){}]", "", text)):
        squared, per = hertz_in(match[1]) if match[1] else 1.0, hertz_in(match[2] or match[3])
        size = squared**2 / per if squared and per else None
        sizes = (size, None) if match[1] else (None, size)
    elif text in UNITS:
        return 1.0, "Hz" if text == "Hz" else "fractional"
    if not (sizes[0] or sizes[1]):
        raise InputError(f"it is in {text}. Give it in Hz²/Hz or, if it is fractional, in 1/Hz.")
    return (float(sizes[0]), "Hz") if sizes[0] else (float(sizes[1]), "fractional")


def astropy_units(lines: Iterable[str]) -> dict[str, str]:
    """Each column's unit, from the YAML header that astropy writes in ECSV and HDF5 tables."""
    found = _ASTROPY_COLUMN.findall(" ".join(lines))
    return {name.strip("'\" "): unit.strip("'\" ") for name, unit in found}


def is_unit(text: str) -> bool:
    """Whether this is one that a time or a channel may be in."""
    return bool(text.lower() in SECONDS or hertz_in(text) or _OTHER.fullmatch(text))


def declared_units(labels: Sequence[str]) -> Units | None:
    """What the channels' labels say. "dimensionless" says nothing: it is what libraries put in."""
    for label in (label for label in labels if _OTHER.fullmatch(label.strip())):
        raise InputError(
            f"the channels are in {label}. Convert them to Hz or to fractional frequency, "
            "or give --units (units=) if the label is wrong."
        )
    hertz, fractional = any(map(hertz_in, labels)), any(map(_FRACTIONAL.fullmatch, labels))
    if hertz and fractional:
        raise InputError(f"the channels are in {', '.join(labels)}. Convert them to one unit.")
    return "Hz" if hertz else "fractional" if fractional else None
