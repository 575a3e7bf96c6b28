"""Which of a file's named columns are the channels, and which is the time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from lisanoise_psd._errors import InputError
from lisanoise_psd._files import listing
from lisanoise_psd.tdi.conventions import BASES, Basis

_GENERATIONS = {"2": 2.0, "": None, "1": 1.5, "15": 1.5, "20": 2.0}  # by the suffix of the names
_TIME = re.compile(r"(t|times?|timestamps?|tcb|gps|gpstime|seconds?)(s|secs?|seconds?|tcb|gps)?")
_TIME_UNITS = {
    name: seconds
    for names, seconds in (
        ("s sec secs second seconds tcb gps", 1.0),
        ("ms millisecond milliseconds", 1e-3),
        ("min mins minute minutes", 60.0),
        ("h hr hrs hour hours", 3600.0),
        ("d day days", 86_400.0),
    )
    for name in names.split()
}
_SCALED = re.compile(r"[(\[]\s*[pnuµμmkM]Hz\s*[)\]]")
_FLAGS = re.compile(r".*flags?|gaps?")
_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]")


@dataclass(frozen=True)
class Choice:
    """Indices of columns, and what their names say."""

    channels: tuple[int, ...]
    time: int | None = None
    basis: Basis | None = None
    generation: float | None = None
    time_unit: float = 1.0  # s
    flags: int | None = None


def plain(name: str) -> str:
    """A name without its case, spaces, punctuation and unit."""
    letters = re.sub(r"[\W_]", "", _BRACKETS.sub("", name).lower())
    return re.sub(r"^tdi|hz$", "", letters)


def is_known(name: str) -> bool:
    """Whether this is a name of the time or of a channel."""
    return bool(_TIME.fullmatch(plain(name)) or re.fullmatch(r"[xyzaet](2|1|15|20)?", plain(name)))


def by_position(n_columns: int, wanted: Sequence[str] | None) -> Choice:
    """Columns with no names are three channels, or the time and then three."""
    if wanted:
        return by_name([""] * n_columns, wanted)
    if n_columns not in (3, 4):
        raise InputError(
            f"it has {n_columns} columns with no names. Say which to use by their numbers, such "
            "as --channels 1,2,3,4 for the time and then three channels."
        )
    return Choice(tuple(range(n_columns - 3, n_columns)), 0 if n_columns == 4 else None)


def by_name(names: Sequence[str], wanted: Sequence[str] | None, kind: str = "column") -> Choice:
    """The `wanted` columns or, by default, X, Y and Z, or else A, E and T."""
    keys = [plain(name) for name in names]
    if wanted:
        found = [_find(names, name, kind) for name in wanted]
        times, channels = found[:-3], tuple(found[-3:])
    else:
        times, channels = [], _standard(names, keys, kind)
    rest = [index for index in range(len(names)) if index not in channels]
    times = times or [index for index in rest if _TIME.fullmatch(keys[index])]
    if wanted and not times and not any(keys) and len(names) == 4 and rest == [0]:
        times = rest
    for order in ("xyz", "aet"):  # their names say which is which, in whatever order they are given
        if sorted(keys[index][:1] for index in channels) == sorted(order) and all(
            map(is_known, (names[i] for i in channels))
        ):
            channels = tuple(sorted(channels, key=lambda index: order.index(keys[index][0])))
    basis, generation = _meaning([keys[index] for index in channels])
    for name in (names[index] for index in channels if _SCALED.search(names[index])):
        raise InputError(f"{name!r} is not in Hz. Convert it to Hz or to fractional frequency.")
    return Choice(
        channels,
        times[0] if times else None,
        basis,
        generation,
        _time_unit(names[times[0]]) if times else 1.0,
        next((index for index in rest if is_flags(names[index])), None),
    )


def is_flags(name: str) -> bool:
    """Whether this names a column in which anything but zero marks a gap."""
    return bool(_FLAGS.fullmatch(plain(name)))


def _time_unit(name: str) -> float:
    brackets = _BRACKETS.search(name)
    unit = (brackets[1].lower().replace(",", " ").split() or ["s"])[0] if brackets else "s"
    if unit not in _TIME_UNITS:
        raise InputError(f"the unit of {name!r} is unknown. Use s, ms, min, h or days.")
    return _TIME_UNITS[unit]


def _find(names: Sequence[str], name: str, kind: str) -> int:
    if name in names:
        return names.index(name)
    alike = [index for index, other in enumerate(names) if plain(other) == plain(name)]
    if len(alike) == 1:
        return alike[0]
    if name.isdecimal() and 1 <= int(name) <= len(names):
        return int(name) - 1
    found = listing(names) if any(names) else f"{len(names)} with no names"
    raise InputError(f"there is no {kind} {name} (found {found}). Correct --channels.")


def _standard(names: Sequence[str], keys: list[str], kind: str) -> tuple[int, ...]:
    sets = [[c.lower() + suffix for c in basis] for basis in BASES for suffix in _GENERATIONS]
    best = max(sets, key=lambda trio: sum(key in keys for key in trio))
    missing = [key for key in best if key not in keys]
    if missing:
        cause = f"there is no {kind} {missing[0].upper()}" if len(missing) < 3 else "no channels"
        raise InputError(
            f"{cause} (found {listing(names)}). Name the three channels with --channels"
            + (", or their group with --group." if kind == "dataset" else ".")
        )

    def index_of(key: str) -> int:
        found = [index for index, other in enumerate(keys) if other == key]
        if len(found) > 1 + (key == "t"):
            raise InputError(f"{len(found)} {kind}s are called {key.upper()}. Use --channels.")
        # Of the two called t, the channel is the capital one or else the later.
        return max(found, key=lambda index: (names[index].strip()[0].isupper(), index))

    return tuple(map(index_of, best))


def _meaning(keys: list[str]) -> tuple[Basis | None, float | None]:
    for basis in ("XYZ", "AET"):
        for suffix, generation in _GENERATIONS.items():
            if keys == [letter.lower() + suffix for letter in basis]:
                return ("XYZ" if basis == "XYZ" else "AET"), generation
    return None, None
