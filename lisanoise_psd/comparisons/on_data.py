"""Which estimate describes a record: each one's score and residual checks, on the same cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lisanoise_psd._amounts import DAY, WEEK
from lisanoise_psd._errors import InputError
from lisanoise_psd.comparisons.contrast_words import scale_hint
from lisanoise_psd.comparisons.estimate import Estimate, FitEstimate, TableEstimate
from lisanoise_psd.comparisons.scored_record import ScoredRecord
from lisanoise_psd.estimates.holdings import WHOLE
from lisanoise_psd.estimates.noise_table import time_step
from lisanoise_psd.evaluation.verdict import clearly_behind, relative_scores
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.recipe import Recipe
from lisanoise_psd.results.check_outcome import Check, where
from lisanoise_psd.series.significance import HINT, NOTABLE, STRICT


@dataclass(frozen=True)
class Scores:
    """By label."""

    # `score`, less the best one's; its `standard_error`; and the `parameters` that were charged.
    table: pd.DataFrame
    checks: dict[str, dict[str, Check]]
    behind: tuple[str, ...]  # those that are clearly worse than the best
    notes: tuple[str, ...]
    caveat: str  # of the ranking itself

    @property
    def with_checks(self) -> pd.DataFrame:
        """The table, and the p-value of each check."""
        chances = {k: {name: c.p_value for name, c in v.items()} for k, v in self.checks.items()}
        return self.table.join(pd.DataFrame(chances).T)

    @property
    def sentence(self) -> str:
        """The answer."""
        level = [label for label in self.table.index if label not in self.behind]
        failing = {
            label: [
                f"{name} ({where(c)})" for name, c in self.checks[label].items() if not c.passed
            ]
            for label in level
        }
        if len(self.table) == 1:
            verb = "does not describe" if failing[level[0]] else "describes"
            words = [f"{level[0]} {verb} the data."]
        elif len(level) == 1:
            words = [f"{level[0]} predicts the data best."]
        else:
            words = [f"{' and '.join(level)} predict the data equally well."]
        if self.behind and len(level) > 1:
            words.append(f"Clearly behind: {', '.join(self.behind)}.")
        words += [f"{k} fails the check(s) {'; '.join(v)}." for k, v in failing.items() if v]
        return " ".join(filter(None, [*words, self.caveat]))


def scores_of(estimates: Sequence[Estimate], prepared: Prepared) -> Scores:
    """Return the Whittle log-likelihood of each, less what a fit has gained by seeing the data."""
    seen = prepared.observation
    if not (prepared.geometry and prepared.plan.design):
        raise InputError(
            f"{seen.name} is not whitened, or lacks TDI's nulls, so its cells fit no smooth "
            "estimate. Give Michelson TDI, prepared by the default recipe."
        )
    estimates = [each.on(prepared.geometry) for each in estimates]
    for each in estimates:
        each.check_times(seen.name, (seen.t0, seen.time(seen.n_samples)))
        if each.generation != prepared.geometry.generation:
            raise InputError(
                f"{each.label} is of TDI {each.generation:g}, and {seen.name} is TDI "
                f"{prepared.geometry.generation:g}. Give an estimate of the data's generation."
            )
    record = ScoredRecord(prepared, estimates)
    pointwise, charged, checks, notes = {}, {}, {}, []
    for each in estimates:
        expected, (parameters, is_own) = record.expected(each), record.parameters(each)
        pointwise[each.label] = record.cells.log_likelihood(expected).sum(0) - parameters
        charged[each.label] = parameters.sum()
        alone = ScoredRecord(prepared, [each])
        own_checks = each.state.checks if is_own and isinstance(each, FitEstimate) else {}
        checks[each.label] = dict(own_checks) or alone.checks(each)
        notes.append(scale_hint(each, record.power_ratios(expected), seen.name))
    if record.frame.holds != WHOLE:
        notes.insert(0, f"All are scored on {record.frame.holds}.")
    if _followed(estimates) < (1 - NOTABLE) * float(prepared.recipe.block_duration or 0):
        notes.append(
            "The data's blocks are too long to show all of the estimates' change in time, which "
            "then earns no score. Give the record itself, and not its prepared data."
        )
    scores = relative_scores(pd.DataFrame(pointwise))
    table = scores.rename(columns={"difference": "score"}).assign(parameters=pd.Series(charged))
    best = next(each for each in estimates if each.label == table.score.idxmax())
    # A gross error in one cell has a standard error as large as itself, but the checks show it.
    faults = {k: {n for n, c in own.items() if c.p_value < STRICT} for k, own in checks.items()}
    behind = [
        label
        for label in pointwise
        if clearly_behind(scores, label, 0.0 if faults[label] - faults[best.label] else HINT)
    ]
    caveat = _caveat(best, table)
    return Scores(
        table.rename_axis("estimate"), checks, (*behind,), (*filter(None, notes),), caveat
    )


def recipe_for(estimates: Sequence[Estimate], recipe: Recipe) -> Recipe:
    """Return it with blocks that show how the estimates change, and end at the data's steps."""
    followed = _followed(estimates)
    duration = recipe.block_duration or (followed if followed < WEEK else None)
    fits = [each.state for each in estimates if isinstance(each, FitEstimate)]
    evolving = recipe.evolving or any(fit.posterior.evolves for fit in fits)
    return replace(recipe, block_duration=duration, evolving=evolving and not recipe.every)


def _followed(estimates: Sequence[Estimate]) -> float:
    """Return the shortest time, in seconds, over which the noise of any of them changes."""
    durations = [np.inf]
    for each in estimates:
        if isinstance(each, FitEstimate) and (
            each.state.posterior.evolves or each.state.segments[1:]
        ):
            durations.append(float(each.state.recipe.block_duration or WEEK))
        elif isinstance(each, TableEstimate) and each.span:
            durations.append(max(time_step(each.table), DAY))
    return min(durations)


def _caveat(best: Estimate, table: pd.DataFrame) -> str:
    """A table that is a copy of a fit leads it by the parameters that only the fit is charged."""
    gap = -table.score - HINT * table.standard_error
    if not (
        isinstance(best, TableEstimate)
        and np.any((table.parameters > 0) & (gap < table.parameters))
    ):
        return ""
    return f"If {best.label} was made from this data, that alone would explain its lead over a fit."
