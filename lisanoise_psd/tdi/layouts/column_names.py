"""Which of a file's named columns are the channels, and which is the time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from lisanoise_psd._errors import InputError
from lisanoise_psd._files import listing
from lisanoise_psd.tdi.conventions import BASES, Basis
from lisanoise_psd.tdi.layouts import unit_words

_GENERATIONS = {"2": 2.0, "": None, "1": 1.5, "15": 1.5, "20": 2.0}  # by the suffix of the names
_TIME = re.compile(
    r"(t|times?|timestamps?|tcb|gps|gpstime|seconds?)"
    r"([mun]?s|secs?|seconds?|tcb|gps|minutes?|hours?|days?)?"
)
_WHOLE = "Give X, Y and Z; or A, E and T; or A and E."
_FLAGS = re.compile(r".*flags?|gaps?")
_DETECTOR = re.compile(r"^[A-Z][A-Z0-9]+:(?=\S)")  # as in LISA:TDI-X
_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]")


@dataclass(frozen=True)
class Choice:
    """Indices of columns, and what their names say."""

    channels: tuple[int, ...]
    time: int | None = None
    basis: Basis | None = None
    generation: float | None = None
    time_unit: float = 1.0  # s
    flags: tuple[int, ...] = ()

    @property
    def used(self) -> list[int]:
        """The channels, then the time and the flags."""
        return [*self.channels, *([] if self.time is None else [self.time]), *self.flags]


def plain(name: str) -> str:
    """A name without its case, spaces, punctuation, detector and unit."""
    letters = re.sub(r"[\W_]", "", _BRACKETS.sub("", _DETECTOR.sub("", name)).lower())
    return re.sub(r"^tdi|hz$", "", letters)


def unit_of(name: str) -> str:
    """What a name has in brackets."""
    brackets = _BRACKETS.search(name)
    return brackets[1].strip() if brackets else ""


def is_time(name: str) -> bool:
    """Whether this may name the time."""
    return bool(_TIME.fullmatch(plain(name)))


def count_channels(names: Sequence[str]) -> int:
    """3 if X, Y and Z are among the names, or A, E and T; 2 if only A and E are; or else 0."""
    keys = _channel_keys(names)
    best = _best_set(keys)
    return len(best) if set(best) <= set(keys) else 0


def meaning(names: Sequence[str]) -> tuple[Basis | None, float | None]:
    """The basis and generation of channels with these names, in this order."""
    keys = [plain(name) for name in names]
    for basis, suffix in product(BASES, _GENERATIONS):
        if keys == _keys_of(basis, suffix):
            return basis, _GENERATIONS[suffix]
    return None, None


def check_pair(names: Sequence[str]) -> None:
    """Refuse two channels whose names say that they are not A and E."""
    if any(_is_channel(name) and plain(name)[0] not in "ae" for name in names):
        raise InputError(f"its two channels are {' and '.join(names)}, not A and E. {_WHOLE}")


def is_known(name: str) -> bool:
    """Whether this is a name of the time or of a channel."""
    return is_time(name) or _is_channel(name)


def by_position(n_columns: int, wanted: Sequence[str] | None) -> Choice:
    """Columns with no names are two or three channels, or the time and then three.

    Only their samples can show that the first of three is the time.
    """
    if wanted:
        return by_name([""] * n_columns, wanted)
    if n_columns not in (2, 3, 4):
        raise InputError(
            f"it has {n_columns} columns with no names. Say which to use by their numbers, such "
            "as --channels 1,2,3,4 for the time and then three channels."
        )
    return Choice((1, 2, 3), 0) if n_columns == 4 else Choice(tuple(range(n_columns)))


def by_name(names: Sequence[str], wanted: Sequence[str] | None, kind: str = "column") -> Choice:
    """The `wanted` columns or, by default, X, Y and Z, or else A, E and any T."""
    keys = [plain(name) for name in names]
    if wanted:
        found = [_find(names, name, kind) for name in wanted]
        if len(set(found)) < len(found):
            raise InputError(f"--channels names one {kind} twice. Name each once.")
        timed = len(found) == 4 or (len(found) == 3 and _leads_a_pair([names[i] for i in found]))
        times, channels = found[:timed], tuple(found[timed:])
    else:
        times, channels = [], _standard(names, kind)
    rest = [index for index in range(len(names)) if index not in channels]
    times = times or [i for i in rest if is_time(names[i]) and not _is_channel_t(names, i)]
    times.sort(key=lambda index: names[index] == "T")
    if wanted and not times and not any(keys) and rest == [0]:
        times = rest
    channels = in_order(names, channels)
    basis, generation = meaning([names[index] for index in channels])
    for name in (names[index] for index in channels):
        # Typed text does not tell mHz from MHz reliably.
        if unit_words.hertz_in(unit_of(name)) not in (None, 1):
            raise InputError(f"{name!r} is not in Hz. Convert it to Hz or to fractional frequency.")
    return Choice(
        channels,
        times[0] if times else None,
        basis,
        generation,
        time_unit(names[times[0]]) if times else 1.0,
        tuple(index for index in rest if is_flags(names[index])),
    )


def in_order(names: Sequence[str], channels: Sequence[int]) -> tuple[int, ...]:
    """The names of the `channels` say which is which, in whatever order they are given."""
    letters = {index: plain(names[index])[:1].upper() for index in channels}
    for basis in BASES if all(is_known(names[index]) for index in channels) else ():
        if sorted(letters.values()) == sorted(basis):
            return tuple(sorted(channels, key=lambda index: basis.index(letters[index])))
    return tuple(channels)


def is_flags(name: str) -> bool:
    """Whether this names a column in which anything but zero marks a gap in the channels."""
    # Mojito's eta_flags are those of the single links, before TDI widens each gap.
    return bool(_FLAGS.fullmatch(plain(name))) and plain(name) != "etaflags"


def time_unit(name: str) -> float:
    """The seconds in one unit of a time called, for instance, "t [ms]" or "time_days"."""
    suffix = _TIME.fullmatch(plain(name))
    seconds = unit_words.seconds_in(unit_of(name) or (suffix and suffix[2]) or "s")
    if seconds is None:
        raise InputError(f"the unit of {name!r} is unknown. Use s, ms, min, h or days.")
    return seconds


def _is_channel(name: str) -> bool:
    return bool(re.fullmatch(r"[xyzaet](2|1|15|20)?", plain(name)))


def _leads_a_pair(three: Sequence[str]) -> bool:
    """Whether the first of three names is the time's, and cannot be that of channel T."""
    return is_time(three[0]) and sorted(_channel_keys(three)) != ["a", "e", "t"]


