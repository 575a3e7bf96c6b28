"""The table: a row of scores and diagnostics for each fit."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from lisanoise_psd.evaluation import scores
from lisanoise_psd.evaluation.reference import Reference
from lisanoise_psd.hypotheses.result import Fit
from lisanoise_psd.references import nulls

# The paper's mask, whatever the recipe, so that scores compare.
_SCORED_BAND = (1e-4, 0.1)  # Hz
_NULL_HALF_WIDTH = 1e-3  # Hz
_LINEAR_POINTS = 1000
_LOG_POINTS = 400
_LEVEL = 0.9
_DIAGNOSTICS = (
    "r_hat",
    "ess_bulk",
    "ess_tail",
    "e_bfmi",
    "divergences",
    "tree_depth",
    "converged",
    "approximate",
)


def scored_stretches(fit: Fit, reference: Reference | None) -> list[nulls.Interval]:
    """The paper's band within the fit's, less 1 mHz on either side of each null."""
    low, high = fit.frequency_range
    band = max(low, _SCORED_BAND[0]), min(high, _SCORED_BAND[1])
    if band[0] >= band[1]:
        band = low, high
    geometry = reference.model if reference else fit._state.geometry
    if geometry is None:
        return [band]
    holes = nulls.around_nulls(geometry.arms, geometry.generation, _NULL_HALF_WIDTH, band)
    return nulls.complement(holes, band) or [band]


def score_table(fits: Iterable[Fit], reference: Reference | None) -> pd.DataFrame:
    """A row for each fit of one TDI record, indexed by hypothesis."""
    rows = [
        {"hypothesis": f.hypothesis, **_scores(f, reference), **sampler_columns(f)} for f in fits
    ]
    return pd.DataFrame(rows).set_index("hypothesis")


def sampler_columns(fit: Fit) -> dict[str, float]:
    """The diagnostics and the time."""
    diagnostics = {name: getattr(fit.diagnostics, name) for name in _DIAGNOSTICS}
    return {**diagnostics, "seconds": fit._state.seconds}


def _scores(fit: Fit, reference: Reference | None) -> dict[str, float]:
    stretches = scored_stretches(fit, reference)
    step = sum(high - low for low, high in stretches) / _LINEAR_POINTS
    pieces = [
        np.linspace(low, high, 2 * int((high - low) / step / 2) + 3) for low, high in stretches
    ]
    linear = np.concatenate(pieces)
    estimate, (lower, upper) = fit.spectrum(linear), fit.band(linear, _LEVEL)
    width = scores.delta_psd(lower, estimate, upper)
    if reference is None:
        return {"delta_psd": width}
    band = stretches[0][0], stretches[-1][1]
    log = np.geomspace(*band, _LOG_POINTS)
    log = log[nulls.outside(log, nulls.complement(stretches, band))]
    truth, log_truth = reference.spectrum(linear, fit), reference.spectrum(log, fit)
    return {
        "rise": scores.rise(pieces, estimate, truth),
        "delta_psd": width,
        "whitened_error": scores.whitened_error(fit.spectrum(log), log_truth),
        "coverage_linear": scores.coverage(lower, upper, truth),
        "coverage_log": scores.coverage(*fit.band(log, _LEVEL), log_truth),
    }
