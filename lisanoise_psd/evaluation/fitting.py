"""Fit several hypotheses to one record."""

from collections.abc import Iterator, Sequence

from lisanoise_psd._errors import MAX_SEED, check_integer
from lisanoise_psd.evaluation.reference import Reference
from lisanoise_psd.hypotheses.estimation import estimate_each
from lisanoise_psd.hypotheses.prepare_tdi import prepare_tdi
from lisanoise_psd.hypotheses.recipe import Recipe
from lisanoise_psd.hypotheses.result import Fit
from lisanoise_psd.tdi.record import TDI


def fit_each(
    tdi: TDI, hypotheses: Sequence[str], recipe: Recipe, seed: int, reference: Reference | None
) -> Iterator[Fit]:
    """Yield a fit for each hypothesis, having read the data once.

    The reference is only checked here, so that one which cannot score the fits wastes no time.
    """
    seed = check_integer("seed", seed, 0, MAX_SEED)
    prepared = prepare_tdi(tdi, recipe, hypotheses)
    if reference:
        reference.check(prepared.recipe._band, prepared.geometry, prepared.observation)
    yield from map(Fit, estimate_each(prepared, hypotheses, seed))
