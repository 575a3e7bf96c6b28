"""From prepared periodograms to a fit's state: the steps that TDI and plain series share."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._parallel import serial_blas
from lisanoise_psd.evaluation.residual_checks import Residuals, run_checks
from lisanoise_psd.evaluation.truth import Reference
from lisanoise_psd.fitting.misfit_warning import warn_of_misfit
from lisanoise_psd.fitting.problem import Problem
from lisanoise_psd.hypotheses.named import model_named
from lisanoise_psd.inference.diagnostics import worst_of
from lisanoise_psd.inference.engines import ENGINES, sample
from lisanoise_psd.preparation import defaults
from lisanoise_psd.preparation.pipeline import prepare
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.recipe import Recipe, band_of, sampler_of
from lisanoise_psd.preparation.segments import filled_segments
from lisanoise_psd.pspline.posterior import Posterior
from lisanoise_psd.results.state import FitState, Segment, package_versions, segment_weights
from lisanoise_psd.series.window_kernel import Spectrum
from lisanoise_psd.tdi.intake import Intake
from lisanoise_psd.wishart.bins import sum_by_bin
from lisanoise_psd.wishart.line_profiles import measure_lines

_LOGGER = logging.getLogger(__name__)
_MAX_EPOCHS = 24  # that stand for the data in a time average


def prepared_for(intake: Intake, recipe: Recipe, hypotheses: Sequence[str]) -> Prepared:
    """Read the data once for all of these. An unknown name is refused first."""
    known = defaults.before_reading(intake, recipe)
    models = [model_named(name, known) for name in hypotheses]
    by_block = any(model.by_block for model in models)
    return prepare(intake, recipe, {model.whitening for model in models}, by_block=by_block)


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


def estimate(prepared: Prepared, name: str, seed: int) -> FitState:
    """Bin, sample, diagnose and check, under the hypothesis called `name`."""
    return solve(Problem(prepared, model_named(name, prepared.recipe)), name, seed)


def solve(problem: Problem, name: str, seed: int, earlier: Posterior | None = None) -> FitState:
    """The same for any model, perhaps with the choices of an `earlier` fit."""
    started = time.perf_counter()
    with serial_blas():
        state = _solve(problem, name, seed, earlier)
    if caution := ENGINES[state.recipe.engine].caution:
        _LOGGER.warning("%s %s", name, caution)
    warn_unless_converged(state)
    warn_of_misfit(state)
    return replace(state, seconds=problem.prepared.seconds + time.perf_counter() - started)


def _solve(problem: Problem, name: str, seed: int, earlier: Posterior | None) -> FitState:
    prepared, data = problem.prepared, problem.data
    recipe, seen, groups = prepared.recipe, prepared.observation, filled_segments(prepared)
    density, whole = problem.density(earlier)
    parts = [problem.cells(density.axis, group) for group in groups] if len(groups) > 1 else [whole]
    segments, diagnostics = [], []
    for index, cells in enumerate(parts):
        bins = cells.bins
        if len(parts) > 1:
            density = density.given(problem.bins(cells, density.axis))
        task = f"Sampling {name}" + f", segment {index + 1} of {len(parts)}" * (len(parts) > 1)
        posterior, diagnosed = sample(density, sampler_of(recipe), seed, task, index)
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
        t = seen.time(sample)
        then = [replace(each, posterior=each.posterior.during(((t, 1.0),))) for each in segments]
        return _smooth(then, segment_weights(segments, t))

    residuals = Residuals(
        data=data,
        kept=prepared.kept(data),
        moments=prepared.moments,
        spectrum=average,
        spectrum_at=at if len(segments) > 1 or posterior.follows_time else None,
        leverage=density.leverage(bins.frequency),
        axis=density.axis,
        channels=problem.channels.names,
    )
    n_draws = min(segment.posterior.n_draws for segment in segments)
    return FitState(
        hypothesis=name,
        model=problem.model,
        channels=problem.channels,
        recipe=replace(recipe, log_share=density.axis.log_share, draws=n_draws // recipe.chains),
        seed=seed,
        observation=seen,
        geometry=prepared.geometry,
        design=problem.design,
        excised=prepared.excised,
        splits=problem.splits,
        cuts=prepared.cuts,
        epochs=epochs_of(prepared, len(segments)),
        segments=tuple(segments),
        lines=measure_lines(data.fine, prepared.regions, average, problem.model.is_diagonal),
        checks=run_checks(residuals, seen.t0, seen.dt),
        diagnostics=worst_of(diagnostics),
        seconds=0.0,
        versions=package_versions(),
    )


def _smooth(segments: Sequence[Segment], weights: Float[np.ndarray, " segments"]) -> Spectrum:
    def spectrum(frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        pairs = zip(segments, weights, strict=True)
        return np.sum([w * s.posterior.central(frequency) for s, w in pairs if w], 0)

    return spectrum


def epochs_of(prepared: Prepared, n_segments: int) -> tuple[tuple[float, float], ...]:
    """The centres, in seconds, of a few runs of blocks, and each run's share of the data."""
    cells = next(iter(prepared.sums.values())).by_block
    count = cells.count.sum(1)
    n_epochs = min(len(count), max(_MAX_EPOCHS, n_segments))
    starts = np.arange(n_epochs) * len(count) // n_epochs
    total = sum_by_bin(count, starts)
    centres = sum_by_bin(count * cells.centre, starts) / total
    return tuple(
        zip(map(prepared.observation.time, centres), (total / total.sum()).tolist(), strict=True)
    )


def warn_unless_converged(state: FitState) -> None:
    """Say what went wrong with the fit, and what would help its engine."""
    if problems := "; ".join(state.diagnostics.problems):
        remedy = ENGINES[state.recipe.engine].remedy
        _LOGGER.warning("%s has not converged: %s. %s.", state.hypothesis, problems, remedy)
