"""A text table, as scripts and spreadsheets save it."""

import codecs
import math
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError, prefixed
from lisanoise_psd._files import listing
from lisanoise_psd.tdi.layouts import column_names, time_columns, unit_words
from lisanoise_psd.tdi.layouts.found_table import table_of
from lisanoise_psd.tdi.layouts.text_cells import Parser
from lisanoise_psd.tdi.record import TDI, to_record
from lisanoise_psd.tdi.samples import Columns

_MAX_BYTES = 2**34
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def load(path: Path, **options: Any) -> TDI | None:
    """The whole table is held in memory."""
    with path.open("rb") as file:
        encoding = text_encoding(file.read(4096))
    if encoding is None:
        return None
    # Numbers are ASCII, so a legacy code page can only affect titles and names.
    with prefixed(path), path.open(encoding=encoding, errors="replace") as file:
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(
                f"it is text of over {_MAX_BYTES // 2**30} GB. Save it as HDF5 or .npy."
            )
        if "group" in options:
            raise InputError("it is a text table, which has no groups. Leave out --group (group=).")
        parser = Parser(file)
        names, wanted = parser.names, options.get("channels")
        if parser.stray_header and not wanted:
            raise InputError(
                f"its header does not name all {parser.width} columns of its rows. Mend it, or "
                "give the columns' numbers with --channels."
            )
        if names is None or (
            not wanted and len(names) <= 4 and not any(map(column_names.is_known, names))
        ):
            choice = column_names.by_position(parser.width, wanted)
        else:
            choice = column_names.by_name(names, wanted)
        if (
            choice.time is None
            and not wanted
            and parser.width == len(choice.channels) + 1
            and 0 not in choice.used
            and names
            and names[0]
            and "dt" not in options
            and not parser.has_dates(0)
        ):
            raise InputError(
                f"it is not clear that {names[0]!r} is the time. If it is, give --channels "
                f"{','.join(str(index + 1) for index in (0, *choice.channels))}; if not, give --dt."
            )
        unused = [index for index in range(parser.width) if index not in choice.used]
        spare = [i for i in unused if parser.has_dates(i) or parser.rises_evenly(i)]
        spare, used = spare * (choice.time is None), choice.used
        lenient = spare if choice.time is None else _dated_time(parser, choice, options)
        columns = dict(zip(used + spare, parser.read(used + spare, lenient), strict=True))
        for flags in (columns[index] for index in choice.flags):
            if flags.all():  # with no zeros, the empty cells stand for them
                np.nan_to_num(flags, copy=False)
        table = table_of("text", names or [""] * parser.width, choice, columns.__getitem__)
        clock = choice.channels[0] if choice.time is None else choice.time  # if any is
        table.time_rounding = parser.rounding(clock, columns[clock])
        shown = {i: (names and names[i]) or f"column {i + 1}" for i in spare}
        spares = [_spare(parser, i, shown[i], columns[i]) for i in spare]
        if adopted := time_columns.adopt_clock(table, spares):
            used.append(next(i for i, own in zip(spare, spares, strict=True) if own is adopted))
            table.time_rounding = parser.rounding(used[-1], columns[used[-1]])
        ignored = [name for index, name in enumerate(names or ()) if name and index not in used]
        if ignored:
            table.notes.append(f"these columns are not used: {listing(ignored)}")
        table.digits = max(map(parser.digits, choice.channels))
        return to_record(table, options)


def _dated_time(parser: Parser, choice: column_names.Choice, options: dict[str, Any]) -> list[int]:
    """The time, if it holds dates and dt is given: spreadsheets cut dates too short to give dt."""
    assert choice.time is not None
    return [choice.time] if "dt" in options and parser.has_dates(choice.time) else []


def _spare(
    parser: Parser, index: int, name: str, values: Float[np.ndarray, " rows"]
) -> time_columns.Spare:
    dated, texts = parser.has_dates(index), parser.unread.get(index, [])
    if len(texts) == len(values) and (own := time_columns.spare_of(name, np.array(texts))):
        return own
    unit = 1.0 if dated else unit_words.time_unit(column_names.unit_of(name), math.nan)
    return time_columns.Spare(name, Columns([values]), unit, orders_rows=dated)


def text_encoding(head: bytes) -> str | None:
    """From the byte-order mark or, without one, from where the zero bytes are. None: not text."""
    for encoding, marks in _MARKS.items():
        if head.startswith(marks):
            return encoding
    if b"\0" not in head:
        return "utf-8-sig" if sum(byte < 9 for byte in head) < 2 else None
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.01 * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
