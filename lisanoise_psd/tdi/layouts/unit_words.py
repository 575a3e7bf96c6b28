"""What the units that are written beside a time or a channel stand for."""

import re
from collections.abc import Sequence

from lisanoise_psd._errors import InputError
from lisanoise_psd.tdi.conventions import Units

SECONDS = {
    name: seconds
    for names, seconds in (
        ("s sec secs second seconds tcb gps", 1.0),
        ("ns nanosecond nanoseconds", 1e-9),
        ("us µs μs microsecond microseconds", 1e-6),
        ("ms millisecond milliseconds", 1e-3),
        ("min mins minute minutes", 60.0),
        ("h hr hrs hour hours", 3600.0),
        ("d day days", 86_400.0),
    )
    for name in names.split()
}
_PREFIXES = {"p": 1e-12, "n": 1e-9, "m": 1e-3, "k": 1e3, "M": 1e6} | dict.fromkeys("uµμ", 1e-6)
_HERTZ = re.compile(rf"([{''.join(_PREFIXES)}]?)(?i:hz|hertz)|1 ?/ ?s|s\^?-1")
_FRACTIONAL = re.compile(r"(fractional|relative).*", re.I)
# Phase and displacement can have the size of Hz, but another spectrum.
_OTHER = re.compile(r"[pnuµμm]?(m|met(er|re)s?|rad|radians?|cycles?|cyc)( ?/ ?s)?|phase")


def seconds_in(unit: object) -> float | None:
    """The length of a unit of time, such as "days" or "seconds since 2035", if it is one."""
    words = str(unit).lower().replace(",", " ").split()
    return SECONDS.get(words[0]) if words else None


def hertz_in(unit: str) -> float | None:
    """The size of a unit of frequency, if it is one."""
    match = _HERTZ.fullmatch(unit.strip())
    return _PREFIXES.get(match[1] or "", 1.0) if match else None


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
