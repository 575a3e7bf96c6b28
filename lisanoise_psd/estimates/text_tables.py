"""A text table of frequency and spectra: our CSV, GLASS's files, or a user's own."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd._files import check_readable, listing
from lisanoise_psd.estimates.found import CrossTerms, Found, checked
from lisanoise_psd.tdi.layouts.text_cells import Parser
from lisanoise_psd.tdi.layouts.text_files import text_encoding
from lisanoise_psd.tdi.layouts.unit_words import hertz_in, power_unit

# GLASS's files have no header.
_BY_WIDTH = {3: ("A", "E"), 7: ("XX", "YY", "ZZ", "XY", "XZ", "YZ")}
_UNIT = re.compile(r"\s*(?:\[(.*)\]|\((.*(?:hz|hertz|fractional).*)\))\s*$", re.I)
_FREQUENCY = re.compile(r"(?:f|freqs?|frequency|frequencies)(?:[ _]([a-z]*hz))?", re.I)
_ROOT = re.compile(r"asd|sqrt|√|amplitude", re.I)
_ENTRY = re.compile(
    r"(?P<before>re|im)?(?:al|ag)?(?:sn?|c|[pc]sd|noise)*"
    r"(?P<pair>(?:[xyzaet](?:2|15?)?){1,2}|[012]{2})(?:[pc]sd)?(?P<after>re|im)?(?:al|ag)?"
)
_PER_ROOT = re.compile(r"(\w*) ?/ ?(?:sqrt ?\(? ?|√ ?|rt)(\w*Hz)\)?", re.I)


class _Column(NamedTuple):
    row: str
    column: str
    imaginary: bool
    asd: bool
    unit: str


def read_text(path: Path, channels: Sequence[str] | None) -> Found:
    """`channels` names the columns after the first, in place of any header."""
    with path.open("rb") as file:
        encoding = text_encoding(file.read(4096))
    if encoding is None:
        raise InputError("it is not HDF5, .npz or text. Give a noise estimate in one of those.")
    with path.open(encoding=encoding, errors="replace") as file:
        parser = Parser(file, lambda cells: any(map(_meaning, cells)))
        names, notes = _names(parser, channels)
        at = next((i for i, name in enumerate(names) if _hertz(name)), None)
        columns = {i: column for i, name in enumerate(names) if (column := _meaning(name))}
        if at is None or not columns:
            raise InputError(
                f"its columns {listing(names)} are not a frequency and some spectra. Name them "
                "like frequency, S_AA and S_EE, or give channels."
            )
        flags = [i for i, name in enumerate(names) if name == "in_band"]
        frequency, *numbers = parser.read([at, *columns, *flags])
    frequency = frequency * _hertz(names[at])
    kept = ~np.isnan(frequency) & (numbers.pop() != 0 if flags else True)
    if empty := [names[i] for i, own in zip(columns, numbers, strict=True) if np.isnan(own).all()]:
        raise InputError(f"its column {listing(empty)} is empty. Fill it in, or remove it.")
    if np.isnan(frequency[~np.isnan(numbers).all(0)]).any():
        raise InputError("a row has no frequency. Mend that row, or remove it.")
    spare = [n for i, n in enumerate(names) if n and i not in (at, *columns, *flags)]
    if spare := [name for name in spare if not name.endswith(("_lower", "_upper"))]:
        notes += (f"these columns are not used: {listing(spare)}",)
    found = _assembled(list(columns.values()), frequency[kept], np.array(numbers)[:, kept], notes)
    return replace(found, rounding=10.0 ** (1 - max(map(parser.digits, columns))))


def two_columns(path: Path, names: tuple[str, str]) -> Float[np.ndarray, "n 2"]:
    """Return those whose headers match the patterns in `names`, or else the first two."""
    check_readable(path)
    with path.open("rb") as file:
        encoding = text_encoding(file.read(4096))
    if encoding is None:
        raise InputError("it is not a text table. Give one with two columns of numbers.")
    patterns = [re.compile(words, re.I) for words in names]
    with path.open(encoding=encoding, errors="replace") as file:
        parser = Parser(file, lambda cells: any(map(patterns[0].search, cells)))
        found = [
            [i for i, name in enumerate(parser.names or ()) if p.search(name)] for p in patterns
        ]
        rows = parser.read([own[0] for own in found] if all(found) else [0, 1]).T
    return rows[~np.isnan(rows).all(1)]


def holds_table(path: Path) -> bool:
    """Say whether it reads as a table of spectra, as samples never do."""
    try:
        checked(read_text(path, None))
    except (InputError, OSError):
        return False
    return True


def _names(parser: Parser, channels: Sequence[str] | None) -> tuple[list[str], tuple[str, ...]]:
    if channels is not None:
        if len(channels) != parser.width - 1:
            raise InputError(
                f"it has {parser.width - 1} columns after the frequency, and channels names "
                f'{len(channels)}. Give a name for each, or "" to leave one out.'
            )
        first = parser.names[0] if parser.names and _hertz(parser.names[0]) else "f"
        return [first, *channels], ()
    if parser.names:
        return parser.names, ()
    if parser.width not in _BY_WIDTH or parser.stray_header:
        raise InputError(
            f"no header names its {parser.width} columns. Add one, such as frequency, S_AA and "
            'S_EE, or give channels, such as ["A", "E", "T"].'
        )
    names = _BY_WIDTH[parser.width]
    return ["f", *names], (
        f"it has no header, so its columns are taken as GLASS's: f, {', '.join(names)}. A file "
        "that GLASS reads or writes holds half of the one-sided PSD, and needs scale=2",
    )


def _split(name: str) -> tuple[str, str]:
    """Return a name without its unit, and that unit."""
    unit = _UNIT.search(name)
    return (name[: unit.start()], unit[1] or unit[2] or "") if unit else (name, "")


def _hertz(name: str) -> float:
    """Return the size of a frequency column's unit; 0 for any other column."""
    bare, unit = _split(name)
    if not (match := _FREQUENCY.fullmatch(bare.strip())):
        return 0.0
    if not (size := hertz_in(unit := unit or match[1] or "Hz")):
        raise InputError(f"its frequencies are in {unit}. Give them in Hz.")
    return size


