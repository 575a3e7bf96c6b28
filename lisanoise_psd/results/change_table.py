"""Where the noise changes, as a table and in words."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lisanoise_psd._amounts import DAY, LISTED
from lisanoise_psd.results.check_outcome import Check, range_of
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import described, merged

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = "channels", "f_min", "f_max", "low", "high", "p_value"
_NO_CHANGE = "The noise shows no change with time (p = {:.2g})."


def change_rows(state: FitState) -> list[dict[str, Any]]:
    """One for each entry of the whitened matrix, and each band in which it changes.

    The check `stationary` tests all that the fit does not follow. So there are rows if it fails,
    and otherwise only for a change that the fit follows.
    """
    history, names, rows = state.history, state.channels.names, list[tuple[Any, ...]]()
    failed = _failed(state)
    if history and (failed or not np.array_equal(history.white, history.relative)):
        for found in history.changes.found:
            band = history.bands[found.bands].ravel()[[0, -1]].tolist()
            rows.append((found.channels(names), *band, found.low, found.high, found.p_value))
    if failed and not rows:  # it lies within a block, or shows only in the whole matrix
        band = failed.frequency or state.frequency_range
        for channels in [failed.channels] if failed.channels else [(name,) for name in names]:
            rows.append((channels, *band, *range_of(failed), failed.p_value))
    rows.sort(key=lambda row: len(row[0]))
    return [dict(zip(_COLUMNS, row, strict=True)) for row in rows]


def change_table(state: FitState) -> "pd.DataFrame":
    """The same rows."""
    import pandas as pd  # slow to load

    return pd.DataFrame(change_rows(state), columns=list(_COLUMNS))


def changes_in_time(state: FitState) -> bool:
    """Whether it is an evolving fit in which more than the arms changes."""
    return state.recipe.evolving and state.posterior.evolves


def change_sentence(state: FitState) -> str:
    """Whether the noise changes, where, and what to do about it. Empty if that is not known."""
    by_entry: dict[tuple[str, ...], list[dict[str, Any]]] = {}
    for row in change_rows(state):
        by_entry.setdefault(row["channels"], []).append(row)
    if not by_entry:
        check = state.checks.get("stationary")
        return _NO_CHANGE.format(check.p_value) if check else ""
    places = [_place(*entry) for entry in by_entry.items()]
    listed = "; ".join(places[:LISTED]) + "; and elsewhere" * (len(places) > LISTED)
    start, steps = state.time_range[0], state.posterior.steps
    times = ", ".join(f"t = {t:.0f} s (day {(t - start) / DAY:.1f})" for t in steps)
    with_steps = f", with a step at {times}" * bool(steps)
    if not _failed(state):
        advice = f"The fit follows that{with_steps}."
    elif changes_in_time(state) or len(state.spans) > 1:
        advice = f"The fit follows only a part of that{with_steps}."
    elif state.recipe.evolving:
        advice = "There is too little data, or too faint a change, for the fit to follow it."
    else:
        advice = "Fit it with --evolving (evolving=True), as one smooth surface."
    return f"The noise changes with time: {listed}. {advice}"


def _failed(state: FitState) -> Check | None:
    check = state.checks.get("stationary")
    return None if not check or check.passed else check


def _place(channels: tuple[str, ...], rows: list[dict[str, Any]]) -> str:
    bands = described(merged([(row["f_min"], row["f_max"]) for row in rows]).tolist())
    low, high = min(row["low"] for row in rows), max(row["high"] for row in rows)
    if np.isnan(low):  # files before format 8 do not say by how much
        return f"the power of {channels[0]} from {bands} Hz"
    if len(channels) == 1:
        return f"the power of {channels[0]} from {bands} Hz, by factors of {low:.3g} to {high:.3g}"
    return f"the coherence of {channels[0]} and {channels[1]} from {bands} Hz, by up to {high:.2g}"
