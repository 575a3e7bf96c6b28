"""Weigh what the user says, what a table says, and what its samples show."""

import math
from bisect import bisect_right
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd._amounts import CHUNK
from lisanoise_psd._errors import BlankError, InputError, check_number
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Cut
from lisanoise_psd.series.scan import check_gap_count
from lisanoise_psd.tdi.conventions import Units
from lisanoise_psd.tdi.layouts import channel_roles, sample_evidence, unit_words
from lisanoise_psd.tdi.layouts.found_table import Table
from lisanoise_psd.tdi.layouts.timeline import TOLERANCE, Joined, Piece, Timeline, timeline
from lisanoise_psd.tdi.samples import Samples, Scaled

_FEW_DIGITS = 7  # significant; rounding to these adds white noise above T's at low frequency
_SAME_DT = 1e-4  # relative, between the user's and the table's


def settled(table: Table, options: dict[str, Any]) -> Table:
    """The table on an even grid, with its dt, units and basis. The `options` are the user's."""
    table = replace(table, notes=[*table.notes], doubts=[*table.doubts])
    _cut_flagged(table)
    table = channel_roles.without_clock(table, options.get("basis"))
    if table.basis == "AET" and options.get("basis") == "AE":
        table = channel_roles.without_t(table)
    factors = [unit_words.hertz_in(label) or 1.0 for label in table.unit_labels]
    if set(factors) - {1.0}:
        table.samples = Scaled(table.samples, factors)
    put_on_grid(table, options.get("dt"))
    seen = np.zeros((0, len(table.names)))
    if not table.costly:
        seen = sample_evidence.probe(table.samples, intervals.covered(table.gaps), table.dt or 1.0)
    channel_roles.check_no_clock(table, seen)
    if table.basis == "AET" and len(seen) and not seen[:, 2].any() and "basis" not in options:
        table, seen = channel_roles.without_t(table), seen[:, :2]
        table.doubts.append("its T holds only zeros, so A and E are read without it")
    if table.dt is None:
        raise InputError("the sampling is unknown, as there is no time column. Give --dt (dt=).")
    table.units = _units(table, options.get("units"), seen)
    table.basis = channel_roles.stored_basis(table, options, seen)
    if table.digits <= _FEW_DIGITS and len(table.names) == 3:
        table.notes.append(
            f"its samples have only {table.digits} digits, whose rounding can exceed T below 1 mHz"
        )
    return table


def put_on_grid(table: Table, given: float | None) -> None:
    """Set the table's `dt` and `t0`, and make gaps of its flags and of the jumps in its times.

    `given` is the user's dt. Times whose unit is NaN, that is, unknown, take their scale from dt.
    """
    own = table.dt
    _cut_flagged(table)
    if table.times is not None and not _is_empty(table.gaps, len(table.samples)):
        read = partial(timeline, table.times, table.time_name, table.time_rounding)
        if math.isnan(unit := table.time_unit):
            if (own or given) is None:
                raise InputError(
                    f"the unit of {table.time_name} is unknown. Use s, ms, min, h or days."
                )
            unit = check_number("dt", given or own, 0, exclusive=True) / read().step
        line = read(unit)
        step, table.t0 = line.step, line.t0
        if own is None or given:
            own = step
        elif abs(check_number("dt", own, 0, exclusive=True) / step - 1) > TOLERANCE:
            raise InputError(
                f"{table.time_name} steps by {step:g} s, but dt is {own:g} s. "
                "Say which is right with --dt."
            )
        spread(table, line)
    if given is None:
        table.dt = None if own is None else check_number("dt", own, 0, exclusive=True)
        return
    table.dt = given
    if isinstance(own, int | float) and abs(own / given - 1) > _SAME_DT:
        conflict = f"its own sampling interval is {own:g} s, but dt is given as {given:g} s"
        if table.dt_firm:
            raise InputError(f"{conflict}. Leave out dt, or correct the data's times.")
        table.doubts.append(f"{conflict}, which is used")


def spread(table: Table, line: Timeline) -> None:
    """Move the table's rows to their places on the `line`, with a gap at each jump."""
    _cut_flagged(table)
    table.doubts += line.doubts
    if len(line.runs) > 1:
        pieces = line.pieces(table.samples)
        table.samples = joined = Joined(pieces)
        table.gaps = [*(_moved(gap, pieces) for gap in table.gaps), *joined.gaps()]


def _cut_flagged(table: Table) -> None:
    table.gaps, table.flags = [*table.gaps, *_flagged(table.flags, table.filled_flag)], []


def _units(table: Table, given: Units | None, seen: Float[np.ndarray, "n p"]) -> Units:
    """The user's word stands. A label's or a layout's yields to the samples' size."""
    by_size, spread = sample_evidence.units_by_size(seen)
    looks = f"the samples vary by {spread:.0e}"
    try:
        stated = unit_words.declared_units(table.unit_labels) or table.units
    except InputError:
        if not given:
            raise
        stated = None
        table.doubts.append(f"it is labelled {table.unit_labels[0]}, but is taken to be {given}")
    if given:
        if (other := by_size or stated or given) != given:
            why = looks if by_size else "it says so"
            table.doubts.append(
                f"its units are taken to be {given}, but seem to be {other}, as {why}. "
                f"If they are, give --units {other} (units=)"
            )
        return given
    if stated and by_size and stated != by_size:
        table.doubts.append(
            f"its units should be {stated}, but are taken to be {by_size}, as {looks}"
        )
    elif by_size and by_size != (stated or table.usual_units):
        table.notes.append(f"the units are taken to be {by_size}, as {looks}")
    if units := by_size or stated or table.usual_units:
        return units
    if not spread:
        raise BlankError(
            "it has no usable samples where they were looked for. Check that it is not all zeros "
            "or NaN, or give --units."
        )
    raise InputError(
        f"the units are unknown, as samples that vary by {spread:.0e} are unlike LISA's. "
        "Give --units (units=) as Hz or fractional."
    )


def _is_empty(gaps: list[Cut], size: int) -> bool:
    return bool(size) and not len(intervals.complement(intervals.covered(gaps), 0, size))


def _flagged(columns: list[Samples], filled_flag: Any) -> list[Cut]:
    found: dict[str, list[list[int]]] = {"flagged": [], intervals.FILLED: []}
    for flags in columns:
        for start in range(0, len(flags), CHUNK):
            values = flags[start : start + CHUNK]
            made_up = values == (filled_flag if isinstance(filled_flag, int) else np.nan)
            for why, marked in (("flagged", (values != 0) & ~made_up), (intervals.FILLED, made_up)):
                found[why] += (start + intervals.runs(marked.any(1))).tolist()
                check_gap_count("it", len(found[why]))
    return [
        cut
        for why, runs in found.items()
        for cut in intervals.labelled(intervals.merged(runs), why)
    ]


def _moved(gap: Cut, pieces: list[Piece]) -> Cut:
    """A gap among the stored rows, on the grid."""
    rows = gap.start, gap.stop - 1
    found = (pieces[bisect_right(pieces, row, key=lambda piece: piece.first) - 1] for row in rows)
    first, last = (row - piece.first + piece.place for row, piece in zip(rows, found, strict=True))
    return Cut(first, last + 1, gap.reason)