def _meaning(name: str) -> _Column | None:
    bare, unit = _split(name)
    letters = re.sub(r"[\W_]", "", _ROOT.sub("", re.sub(r"\(f\)", "", bare))).lower()
    if not (match := _ENTRY.fullmatch(letters)):
        return None
    pair = match["pair"].upper()
    pair = "".join("XYZ"[int(i)] for i in pair) if pair.isdigit() else re.sub(r"\d", "", pair)
    if match["pair"].isdigit() and not letters.startswith(("c", "s")):
        return None
    imaginary = "im" in (match["before"], match["after"])
    is_root = bool(_ROOT.search(name) or _PER_ROOT.fullmatch(unit))
    return _Column(pair[0], pair[-1], imaginary, is_root, unit)


def _scale(column: _Column) -> tuple[float, str | None]:
    """Return the size of a column's unit, and the channels' units if it gives them."""
    if not (root := _PER_ROOT.fullmatch(column.unit)):
        return power_unit(column.unit)
    size, units = power_unit(f"{root[1]}^2/{root[2]}" if root[1] not in "1" else f"1/{root[2]}")
    return size**0.5, units


def _assembled(
    columns: list[_Column], frequency: np.ndarray, numbers: np.ndarray, notes: tuple[str, ...]
) -> Found:
    own = {column.row for column in columns if column.row == column.column}
    basis = "XYZ" if own & set("XYZ") else "AET"
    channels = "".join(name for name in basis if name in own)
    if own - set(channels):
        notes += ("it has both bases, of which XYZ is used",)
    used = [(c, n) for c, n in zip(columns, numbers, strict=True) if {*c[:2]} <= set(channels)]
    entries = [(*sorted(column[:2]), column.imaginary) for column, _ in used]
    if not used or len(set(entries)) < len(entries):
        raise InputError(
            "it has two columns for one entry, or none for a channel's own power. Give channels, "
            'with "" for each column to leave out.'
        )
    values = np.zeros((1, len(frequency), len(channels), len(channels)), complex)
    kinds = set()
    for column, number in used:
        (size, units), (i, j) = _scale(column), map(channels.index, column[:2])
        kinds.add((units, column.asd))
        entry = size * number * (1j if column.imaginary else 1)
        values[0, :, i, j] += entry
        values[0, :, j, i] += np.conj(entry) * (i != j)
    if len(kinds) > 1:
        raise InputError("its spectra are not all in one unit. Convert them, or give channels.")
    pairs = [sorted(pair) for pair in combinations(channels, 2)]
    real, imaginary = ([(*pair, part) in entries for pair in pairs] for part in (False, True))
    if any(real + imaginary) and not (all(real) and len(set(imaginary)) == 1):
        raise InputError("it has some cross-terms, but not all. Give all of them, or none.")
    cross_terms: CrossTerms = "complex" if any(imaginary) else "real" if any(real) else "none"
    ((units, asd),) = kinds
    return Found(
        layout="text",
        frequency=frequency,
        values=values,
        channels=channels,
        cross_terms=cross_terms,
        units=units,
        asd=asd or None,
        notes=notes,
    )
