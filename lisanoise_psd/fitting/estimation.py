"""From prepared periodograms to a fit's state: the steps that TDI and plain series share."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._errors import InputError
from lisanoise_psd._parallel import serial_blas
from lisanoise_psd.evaluation.residual_checks import Residuals, run_checks
from lisanoise_psd.fitting.misfit_warning import warn_of_misfit
from lisanoise_psd.hypotheses.hypothesis import Hypothesis, hypothesis_for, whitening_of
from lisanoise_psd.inference.diagnostics import Diagnostics, worst_of
from lisanoise_psd.inference.engines import most_draws, sample
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.recipe import Recipe, band_of, sampler_of, splines_of
from lisanoise_psd.preparation.segments import filled_segments
from lisanoise_psd.pspline.density import Model, build_model
from lisanoise_psd.pspline.knot_refinement import refine
from lisanoise_psd.pspline.splines import Splines
from lisanoise_psd.references.design import Design
from lisanoise_psd.results.state import FitState, Segment, package_versions, segment_weights
from lisanoise_psd.series.matrices import outer
from lisanoise_psd.series.window_kernel import Spectrum
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.wishart.axis import FrequencyAxis
from lisanoise_psd.wishart.bins import sum_by_bin, temper
from lisanoise_psd.wishart.cells import Cells, Whitening
from lisanoise_psd.wishart.line_profiles import measure_lines
from lisanoise_psd.wishart.periodograms import Periodograms

_LOGGER = logging.getLogger(__name__)
# The axes that are tried when the recipe leaves the choice open, each with a handicap on its
# score: a logarithmic part crowds knots where the data is sparsest, so it must clearly earn that.
_LOG_SHARES = {0.0: 0.0, 0.5: 5.0}
_CROSSOVER = 3.3e-3, 0.5, 20.0  # as in `Splines.softening`
_MAX_EPOCHS = 24  # that stand for the data in a time average
_MAX_NUMBERS = 2**29  # in the draws, or in the bases at the bins: 4 GB
_REMEDIES = {
    "nuts": "Raise draws and warmup, or target_accept for divergences",
    "svi": "Raise svi_steps",
    "laplace": 'Use engine="nuts", or narrow the band',
}


def estimate(prepared: Prepared, name: str, seed: int) -> FitState:
    """Bin, sample, diagnose and check, under the hypothesis called `name`."""
    return next(estimate_each(prepared, [name], seed))


def estimate_each(prepared: Prepared, names: Sequence[str], seed: int) -> Iterator[FitState]:
    """The same under several hypotheses, one after another."""
    for name in names:
        hypothesis = hypothesis_for(name, prepared.recipe)
        splines = splines_of(prepared.recipe, hypothesis.n_cross_basis)
        yield estimate_with(prepared, name, hypothesis, splines, seed)


def estimate_with(
    prepared: Prepared, name: str, hypothesis: Hypothesis, splines: Splines, seed: int
) -> FitState:
    """One fit, with the curves and their knots given, of data that has no sparse segments."""
    started = time.perf_counter()
    with serial_blas():
        state = _estimate(prepared, name, hypothesis, splines, seed)
    if state.diagnostics.method == "svi":
        _LOGGER.warning("%s is approximate, as SVI made it. Use NUTS for final bands.", name)
    warn_unless_converged(name, state.diagnostics)
    warn_of_misfit(state)
    return replace(state, seconds=prepared.seconds + time.perf_counter() - started)


def _estimate(
    prepared: Prepared, name: str, hypothesis: Hypothesis, splines: Splines, seed: int
) -> FitState:
    recipe, seen = prepared.recipe, prepared.observation
    whitening, design = whitening_of(hypothesis), prepared.plan.design
    channels = prepared.plan.channels
    if not (recipe.whiten or hypothesis.diagonal_design):  # as the paper fits the full matrix
        channels = channels.asked()
    data = periodograms_in(prepared, channels, whitening)
    kept = prepared.kept(data)
    n_channels, groups = channels.size, filled_segments(prepared)
    shape = max(len(groups), 1), n_channels, int(kept.sum())
    _check_size(recipe, splines.size, splines.cross_size, *shape)
    splines = with_crossover(splines, design)
    whole, model = _pooled(data, kept, recipe, splines)
    splines = replace(model.splines, bases=model.bases)
    last = model.bases[-1]  # refinement may have added to them
    _check_size(recipe, last[0].size, last[-1].size * (len(last) > 1), *shape)

    parts = [whole]
    if len(groups) > 1:
        each = (periodograms_in(prepared, channels, whitening, blocks) for blocks in groups)
        parts = [part.binned(prepared.kept(part), model.axis, recipe.n_bins) for part in each]
    segments, diagnostics = [], []
    for index, cells in enumerate(parts):
        bins = cells.bins
        if len(parts) > 1:
            model = build_model(temper(bins, recipe.eta), model.axis, splines)
        task = f"Sampling {name}" + f", segment {index + 1} of {len(parts)}" * (len(parts) > 1)
        posterior, diagnosed = sample(model, sampler_of(recipe), seed, task, index)
        diagnostics.append(diagnosed)
        segments.append(
            Segment(
                start=seen.time(cells.spans[0, 0]),
                stop=seen.time(cells.spans[0, 1]),
                centre=seen.time(cells.centre[0]),
                bins=bins,
                log_jacobian=cells.log_jacobian[0],
                posterior=posterior,
            )
        )

    shares = np.array([segment.bins.count.sum() for segment in segments])
    average = _smooth(segments, shares / shares.sum())

    def at(sample: float) -> Spectrum:
        return _smooth(segments, segment_weights(segments, seen.time(sample)))

    residuals = Residuals(
        data=data,
        kept=kept,
        moments=prepared.moments,
        spectrum=average,
        spectrum_at=at if len(segments) > 1 else None,
        leverage=model.leverage(bins.frequency),
        axis=model.axis,
        channels=channels.names,
    )
    n_draws = min(segment.posterior.n_draws for segment in segments)
    return FitState(
        hypothesis=name,
        channels=channels,
        recipe=replace(recipe, log_share=model.axis.log_share, draws=n_draws // recipe.chains),
        seed=seed,
        observation=seen,
        geometry=prepared.geometry,
        design=design and replace(design, diagonal=hypothesis.diagonal_design),
        excised=prepared.excised,
        cuts=prepared.cuts,
        epochs=tuple((seen.time(at), share) for at, share in _epochs(data.by_block, len(segments))),
        segments=tuple(segments),
        lines=measure_lines(data.fine, prepared.regions, average, not splines.cross_size),
        checks=run_checks(residuals, seen.t0, seen.dt),
        diagnostics=worst_of(diagnostics),
        seconds=0.0,
        versions=package_versions(),
    )


def with_crossover(splines: Splines, design: Design | None) -> Splines:
    """Whitened TDI curves may bend where the readouts take over from the test masses."""
    return replace(splines, softening=_CROSSOVER) if design else splines


def _pooled(
    data: Periodograms, kept: np.ndarray, recipe: Recipe, splines: Splines
) -> tuple[Cells, Model]:
    """The bins of all of the data, on the axis and with the knots that suit them."""
    tried = []
    handicaps = _LOG_SHARES if recipe.log_share is None else {recipe.log_share: 0.0}
    for log_share, handicap in handicaps.items():
        axis = FrequencyAxis(*band_of(recipe), log_share)
        cells = data.binned(kept, axis, recipe.n_bins)
        model = build_model(temper(cells.bins, recipe.eta), axis, splines)
        tried.append((model.score - handicap, cells, model))
    _, cells, model = max(tried, key=lambda trial: trial[0])
    return cells, refine(model, temper(cells.bins, recipe.eta)) if splines.refine else model


def periodograms_in(
    prepared: Prepared,
    channels: Channels,
    whitening: Whitening,
    blocks: Sequence[range] | None = None,
) -> Periodograms:
    """Of all of the data or of some blocks, in the channels that are fitted."""
    return prepared.plan.in_channels(prepared.periodograms(whitening, blocks), channels)


def _smooth(segments: Sequence[Segment], weights: Float[np.ndarray, " segments"]) -> Spectrum:
    def spectrum(frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        pairs = zip(segments, weights, strict=True)
        return np.sum([w * outer(s.posterior.central_root(frequency)) for s, w in pairs if w], 0)

    return spectrum


def _epochs(cells: Cells, n_segments: int) -> list[tuple[float, float]]:
    """The centres, in samples, of a few runs of blocks, and each run's share of the data."""
    count = cells.count.sum(1)
    n_epochs = min(len(count), max(_MAX_EPOCHS, n_segments))
    starts = np.arange(n_epochs) * len(count) // n_epochs
    total = sum_by_bin(count, starts)
    centres = sum_by_bin(count * cells.centre, starts) / total
    return list(zip(centres.tolist(), (total / total.sum()).tolist(), strict=True))


