"""Which of a table's columns are really channels, and in which basis."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.series import intervals
from lisanoise_psd.tdi.conventions import Basis
from lisanoise_psd.tdi.layouts import column_names, sample_evidence, unit_words
from lisanoise_psd.tdi.layouts.found_table import Table
from lisanoise_psd.tdi.samples import Picked

_CLOCK_PROBE = 10.0  # s: the dt at which a probe is a few thousand samples


def without_clock(table: Table, given: Basis | None) -> Table:
    """If one of three channels holds times, and no other column does, it becomes the time."""
    if table.costly or table.times is not None or len(table.names) < 3 or given in ("XYZ", "AET"):
        return table
    seen = sample_evidence.probe(table.samples, intervals.covered(table.gaps), _CLOCK_PROBE)
    index = sample_evidence.clock_among(seen, table.names)
    if index is None:
        return table
    name = table.names[index]
    label = table.unit_labels[index] if table.unit_labels else ""
    named = column_names.time_unit(name) if column_names.is_time(name) else 1.0
    others = column_names.in_order(table.names, [i for i in range(3) if i != index])
    pair = _picked(table, others)
    pair.basis, generation = column_names.meaning(pair.names)
    pair.generation = table.generation or generation
    pair.times, pair.time_name = Picked(table.samples, [index]), name or "the time"
    of_channels = label in pair.unit_labels and not unit_words.seconds_in(label)
    pair.time_unit = named if of_channels else unit_words.time_unit(label, named)
    pair.notes.append(f"{name or f'column {index + 1}'} holds times, which leaves two channels")
    return pair


def without_t(table: Table) -> Table:
    """A table of A, E and T, less T."""
    return replace(_picked(table, (0, 1)), basis="AE")


def check_no_clock(table: Table, seen: Float[np.ndarray, "n p"]) -> None:
    """Refuse a channel that holds times."""
    index = sample_evidence.clock_among(seen, table.names)
    if index is None:
        return
    cause = f"{table.names[index] or f'channel {index + 1}'} is the time, which leaves only"
    if len(table.names) == 2:
        raise InputError(
            f"{cause} one channel. Give A and E, or three channels; fit_series fits any number, "
            "but without TDI's nulls."
        )
    raise InputError(
        f"{cause} two channels. If they are A and E, give --basis AE (basis=) and no other time; "
        "if not, give all three channels."
    )


def stored_basis(table: Table, options: dict[str, Any], seen: Float[np.ndarray, "n p"]) -> Basis:
    """That of the table's own channels. Asked for A and E, three channels keep theirs."""
    given, chosen = options.get("basis"), "channels" in options
    if len(table.names) == 2:
        return _of_pair(table, given, chosen, seen)
    if given not in (None, "AE"):
        if table.basis not in (None, given) and not chosen:
            raise InputError(
                f"the channels read are {table.basis}, and --basis says {given}. Leave it "
                "out, as a fit is the same from either; or name other channels with --channels."
            )
        return given
    if table.basis:
        return table.basis
    if found := sample_evidence.basis_of(seen, table.dt):
        table.notes.append(f"the channels are taken to be {found}, from their low frequencies")
        return found
    if given:
        raise InputError(
            "it has three channels, and neither names nor samples say whether they are X, Y and Z "
            "or A, E and T. Keep only A and E (--channels), or give --basis XYZ or AET."
        )
    table.notes.append("the channels are assumed to be XYZ; if they are not, give --basis AET")
    return "XYZ"


def _of_pair(
    table: Table, given: Basis | None, chosen: bool, seen: Float[np.ndarray, "n p"]
) -> Basis:
    if given not in (None, "AE"):
        raise InputError(
            f"it has two channels, and {given} needs three. If they are A and E, give --basis AE "
            "(basis=)."
        )
    if table.basis == "AE":
        return "AE"
    if not (given and chosen):
        column_names.check_pair(table.names)
    unlike = sample_evidence.unlike_a_and_e(seen, table.dt)
    if unlike and not given:
        raise InputError(
            f"its two channels do not seem to be A and E: {unlike}. Give all three channels, or "
            "insist with --basis AE (basis=)."
        )
    if unlike:
        table.doubts.append(f"its channels are taken to be A and E, but {unlike}")
    elif not given:
        table.doubts.append("its two channels are assumed to be A and E; --basis AE confirms that")
    return "AE"


def _picked(table: Table, columns: tuple[int, ...]) -> Table:
    return replace(
        table,
        samples=Picked(table.samples, columns),
        names=[table.names[index] for index in columns],
        unit_labels=[table.unit_labels[index] for index in columns if table.unit_labels],
    )
