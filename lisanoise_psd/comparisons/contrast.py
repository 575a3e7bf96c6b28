"""Two estimates side by side: whether they differ, where and by how much, in figures and words."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lisanoise_psd._amounts import DOUBLE_ROUNDING
from lisanoise_psd.comparisons import contrast_words as words
from lisanoise_psd.comparisons.estimate import Estimate, FitEstimate, TableEstimate
from lisanoise_psd.comparisons.frame import frame_of, paired
from lisanoise_psd.comparisons.same_noise import Chances, chances, shared_samples, tiled
from lisanoise_psd.comparisons.side import Side
from lisanoise_psd.comparisons.sizes import Sizes, grid_of, link_table
from lisanoise_psd.estimates.holdings import WHOLE, Holdings
from lisanoise_psd.models.budget.summary import budget_of, has_budget
from lisanoise_psd.series.significance import FIRM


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
        table = self.table if self.links is None else pd.concat([self.table, self.links])
        table = table[table.differs] if self.chances else table
        least = np.maximum(table.lower.fillna(table.change), -table.upper.fillna(table.change))
        return float(np.max(least.to_numpy(), initial=0.0))

    @cached_property
    def sentence(self) -> str:
        """The answer."""
        if self.p_value is None:
            return f"{words.sized(self.a, self.b, self.table)} {self.untested}"
        return words.tested(self.a, self.b, self.p_value, self.table, self.links)

    @cached_property
    def notes(self) -> list[str]:
        """What it rests on."""
        return words.notes_on(self.sizes.a, self.sizes.b, self.table, self.chances is not None)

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
    if any(fit.state.model.is_diagonal or fit.blurs_arms for fit in fits):
        holds = Holdings("AET", "none")
    frame = frame_of(timed, holds)
    one, other = _aligned(*(Side(estimate, times, frame) for estimate, times in timed))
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


def _fits(*estimates: Estimate) -> list[FitEstimate]:
    return [each for each in estimates if isinstance(each, FitEstimate)]


def _aligned(a: Side, b: Side) -> tuple[Side, Side]:
    """Return them whitened for the same arms, or with the effect of their own arms taken out.

    At low frequency, T changes tenfold with a millisecond between two arms. So arms that are known
    no better than they differ, as a table's never are, must not be taken out.
    """
    if isinstance(a.estimate, TableEstimate) and not isinstance(b.estimate, TableEstimate):
        return _aligned(b, a)[::-1]
    mean = tuple(a.arms.mean(0).tolist())
    if isinstance(b.estimate, TableEstimate):
        ruler = a.estimate.arms if b.estimate.span else lambda _: mean
        return replace(a, ruler=ruler), replace(b, ruler=ruler)
    error = np.hypot.reduce([0.0, *(fit.geometry.error for fit in _fits(a.estimate, b.estimate))])
    if np.allclose(np.vstack([a.arms, b.arms]), mean, FIRM * error + DOUBLE_ROUNDING, 0):
        return a, replace(b, ruler=lambda _: mean)
    if np.array_equal(a.arms, b.arms):
        return a, b
    frequency = grid_of(a.frame)
    return a, b.carried_to(a, frequency[a.frame.keeps(frequency)])


def _share_samples(fits: list[FitEstimate], data: list[tuple[Side, Any]]) -> bool:
    one, other = (fit.state.observation.sha256 for fit in fits)
    if one is not None and one == other:
        return True
    sums = [tiled(bins, side.central(bins.frequency), side.frame) for side, bins in data]
    return len(sums) == 2 and shared_samples(*sums) > 0
