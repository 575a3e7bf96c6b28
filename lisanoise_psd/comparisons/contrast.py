"""Two estimates side by side: whether they differ, where and by how much, in figures and words."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from lisanoise_psd._amounts import first_few
from lisanoise_psd.comparisons.estimate import Estimate, FitEstimate, TableEstimate
from lisanoise_psd.comparisons.frame import frame_of, paired
from lisanoise_psd.comparisons.same_noise import Chances, chances, shared_samples, tiled
from lisanoise_psd.comparisons.side import Side
from lisanoise_psd.comparisons.sizes import Sizes, grid_of, link_table
from lisanoise_psd.estimates.holdings import WHOLE, Holdings
from lisanoise_psd.instrument import nulls
from lisanoise_psd.models.budget.summary import budget_of, has_budget
from lisanoise_psd.series.intervals import described
from lisanoise_psd.series.significance import LEVEL, NOTABLE
from lisanoise_psd.tdi.arms import ARM_TOLERANCE
from lisanoise_psd.tdi.conventions import NULL_REACH, round_trips


@dataclass(frozen=True)
class Contrast:
    """Changes are from a to b."""

    sizes: Sizes
    chances: Chances | None
    untested: str  # why there are no chances

    @property
    def a(self) -> Estimate:
        """The first."""
        return self.sizes.a.estimate

    @property
    def b(self) -> Estimate:
        """The second."""
        return self.sizes.b.estimate

    @property
    def p_value(self) -> float | None:
        """That of any difference."""
        return self.chances.overall if self.chances else None

    @cached_property
    def table(self) -> pd.DataFrame:
        """By band and entry."""
        return self.sizes.table(self.chances)

    @cached_property
    def links(self) -> pd.DataFrame | None:
        """By link, if both are budgets."""
        budgets = [budget_of(f.state) for f in _fits(self.a, self.b) if has_budget(f.state)]
        return link_table(budgets[0], budgets[1], self.sizes.independent) if budgets[1:] else None

    @property
    def surest(self) -> float:
        """The largest change that is beyond doubt: the nearer end of a significant interval."""
        rows = [self.table, *[self.links] * (self.links is not None)]
        table = pd.concat(rows)
        table = table[table.differs] if self.chances else table
        least = np.maximum(table.lower.fillna(table.change), -table.upper.fillna(table.change))
        return float(np.max(least.to_numpy(), initial=0.0))

    @cached_property
    def sentence(self) -> str:
        """The answer."""
        a, b, table = self.a.label, self.b.label, self.table
        if self.p_value is None:
            return f"{b} differs from {a} by at most {_worded(table)}. {self.untested}"
        chance = f"p = {self.p_value:.2g}" if self.p_value else "p < 1e-300"
        named = self.links[self.links.differs] if self.links is not None else table[:0]
        links = first_few([f"{name} by {_size(row)}" for name, row in _by_chance(named)])
        if not self.p_value < LEVEL:
            hint = f" The budgets alone find a change in amplitude: {links}." * bool(links)
            return f"No difference is seen between {a} and {b} ({chance}).{hint}"
        links = f" The budgets find a change in amplitude: {links}." * bool(links)
        if table.differs.any():
            return (
                f"{b} differs from {a} ({chance}), most by {_worded(table[table.differs])}.{links}"
            )
        where = _band(table.loc[table.p_value.idxmin()])
        return (
            f"{b} differs from {a} ({chance}) {where}, though the estimates hardly show it.{links}"
        )

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What was assumed or left out, and what may have caused the difference."""
        a, b, holds, notes = self.a, self.b, self.sizes.a.frame.holds, []
        fits = _fits(a, b)
        if holds != WHOLE:
            notes.append(f"They are compared on {holds}.")
        if len(fits) == 1 and self.chances:
            notes.append(
                f"{(b if fits[0] is a else a).label} is taken as exact, so any error of its own "
                "counts as a difference."
            )
        trips = [round_trips(side.arms).mean(0) for side in (self.sizes.a, self.sizes.b)]
        if (apart := np.abs(trips[1] / trips[0] - 1).max()) > ARM_TOLERANCE:
            notes.append(f"Their arms differ by up to {apart:.2%}. That is taken out.")
        notes += filter(None, map(_unresolved, (self.sizes.a, self.sizes.b)))
        for fit in fits:
            if n_lines := len({line.region for line in fit.state.lines}):
                notes.append(f"The {n_lines:,} line(s) of {fit.label} are left out.")
            if failed := [name for name, check in fit.state.checks.items() if not check.passed]:
                notes.append(
                    f"{fit.label} fails the check(s) {', '.join(failed)}, so its sizes and the "
                    "p-value may be off."
                )
            other, (first, last) = b if fit is a else a, fit.state.time_range
            if len(fits) == 1 and other.span and (other.span[0] > first or other.span[1] < last):
                notes.append(f"{other.label} ends within the data, and is held from there on.")
        powers = 1 + self.table.change[self.table.entry.isin(list(holds.channels))]
        hint = scale_hint(b, powers.to_numpy(), a.label) or scale_hint(
            a, 1 / powers.to_numpy(), b.label
        )
        return *notes, *filter(None, [hint])

    def record(self) -> dict[str, Any]:
        """Return all of it as plain data."""
        return {
            "a": self.a.label,
            "b": self.b.label,
            "p_value": self.p_value,
            "sentence": self.sentence,
            "notes": self.notes,
            "table": self.table.to_dict("records"),
            "links": None if self.links is None else self.links.to_dict("index"),
        }