def _check_size(
    recipe: Recipe, size: int, cross_size: int, n_segments: int, n_channels: int, n_frequencies: int
) -> None:
    n_weights = n_channels * (size + (n_channels - 1) * cross_size)
    n_draws = most_draws(sampler_of(recipe))
    largest_row = 2 * (n_channels - 1) * cross_size
    fewer = (
        "segments, " * (n_segments > 1) + f"chains, draws (now up to {n_draws // recipe.chains:,})"
    )
    for what, numbers, remedy in (
        ("draws", n_weights * n_draws * n_segments, fewer),
        ("bases", n_weights * min(recipe.n_bins, n_frequencies), "bins"),
        ("pilot fit", 4 * largest_row**2, "channels"),
    ):
        if numbers > _MAX_NUMBERS:
            raise InputError(
                f"The {what} would take {8 * numbers / 2**30:,.1f} GB, and the limit is "
                f"{8 * _MAX_NUMBERS // 2**30} GB. Use fewer {remedy} or basis functions."
            )


def warn_unless_converged(name: str, diagnostics: Diagnostics) -> None:
    """Say what went wrong with the fit called `name`, and what would help its engine."""
    if not diagnostics.converged:
        problems, remedy = "; ".join(diagnostics.problems), _REMEDIES[diagnostics.method]
        _LOGGER.warning("%s has not converged: %s. %s.", name, problems, remedy)
