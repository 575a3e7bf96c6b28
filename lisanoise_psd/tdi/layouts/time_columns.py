"""Times under any name and of any type: dates, spans, and numbers that rise in even steps."""

import math
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from lisanoise_psd._errors import InputError, in_unit
from lisanoise_psd.tdi.layouts import unit_words
from lisanoise_psd.tdi.layouts.found_table import Table
from lisanoise_psd.tdi.layouts.reconciliation import spread
from lisanoise_psd.tdi.layouts.timeline import TOLERANCE, timeline
from lisanoise_psd.tdi.samples import Columns, Samples

HEAD = 1024  # rows, by which a column is judged
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_DATE = re.compile(r"\d[-/:.]\d+[-/:.]\d")


@dataclass(frozen=True)
class Spare:
    """A column that is no channel, and that is not called the time."""

    name: str
    values: Samples  # of one column
    unit: float = math.nan  # s, if the column says so
    orders_rows: bool = False  # as dates and an index do, whatever their values


def adopt_clock(table: Table, spares: Iterable[Spare]) -> Spare | None:
    """Place the rows of a table that has no times by the best of the `spares`, and return that.

    A column with a unit of time becomes the table's time. One without still shows which rows are
    missing.
    """
    if table.times is not None:
        return None
    doubts = []
    for spare in sorted(spares, key=lambda spare: math.isnan(spare.unit)):
        size, head = len(spare.values), np.ravel(spare.values[:HEAD])
        if size != len(table.samples) or not (spare.orders_rows or rises_evenly(head)):
            continue
        try:
            line = timeline(spare.values, spare.name)
        except InputError as error:
            if size > 1 and not np.all(spare.values[size - 1 : size] == head[0]):
                cause = str(error).partition(". ")[0]
                doubts.append(
                    f"{cause}, so the rows are taken to follow each other evenly. If some are "
                    "missing, give their times in a column called time"
                )
            continue
        if math.isnan(spare.unit):
            spread(table, line)
            if line.step != 1:
                table.notes.append(
                    f"{spare.name} rises by {line.step:.15g} a row, but has no known unit of time "
                    "from which to take dt"
                )
        else:
            table.times, table.time_name, table.time_unit = spare.values, spare.name, spare.unit
        return spare
    table.doubts += doubts[:1]
    return None


def spare_of(name: str, column: Any, unit: Any = "") -> Spare | None:
    """Return the `Spare` of an array in memory, or None if it holds neither numbers nor dates."""
    if (seconds := seconds_of(column)) is not None:
        if np.isnan(seconds).all():
            return Spare(name, Columns([_local_dates(np.asarray(column))]), orders_rows=True)
        return Spare(name, Columns([seconds]), 1.0, orders_rows=True)
    values = np.asarray(column)
    if values.ndim != 1 or values.dtype.kind not in "fiu":
        return None
    return Spare(name, Columns([values]), unit_words.time_unit(unit, math.nan))


def rises_evenly(head: Shaped[np.ndarray, " n"], *, exactly: bool = False) -> bool:
    """Whether most steps are equal: as `timeline` asks or, if `exactly`, but for rounding."""
    if len(head) < 3 or head.dtype.kind not in "fiu" or not np.isfinite(head).all():
        return False
    steps = np.diff(head.astype(float))
    step, rounding = np.median(steps), 4 * np.spacing(np.abs(head).max())
    even = np.abs(steps - step) <= rounding + TOLERANCE * step * (not exactly)
    return bool(step > rounding and steps.min() > 0 and even.mean() > 0.5)


def seconds_of(column: Any) -> Float[np.ndarray, " n"] | None:
    """Return dates as seconds since 1970 and spans as seconds; or None for any other column.

    Astropy's dates become GPS seconds. What is missing, masked or unreadable becomes NaN.
    """
    if hasattr(column, "jd1"):  # astropy's Time or TimeDelta
        return _unmasked(column.gps if hasattr(column, "gps") else column.sec)
    dtype, values = getattr(column, "dtype", None), column
    if hasattr(dtype, "freq"):  # pandas would give objects for periods, and for zoned dates
        values = getattr(column, "array", column).to_timestamp()
    elif getattr(dtype, "tz", None):
        values = np.asarray(column, "datetime64[ns]")
    try:
        values = np.asarray(values)
    except ValueError:
        return None
    if values.ndim != 1:
        return None
    if values.dtype.kind in "mM":
        spans = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
        return _unmasked(spans / np.timedelta64(1, "s"), column)
    if values.dtype.kind in "OUST" and any(map(is_date, values[:HEAD].tolist())):
        return _unmasked(np.array(list(map(date_in_seconds, values.tolist()))), column)
    return None


def is_date(item: Any) -> bool:
    """Whether this is a date, a period or a span, or text that looks like a date."""
    if isinstance(item, str | bytes):
        return bool(_DATE.search(_text(item)))
    kinds = date | timedelta | np.datetime64 | np.timedelta64
    return isinstance(item, kinds) or hasattr(item, "isoformat") or hasattr(item, "start_time")


def date_in_seconds(item: Any) -> float:
    """Return the seconds since 1970, in UTC unless a zone is given; or NaN.

    Text must follow ISO 8601, since other forms do not tell the day from the month.
    """
    item = getattr(item, "start_time", item)  # of a period
    with suppress(TypeError, ValueError):
        if isinstance(item, np.datetime64):
            item = item - np.datetime64(0, "s")
        if isinstance(item, timedelta | np.timedelta64):
            return float(in_unit("a span", item, "s"))
        text = item.isoformat() if hasattr(item, "isoformat") else _text(item)
        if _ISO.match(text):
            moment = datetime.fromisoformat(text)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return math.nan


def _local_dates(texts: Shaped[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Seconds from some origin, for text such as 01/02/2035 12:00:00; NaN if it cannot be read.

    With day and month swapped, midnight is a leap of a month, so the shorter reading is right.
    """
    import pandas as pd  # slow to load

    readings, cells = [], pd.Index(list(map(_text, texts.tolist())))
    for day_first in (True, False):
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):
            dates = pd.to_datetime(cells, dayfirst=day_first, utc=True)
            readings.append(np.asarray((dates - dates[0]).total_seconds()))
    return min(readings, key=np.ptp, default=np.full(len(texts), np.nan))


def _text(item: Any) -> str:
    return (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip()


def _unmasked(values: Any, column: Any = None) -> Float[np.ndarray, " n"]:
    mask = getattr(values if column is None else column, "mask", None)
    values = np.asarray(values, float)
    return np.where(mask, np.nan, values) if isinstance(mask, np.ndarray) else values