def contrast_of(a: Estimate, b: Estimate) -> Contrast:
    """Refuse two that have nothing in common, or test them."""
    timed = [paired(a, b), paired(b, a)]
    fits, holds = _fits(a, b), WHOLE
    if any(map(_has_only_powers, fits)):
        holds = Holdings("AET", "none")
    frame = frame_of(timed, holds)
    one, other = (Side(estimate, times, frame) for estimate, times in timed)
    if one.arms.shape != other.arms.shape or not np.array_equal(one.arms, other.arms):
        other = other.carried_to(one, grid_of(frame)[frame.keeps(grid_of(frame))])
    data = [(side, bins) for side in (one, other) if (bins := side.bins())]
    found, untested, independent = None, "", True
    if not fits:
        untested = "Neither has errors, so only sizes are given."
    elif len(fits) == 2 and _share_samples(fits, data):
        untested, independent = "They share samples, so only sizes are given.", False
    elif len(data) < len(fits):
        untested = "A fit without whitening cannot be tested, so only sizes are given."
    else:
        # An exact estimate is what the data is held against. Two records share a smooth matrix.
        smooth = [side for side in (one, other) if len(fits) == 2 or side.estimate not in fits]
        sums = [
            tiled(bins, np.mean([side.central(bins.frequency) for side in smooth], 0), frame)
            for _, bins in data
        ]
        found = chances(sums, frame)
        if np.isnan(found.overall):
            found, untested = None, "The data is too little to test, so only sizes are given."
    return Contrast(Sizes(one, other, independent), found, untested)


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
    if quartiles[0] > 1 / NOTABLE or quartiles[1] < NOTABLE:
        ratio = np.median(ratios)
        return f"{label} has {ratio:.2g} times the power of {other}. Check its units and scale."
    return ""


def _fits(*estimates: Estimate) -> list[FitEstimate]:
    return [each for each in estimates if isinstance(each, FitEstimate)]


def _unresolved(side: Side) -> str:
    """Name what a table leaves out, other than around the nulls."""
    table, t = side.estimate, side.times[len(side.times) // 2][0]
    if not isinstance(table, TableEstimate):
        return ""
    band, holes = side.frame.band, nulls.merge(table.excised(t), side.frame.band)
    near = nulls.around_nulls(table.arms(t), table.generation, NULL_REACH, band)
    own = [hole for hole in holes if not any(a < hole[1] and hole[0] < b for a, b in near)]
    where = described([(1e3 * low, 1e3 * high) for low, high in own])
    return f"The table {table.label} does not resolve {where} mHz, which is left out." * bool(own)


def _has_only_powers(fit: FitEstimate) -> bool:
    """With unequal arms, sums whitened channel by channel blur the quietest combination."""
    design, geometry = fit.state.design, fit.geometry
    unequal = geometry.orbits is not None or len(set(geometry.arms)) > 1
    return fit.state.model.is_diagonal or bool(design and design.diagonal and unequal)


def _share_samples(fits: list[FitEstimate], data: list[tuple[Side, Any]]) -> bool:
    one, other = (fit.state.observation.sha256 for fit in fits)
    if one is not None and one == other:
        return True
    sums = [tiled(bins, side.central(bins.frequency), side.frame) for side, bins in data]
    return len(sums) == 2 and shared_samples(*sums) > 0


def _by_chance(rows: pd.DataFrame) -> Any:
    return rows.sort_values("p_value").iterrows()


def _worded(rows: pd.DataFrame) -> str:
    """The largest change, by the nearer end of any interval."""
    row = rows.loc[np.maximum(rows.lower, -rows.upper).fillna(rows.change.abs()).idxmax()]
    return f"{_size(row)} in {row.entry} {_band(row)}"


def _size(row: "pd.Series[Any]") -> str:
    interval = f" ({row.lower:+.1%} to {row.upper:+.1%})" * bool(np.isfinite(row.lower))
    return f"{row.change:+.1%}{interval}"


def _band(row: "pd.Series[Any]") -> str:
    return f"from {1e3 * row.f_min:.3g} to {1e3 * row.f_max:.3g} mHz"
