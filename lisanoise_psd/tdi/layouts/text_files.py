"""A text table, as scripts and spreadsheets save it."""

import codecs
from pathlib import Path
from typing import Any

import numpy as np

from lisanoise_psd._errors import InputError, prefixed
from lisanoise_psd._files import listing
from lisanoise_psd.tdi.layouts import column_names
from lisanoise_psd.tdi.layouts.found_table import table_of
from lisanoise_psd.tdi.layouts.text_cells import Parser
from lisanoise_psd.tdi.record import TDI, to_record

_MAX_BYTES = 2**34
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def load(path: Path, **options: Any) -> TDI | None:
    """The whole table is held in memory."""
    with path.open("rb") as file:
        encoding = _encoding(file.read(4096))
    if encoding is None:
        return None
    # Numbers are ASCII, so a legacy code page can only affect titles and names.
    with prefixed(path), path.open(encoding=encoding, errors="replace") as file:
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(
                f"it is text of over {_MAX_BYTES // 2**30} GB. Save it as HDF5 or .npy."
            )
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
        ):
            raise InputError(
                f"it is not clear that {names[0]!r} is the time. If it is, give --channels "
                f"{','.join(str(index + 1) for index in (0, *choice.channels))}; if not, give --dt."
            )
        used = choice.used
        columns = dict(zip(used, parser.read(used), strict=True))
        for flags in (columns[index] for index in choice.flags):
            if flags.all():  # with no zeros, the empty cells stand for them
                np.nan_to_num(flags, copy=False)
        table = table_of("text", names or [""] * parser.width, choice, columns.__getitem__)
        clock = choice.channels[0] if choice.time is None else choice.time  # if any is
        table.time_rounding = parser.rounding(clock, columns[clock])
        ignored = [name for index, name in enumerate(names or ()) if name and index not in used]
        if ignored:
            table.notes.append(f"these columns are not used: {listing(ignored)}")
        table.digits = max(map(parser.digits, choice.channels))
        return to_record(table, options)


def _encoding(head: bytes) -> str | None:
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
