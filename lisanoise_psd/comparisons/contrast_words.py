"""What is said of two estimates' difference."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from lisanoise_psd._amounts import first_few
from lisanoise_psd.comparisons.estimate import Estimate, FitEstimate, TableEstimate
from lisanoise_psd.comparisons.side import Side
from lisanoise_psd.estimates.holdings import WHOLE
from lisanoise_psd.instrument import nulls
from lisanoise_psd.series.intervals import described
from lisanoise_psd.series.significance import LEVEL, NOTABLE
from lisanoise_psd.tdi.arms import ARM_TOLERANCE
from lisanoise_psd.tdi.conventions import NULL_REACH, round_trips


def sized(a: Estimate, b: Estimate, table: pd.DataFrame) -> str:
    """Return the answer where there is no test."""
    largest = _worded(table.loc[table.change.abs().idxmax()])
    return f"The largest change from {a.label} to {b.label} is {largest}."


def tested(
    a: Estimate, b: Estimate, p_value: float, table: pd.DataFrame, links: pd.DataFrame | None
) -> str:
    """Return the answer where there is one."""
    chance = f"p = {p_value:.2g}" if p_value else "p < 1e-300"
    named = links[links.differs].sort_values("p_value") if links is not None else table[:0]
    changes = first_few([f"{name} by {_size(row)}" for name, row in named.iterrows()])
    changes = f" find a change in amplitude: {changes}." * bool(changes)
    if not p_value < LEVEL:
        one, other = (
            "the data of " * isinstance(each, FitEstimate) + each.label for each in (a, b)
        )
        hint = changes and f" The budgets alone{changes}"
        return f"No difference is seen between {one} and {other} ({chance}).{hint}"
    if (rows := table[table.differs]).empty:
        where = f" {_band(table.loc[table.p_value.idxmin()])}, though the estimates hardly show it"
    else:
        least = np.maximum(rows.lower, -rows.upper).fillna(rows.change.abs())
        where = f", most by {_worded(rows.loc[least.idxmax()])}"
    return (
        f"{b.label} differs from {a.label} ({chance}){where}.{changes and ' The budgets'}{changes}"
    )


def notes_on(a: Side, b: Side, table: pd.DataFrame, is_tested: bool) -> list[str]:
    """Return what was assumed or left out, and what may have caused the difference."""
    both, holds, notes = f"{a.estimate.label} and {b.estimate.label}", a.frame.holds, []
    if holds != WHOLE:
        notes.append(f"{both} are compared on {holds}.")
    trips = [round_trips(side.arms).mean(0) for side in (a, b)]
    if (apart := np.abs(trips[1] / trips[0] - 1).max()) > 2 * ARM_TOLERANCE:
        treated = "That is taken out." if b.carry else "That counts as a difference."
        hint = " See that the table's frequencies are in Hz." * bool(
            apart > NOTABLE and not b.carry
        )
        notes.append(f"The arms of {both} differ by up to {apart:.2%}. {treated}{hint}")
    powers = 1 + table.change[table.entry.isin(list(holds.channels))].to_numpy()
    for side, other, ratios in ((a, b.estimate, 1 / powers), (b, a.estimate, powers)):
        own = side.estimate
        if isinstance(own, FitEstimate):
            notes += _on_fit(own, other)
        elif is_tested:
            notes.append(
                f"{own.label} is taken as exact, so any error of its own counts as a difference."
            )
        notes += [_unresolved(side), scale_hint(own, ratios, other.label)]
    return list(filter(None, notes))


def scale_hint(estimate: Estimate, ratios: Float[np.ndarray, " n"], other: str) -> str:
    """Name what would explain a table's powers, which are these `ratios` times the `other`'s."""
    if not isinstance(estimate, TableEstimate):
        return ""
    label, quartiles = estimate.label, np.quantile(ratios, [1 / 4, 3 / 4])
    for factor, words in ((1 / 2, "half"), (2, "twice")):
        if np.abs(np.log(quartiles / factor)).max() < NOTABLE:
            return (
                f"{label} has about {words} the power of {other}. A two-sided PSD holds half, and "
                f"so do GLASS's own files: if that is why, load it with scale={1 / factor:g}."
            )
    if quartiles[1] > 1 / NOTABLE or quartiles[0] < NOTABLE:
        return (
            f"{label} has from {ratios.min():.2g} to {ratios.max():.2g} times the power of "
            f"{other}. Check its units, its scale and its TDI generation."
        )
    return ""


def _on_fit(fit: FitEstimate, other: Estimate) -> list[str]:
    notes, (first, last) = [], fit.state.time_range
    if n_lines := len({line.region for line in fit.state.lines}):
        notes.append(f"The {n_lines:,} line(s) of {fit.label} are left out.")
    if failed := [name for name, check in fit.state.checks.items() if not check.passed]:
        notes.append(
            f"{fit.label} fails the check(s) {', '.join(failed)}, so its sizes may be off."
        )
    span = None if isinstance(other, FitEstimate) else other.span
    if span and (span[0] > first or span[1] < last):
        notes.append(f"{other.label} ends within the data, and is held from there on.")
    return notes


def _unresolved(side: Side) -> str:
    """Name where a table's interpolation may be over 1% off, other than around the nulls."""
    own, t = side.estimate, side.times[len(side.times) // 2][0]
    if not isinstance(own, TableEstimate):
        return ""
    band = side.frame.band
    near = nulls.around_nulls(own.arms(t), own.generation, NULL_REACH, band)
    holes = nulls.complement(
        [*nulls.complement(own.table.excised(own.within(t)), band), *near], band
    )
    where = described([(1e3 * low, 1e3 * high) for low, high in holes])
    return bool(holes) * (
        f"From {where} mHz, {own.label} is too coarse, too rough or too rounded to be good to 1%."
    )


def _worded(row: "pd.Series[Any]") -> str:
    return f"{_size(row)} in {row.entry} {_band(row)}"


def _size(row: "pd.Series[Any]") -> str:
    interval = f" ({row.lower:+.1%} to {row.upper:+.1%})" * bool(np.isfinite(row.lower))
    return f"{row.change:+.1%}{interval}"


def _band(row: "pd.Series[Any]") -> str:
    return f"from {1e3 * row.f_min:.3g} to {1e3 * row.f_max:.3g} mHz"
