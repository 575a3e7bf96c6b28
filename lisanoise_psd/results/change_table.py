"""Where the noise changes, as a table and in words."""

from typing import TYPE_CHECKING, Any

from lisanoise_psd.hypotheses.budget.budget_posterior import BudgetPosterior
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import described, merged

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = "channels", "f_min", "f_max", "low", "high", "p_value"
_NO_CHANGE = "The noise shows no change with time (p = {:.2g})."
_NAMED = 6  # entries, in a sentence
_DAY = 86_400.0  # s


def change_rows(state: FitState) -> list[dict[str, Any]]:
    """One for each entry of the whitened matrix, and each band in which it changes."""
    history, names, rows = state.history, state.channels.names, []
    for found in history.changes.found if history else ():
        assert history
        band = history.bands[found.bands]
        channels = tuple(dict.fromkeys((names[found.column], names[found.row])))
        values = (
            channels,
            band[0, 0].item(),
            band[-1, 1].item(),
            found.low,
            found.high,
            found.p_value,
        )
        rows.append(dict(zip(_COLUMNS, values, strict=True)))
    return sorted(rows, key=lambda row: len(row["channels"]))


def change_table(state: FitState) -> "pd.DataFrame":
    """The same rows."""
    import pandas as pd  # slow to load

    return pd.DataFrame(change_rows(state), columns=list(_COLUMNS))


def changes_in_time(state: FitState) -> bool:
    """Whether it is an evolving fit in which more than the arms changes."""
    posterior = state.posterior
    swings = isinstance(posterior, BudgetPosterior) and posterior.terms.follow_time
    return state.recipe.evolving and (swings or posterior.steady is not posterior)


def change_sentence(state: FitState) -> str:
    """Whether the noise changes, where, and what to do about it. Empty if that is not known."""
    if not state.history:
        check = state.checks.get("stationary")
        return _NO_CHANGE.format(check.p_value) if check and check.passed else ""
    if not state.history.changes.significant:
        return _NO_CHANGE.format(state.history.changes.p_value)
    by_entry: dict[tuple[str, ...], list[dict[str, Any]]] = {}
    for row in change_rows(state):
        by_entry.setdefault(row["channels"], []).append(row)
    places = [_place(*entry) for entry in by_entry.items()]
    listed = "; ".join(places[:_NAMED]) + "; and elsewhere" * (len(places) > _NAMED)
    if changes_in_time(state):
        start, steps = state.time_range[0], state.posterior.steps
        times = ", ".join(f"t = {t:.0f} s (day {(t - start) / _DAY:.1f})" for t in steps)
        advice = "The fit follows that" + f", with a step at {times}" * bool(steps) + "."
    elif state.recipe.evolving:
        advice = "There is too little data, or too faint a change, for the fit to follow it."
    else:
        advice = "Fit it with --evolving (evolving=True), as one smooth surface."
    return f"The noise changes with time: {listed}. {advice}"


def _place(channels: tuple[str, ...], rows: list[dict[str, Any]]) -> str:
    bands = described(merged([(row["f_min"], row["f_max"]) for row in rows]).tolist())
    low, high = min(row["low"] for row in rows), max(row["high"] for row in rows)
    if len(channels) == 1:
        return f"the power of {channels[0]} from {bands} Hz, by factors of {low:.3g} to {high:.3g}"
    return f"the coherence of {channels[0]} and {channels[1]} from {bands} Hz, by up to {high:.2g}"
