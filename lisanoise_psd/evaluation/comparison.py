"""Fit all hypotheses to one record, and tabulate them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from lisanoise_psd._errors import MAX_SEED, InputError, check_choice, check_integer
from lisanoise_psd.evaluation.reference import Reference
from lisanoise_psd.evaluation.table import score_table
from lisanoise_psd.hypotheses.estimation import estimate
from lisanoise_psd.hypotheses.hypothesis import HYPOTHESES
from lisanoise_psd.hypotheses.prepare_tdi import prepare_tdi
from lisanoise_psd.hypotheses.recipe import Recipe, as_recipe
from lisanoise_psd.hypotheses.result import Fit
from lisanoise_psd.references.noise_model import BUILDERS, NoiseModel
from lisanoise_psd.tdi.record import TDI


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """What `compare` returns."""

    fits: dict[str, Fit]  # by hypothesis
    table: pd.DataFrame  # a row for each hypothesis

    def __repr__(self) -> str:
        return self.table.to_string()


def compare(
    tdi: TDI,
    reference: NoiseModel | None = None,
    *,
    recipe: str | Recipe = "default",
    seed: int = 0,
    builder: Literal["analytic", "segwo"] = "analytic",
) -> Comparison:
    """Fit H0, H1 and H2, and score them.

    Args:
        tdi: from `load_tdi` or `TDI`.
        reference: the true noise, if it is known. It is used for the scores and never for a fit.
        recipe: "default", "paper" or a `Recipe`.
        seed: each fit equals that of `fit` with this seed.
        builder: what evaluates the reference.
    """
    check_choice("builder", builder, BUILDERS)
    if not isinstance(reference, NoiseModel | None):
        raise InputError(
            f"The reference is a {type(reference).__name__}. "
            'Give a NoiseModel, such as NoiseModel.preset("noise5a").'
        )
    truth = Reference(reference, builder) if reference else None
    fits = list(fit_each(tdi, list(HYPOTHESES), as_recipe(recipe), seed, truth))
    return Comparison(fits={fit.hypothesis: fit for fit in fits}, table=score_table(fits, truth))


def fit_each(
    tdi: TDI, hypotheses: list[str], recipe: Recipe, seed: int, reference: Reference | None
) -> Iterator[Fit]:
    """Yield a fit for each hypothesis, having read the data once.

    The reference is only checked here, so that one which cannot score the fits wastes no time.
    """
    seed = check_integer("seed", seed, 0, MAX_SEED)
    prepared = prepare_tdi(tdi, recipe)
    if reference:
        reference.check(prepared.recipe._band, prepared.geometry)
    for hypothesis in hypotheses:
        yield estimate(prepared, hypothesis, seed)
