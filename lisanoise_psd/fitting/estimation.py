"""From prepared periodograms to a fit's state: the steps that TDI and plain series share."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lisanoise_psd._errors import InputError, one_line
from lisanoise_psd._parallel import serial_blas
from lisanoise_psd.evaluation.residual_checks import Residuals, run_checks
from lisanoise_psd.evaluation.truth import Reference
from lisanoise_psd.fitting.misfit_warning import warn_of_known, warn_of_misfit
from lisanoise_psd.fitting.problem import Problem
from lisanoise_psd.fitting.singular_data import refusing_singular
from lisanoise_psd.fitting.through_time import block_fits, history_of, unfollowed_jumps
from lisanoise_psd.fitting.time_warnings import warn_of_time
from lisanoise_psd.inference.diagnostics import worst_of
from lisanoise_psd.inference.engines import ENGINES, sample
from lisanoise_psd.inference.posterior import Posterior
from lisanoise_psd.models.named import Named, model_named, name_of
from lisanoise_psd.preparation import defaults
from lisanoise_psd.preparation.glitch_wakes import cuts_with_wakes
from lisanoise_psd.preparation.pipeline import prepare
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.recipe import Recipe, band_of, sampler_of, splines_of
from lisanoise_psd.preparation.segments import filled_segments
from lisanoise_psd.results.glitch_excess import warn_of_glitches
from lisanoise_psd.results.state import FitState, Segment, package_versions
from lisanoise_psd.tdi.conventions import Basis
from lisanoise_psd.tdi.intake import Intake
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.exposure import MAX_EPOCHS, Epochs, pooled_epochs
from lisanoise_psd.wishart.line_profiles import measure_lines

_LOGGER = logging.getLogger(__name__)

_STALLED = (
    "More draws would not help, so sampling has stopped. The model may not suit the data: see its "
    'checks, or use engine="laplace"'
)


def prepared_for(intake: Intake, recipe: Recipe, hypotheses: Sequence[Named]) -> Prepared:
    """Read the data once for all of these. An unknown name is refused first."""
    known = defaults.before_reading(intake, recipe)
    models = [model_named(name, known) for name in hypotheses]
    by_block = any(model.by_block for model in models)
    return prepare(intake, recipe, {model.whitening for model in models}, by_block=by_block)


def fit_each(
    prepared: Prepared,
    hypotheses: Sequence[Named],
    seed: int,
    reference: Reference | None,
    failures: dict[str, str] | None = None,
) -> Iterator[FitState]:
    """Yield a fit for each hypothesis that has one, and put the others' causes in `failures`.

    If none has a fit, the first one's error is raised.

    The reference is only checked here, so that one which cannot score the fits wastes no time.
    """
    if reference:
        basis: Basis = "XYZ" if prepared.plan.channels.size == 3 else "AE"
        reference.check(band_of(prepared.recipe), prepared.geometry, prepared.observation, basis)
    errors = {}
    for hypothesis in hypotheses:
        try:
            state = estimate(prepared, hypothesis, seed)
        except Exception as error:  # a plug-in may raise anything
            errors[name_of(hypothesis)] = error
        else:
            yield state
    if len(errors) == len(hypotheses):
        raise errors[name_of(hypotheses[0])]
    for name, cause in zip(errors, map(cause_of, errors.values()), strict=True):
        _LOGGER.warning("%s failed, and is left out: %s", name, cause)
        if failures is not None:
            failures[name] = cause


def cause_of(error: BaseException) -> str:
    """Describe an error in one line, with its type unless it is our own."""
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return kind + one_line(error)


def problem_of(prepared: Prepared, hypothesis: Named) -> Problem:
    """Return the data as that hypothesis sees it."""
    model = model_named(hypothesis, prepared.recipe)
    return Problem(prepared, model.settled(band_of(prepared.recipe)))


def estimate(
    prepared: Prepared, hypothesis: Named, seed: int, like: FitState | None = None
) -> FitState:
    """Bin, sample, diagnose and check. The search starts from a fit that is `like` this one."""
    problem = problem_of(prepared, hypothesis)
    if like and _can_start(like, problem):
        problem = replace(problem, start=like.posterior)
    return solve(problem, name_of(hypothesis), seed)


def _can_start(earlier: FitState, problem: Problem) -> bool:
    """A chain of such fits begins anew whenever the data doubles, so that no choice grows stale."""
    prepared = problem.prepared
    one, other = (
        (model, channels, splines_of(recipe, None), seen.n_used.bit_length())
        for model, channels, recipe, seen in (
            (earlier.model, earlier.channels, earlier.recipe, earlier.observation),
            (problem.model, problem.channels, prepared.recipe, prepared.observation),
        )
    )
    return one == other and prepared.recipe.knots == "uniform"


def solve(problem: Problem, name: str, seed: int, earlier: Posterior | None = None) -> FitState:
    """The same for any model, perhaps with the choices of an `earlier` fit."""
    started = time.perf_counter()
    with serial_blas(), refusing_singular(problem, name):
        state = _solve(problem, name, seed, earlier)
    if caution := ENGINES[state.recipe.engine].caution:
        _LOGGER.warning("%s %s", name, caution)
    warn_of_time(state, len(problem.data.by_block.centre))
    warn_unless_converged(state)
    warn_of_glitches(state)
    axis = state.posterior.axis
    if not (problem.known and warn_of_known(problem.bins(axis))):
        warn_of_misfit(state)
    return replace(state, seconds=problem.prepared.seconds + time.perf_counter() - started)


def _solve(problem: Problem, name: str, seed: int, earlier: Posterior | None) -> FitState:
    prepared, data = problem.prepared, problem.data
    recipe, seen, groups = prepared.recipe, prepared.observation, filled_segments(prepared)
    density, bins = problem.density(earlier)
    segments, diagnostics, segmented = [], [], len(groups) > 1
    for index, own in enumerate(map(problem.periodograms, groups) if segmented else [data]):
        if segmented:
            bins = problem.bins(density.axis, own)
            density = density.given(bins.scaled(recipe.eta))
        task = f"Sampling {name}" + f", segment {index + 1} of {len(groups)}" * segmented
        posterior, diagnosed = sample(density, sampler_of(recipe), seed, task, index)
        diagnostics.append(diagnosed)
        blocks = own.by_block
        segments.append(
            Segment(
                start=seen.time(blocks.spans[0, 0]),
                stop=seen.time(blocks.spans[-1, 1]),
                centre=seen.time(np.average(blocks.centre, weights=blocks.count.sum(1))),
                bins=steady_bins(bins, density.steadied, recipe.eta),
                posterior=posterior,
            )
        )

    fits = block_fits(problem, segments)
    residuals = Residuals(
        data=data,
        kept=prepared.kept(data),
        moments=prepared.moments,
        fits=fits,
        leverage=density.leverage(bins.frequency),
        axis=density.axis,
        channels=problem.channels.names,
        history=history_of(prepared, fits),
        jumps=unfollowed_jumps(problem, posterior),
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
        cuts=cuts_with_wakes(prepared),
        epochs=epochs_of(prepared, len(segments), posterior.steps),
        segments=tuple(segments),
        lines=measure_lines(data.fine, prepared.regions, fits.expected, problem.model.is_diagonal),
        checks=run_checks(residuals, seen.t0, seen.dt),
        diagnostics=worst_of(diagnostics),
        seconds=0.0,
        versions=package_versions(),
        history=residuals.history,
        glitches=prepared.glitches,
    )


def steady_bins(bins: Cells, steadied: Cells | None, eta: float) -> Cells:
    """Return what a segment keeps: its `bins`, unless a change has been taken out of them."""
    return steadied.scaled(1 / eta) if steadied else bins.sum_time()


def epochs_of(prepared: Prepared, n_segments: int, steps: Sequence[float] = ()) -> Epochs:
    """The centres, in seconds, of a few runs of blocks, and each run's share of the data."""
    cells = next(iter(prepared.sums.values())).by_block
    n_runs = max(MAX_EPOCHS, n_segments)
    return pooled_epochs(prepared.exposure(cells), cells.count.sum(1), n_runs, steps)


def warn_unless_converged(state: FitState) -> None:
    """Say what went wrong with the fit, and what would help its engine."""
    if problems := "; ".join(state.diagnostics.problems):
        remedy = _STALLED if state.diagnostics.stalled else ENGINES[state.recipe.engine].remedy
        _LOGGER.warning("%s has not converged: %s. %s.", state.hypothesis, problems, remedy)
