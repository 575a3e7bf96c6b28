"""Fit several hypotheses to one record."""

from collections.abc import Iterator, Sequence
from functools import partial

from lisanoise_psd._errors import MAX_SEED, check_integer
from lisanoise_psd.evaluation.truth import Reference
from lisanoise_psd.fitting.estimation import estimate_each
from lisanoise_psd.hypotheses.hypothesis import diagonal_designs
from lisanoise_psd.preparation.prepare_tdi import prepare_tdi
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.results.state import FitState
from lisanoise_psd.tdi.record import TDI


def fit_each(
    tdi: TDI, hypotheses: Sequence[str], recipe: Recipe, seed: int, reference: Reference | None
) -> Iterator[FitState]:
    """Yield a fit for each hypothesis, having read the data once.

    The reference is only checked here, so that one which cannot score the fits wastes no time.
    """
    seed = check_integer("seed", seed, 0, MAX_SEED)
    prepared = prepare_tdi(tdi, recipe, partial(diagonal_designs, hypotheses))
    if reference:
        reference.check(band_of(prepared.recipe), prepared.geometry, prepared.observation)
    yield from estimate_each(prepared, hypotheses, seed)
