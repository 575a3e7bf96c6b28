"""The table: a row of scores and diagnostics for each fit."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lisanoise_psd._amounts import DAY
from lisanoise_psd._parallel import serial_blas
from lisanoise_psd.evaluation import metrics
from lisanoise_psd.evaluation.truth import Reference, common_basis
from lisanoise_psd.inference.posterior import BAND_LEVEL
from lisanoise_psd.instrument import nulls
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState
from lisanoise_psd.results.wide_bands import psd_band, wide_band
from lisanoise_psd.series.intervals import Interval, outside
from lisanoise_psd.tdi.conventions import NULL_REACH, USUAL_BAND, Basis

if TYPE_CHECKING:
    import pandas as pd

Rows = Mapping[str, Mapping[str, Any]]  # by label, then by column

_LINEAR_POINTS = 1000
_LOG_POINTS = 400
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


def scored_times(fit: FitState, reference: Reference | None) -> list[float | None]:
    """The middle of the first, middle and last day if anything moves; otherwise no time."""
    if not (fit.follows_time or (reference and reference.follows_time)):
        return [None]
    start, stop = fit.time_range
    margin = min(DAY, stop - start) / 2
    return [start + margin, (start + stop) / 2, stop - margin]


def scored_stretches(
    fit: FitState,
    reference: Reference | None,
    t: float | None = None,
    within: Interval | None = None,
) -> list[Interval]:
    """The paper's band within the fit's, less 1 mHz on either side of each null."""
    low, high = within or fit.frequency_range
    # The paper's mask, whatever a fit has cut, so that scores compare.
    band = max(low, USUAL_BAND[0]), min(high, USUAL_BAND[1])
    if band[0] >= band[1]:
        band = low, high
    if placed := reference and reference.nulls(fit, t):
        arms, generation = placed
    elif geometry := fit.geometry:
        arms, generation = geometry.at(t), geometry.generation
    else:
        return [band]
    holes = nulls.around_nulls(arms, generation, NULL_REACH, band)
    unknown = reference.unknown(fit, t) if reference else []
    return nulls.complement([*holes, *unknown], band) or [band]


def score_table(
    fits: Iterable[FitState] | Mapping[str, FitState],
    reference: Reference | None,
    band: Interval | None = None,
) -> "pd.DataFrame":
    """A row for each fit of TDI, indexed by its label or else by its hypothesis."""
    labelled = fits if isinstance(fits, Mapping) else {fit.hypothesis: fit for fit in fits}
    by_hypothesis = all(label == fit.hypothesis for label, fit in labelled.items())
    return table_of(score_rows(labelled, reference, band), "hypothesis" if by_hypothesis else "fit")


def table_of(rows: Rows, index_name: str | None = None) -> "pd.DataFrame":
    """The rows as a data frame."""
    import pandas as pd  # slow to load, and a single fit is printed without it

    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=index_name))


def score_rows(
    fits: Mapping[str, FitState], reference: Reference | None, band: Interval | None = None
) -> Rows:
    """The rows of `score_table`."""
    basis = common_basis(fits.values())

    def row(fit: FitState) -> dict[str, float]:
        each = [scores_at(fit, reference, t, band, basis) for t in scored_times(fit, reference)]
        means = {name: float(np.mean([scores[name] for scores in each])) for name in each[0]}
        return means | sampler_columns(fit)

    with serial_blas():
        return {label: row(fit) for label, fit in fits.items()}


def sampler_columns(fit: FitState) -> dict[str, float]:
    """The diagnostics and the time."""
    diagnostics = {name: getattr(fit.diagnostics, name) for name in _DIAGNOSTICS}
    return {**diagnostics, "seconds": fit.seconds}


def scores_at(
    fit: FitState,
    reference: Reference | None,
    t: float | None,
    within: Interval | None = None,
    basis: Basis | None = None,
) -> dict[str, float]:
    """The scores at one time, on the paper's mask."""
    stretches = scored_stretches(fit, reference, t, within)
    step = sum(high - low for low, high in stretches) / _LINEAR_POINTS
    pieces = [
        np.linspace(low, high, 2 * int((high - low) / step / 2) + 3) for low, high in stretches
    ]
    linear = np.concatenate(pieces)
    evaluator = Evaluator(fit, basis, t=t)
    estimate = evaluator.spectrum(linear)
    if reference is None:  # only the PSDs' band is scored, and sorting the rest would take longest
        lower, upper = psd_band(evaluator, linear, BAND_LEVEL)[..., None] * np.eye(
            estimate.shape[-1]
        )
        return {"delta_psd": metrics.delta_psd(lower, estimate, upper)}
    lower, upper = wide_band(evaluator, linear, BAND_LEVEL)
    band = stretches[0][0], stretches[-1][1]
    log = np.geomspace(*band, _LOG_POINTS)
    log = log[outside(log, nulls.complement(stretches, band))]
    truth, log_truth = (reference.spectrum(f, fit, t, basis=basis) for f in (linear, log))
    log_lower, log_upper = wide_band(evaluator, log, BAND_LEVEL)
    return {
        "rise": metrics.rise(pieces, estimate, truth),
        "delta_psd": metrics.delta_psd(lower, estimate, upper),
        "whitened_error": metrics.whitened_error(evaluator.spectrum(log), log_truth),
        "coverage_linear": metrics.coverage(lower, upper, truth),
        "coverage_log": metrics.coverage(log_lower, log_upper, log_truth),
    }
