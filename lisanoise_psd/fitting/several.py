"""Fit several hypotheses to one record."""

from collections.abc import Iterator, Sequence

from lisanoise_psd.evaluation.truth import Reference
from lisanoise_psd.fitting.estimation import estimate
from lisanoise_psd.hypotheses.named import model_named
from lisanoise_psd.preparation import defaults
from lisanoise_psd.preparation.pipeline import prepare
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.results.state import FitState
from lisanoise_psd.tdi.intake import Intake


def prepared_for(intake: Intake, recipe: Recipe, hypotheses: Sequence[str]) -> Prepared:
    """Read the data once for all of these. An unknown name is refused first."""
    known = defaults.before_reading(intake, recipe)
    return prepare(intake, recipe, {model_named(h, known).whitening for h in hypotheses})


def fit_each(
    prepared: Prepared, hypotheses: Sequence[str], seed: int, reference: Reference | None
) -> Iterator[FitState]:
    """Yield a fit for each hypothesis.

    The reference is only checked here, so that one which cannot score the fits wastes no time.
    """
    if reference:
        reference.check(band_of(prepared.recipe), prepared.geometry, prepared.observation)
    for name in hypotheses:
        yield estimate(prepared, name, seed)