def _is_capital(name: str) -> bool:
    """Of a name such as "TDI-T [Hz]", whose plain form is one letter."""
    return re.sub(r"(?i)hz$", "", re.sub(r"[\W_]", "", _BRACKETS.sub("", name)))[-1:].isupper()


def _is_channel_t(names: Sequence[str], index: int) -> bool:
    """Whether this is the T of an A, E and T that lie unused beside X, Y and Z."""
    keys = [plain(name) for name in names]
    if keys[index] != "t" or not {"a", "e"} <= set(keys[:index]):
        return False
    return _is_capital(names[index]) == _is_capital(names[keys.index("a")])


def _channel_keys(names: Sequence[str]) -> list[str]:
    """The plain names, but for a small t beside a capital A, which can only be the time."""
    capital = any(plain(name) == "a" and _is_capital(name) for name in names)
    return [
        "" if capital and plain(name) == "t" and not _is_capital(name) else plain(name)
        for name in names
    ]


def _keys_of(basis: str, suffix: str) -> list[str]:
    return [letter.lower() + suffix for letter in basis]


def _best_set(keys: Sequence[str]) -> list[str]:
    """The first set of channels that is whole, or else the one of which most are there."""
    sets = [_keys_of(basis, suffix) for basis, suffix in product(BASES, _GENERATIONS)]
    whole = (each for each in sets if set(each) <= set(keys))
    return next(whole, max(sets, key=lambda each: sum(key in keys for key in each)))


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


def _standard(names: Sequence[str], kind: str) -> tuple[int, ...]:
    keys = _channel_keys(names)
    best = _best_set(keys)
    missing = [key for key in best if key not in keys]
    if missing:
        cause = f"there is no {kind} {missing[0].upper()}" if len(missing) < 3 else "no channels"
        raise InputError(
            f"{cause} (found {listing(names)}). {_WHOLE[:-1]}, and name them with "
            "--channels if they are called otherwise"
            + (", or their group with --group." if kind == "dataset" else ".")
        )

    def index_of(key: str) -> int:
        found = [index for index, other in enumerate(keys) if other == key]
        if len(found) > 1 + (key == "t"):
            raise InputError(f"{len(found)} {kind}s are called {key.upper()}. Use --channels.")
        # Of the two called t, the channel is the capital one or else the later.
        return max(found, key=lambda index: (_is_capital(names[index]), index))

    return tuple(map(index_of, best))
