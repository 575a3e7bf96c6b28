"""Fit other samples with all that a fit has settled: its arms, cuts, blocks, bins and knots."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lisanoise_psd._parallel import serial_blas
from lisanoise_psd.fitting.estimation import estimate_with, warn_unless_converged, with_crossover
from lisanoise_psd.fitting.misfit_warning import warn_of_misfit
from lisanoise_psd.fitting.residuals import LATER_CUTS, NAME, ResidualReader
from lisanoise_psd.hypotheses.hypothesis import Hypothesis, whitening_of
from lisanoise_psd.inference import gibbs
from lisanoise_psd.inference.diagnostics import worst_of
from lisanoise_psd.preparation.block_grids import grid_of
from lisanoise_psd.preparation.instrument import Instrument
from lisanoise_psd.preparation.masks import kept_in, report_losses
from lisanoise_psd.preparation.pipeline import prepare_again
from lisanoise_psd.preparation.plan import Plan
from lisanoise_psd.preparation.recipe import sampler_of, splines_of
from lisanoise_psd.pspline.density import build_model
from lisanoise_psd.pspline.splines import Splines
from lisanoise_psd.results.state import FitState, Segment
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import plan_blocks
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.tdi.intake import Intake
from lisanoise_psd.wishart.bins import temper


class Refitter:
    """Shared by a fit and its refits, so that Gibbs steps carry on one chain from any of them."""

    def __init__(self, state: FitState) -> None:
        self._state, self._regions = state, tuple(line.region for line in state.lines)
        seen, self.residuals = state.observation, ResidualReader(state)
        blocks = plan_blocks(seen.span, seen.n_spanned / seen.n_blocks)
        gaps = intervals.covered(cut for cut in state.cuts if cut.reason not in LATER_CUTS)
        self._plan = plan_of(state, NAME, blocks, gaps, seen.dt, seen.t0)
        self._splines = with_crossover(_splines_of(state), state.design)
        diagonal_design = state.design.diagonal if state.design else state.channels.basis != "XYZ"
        self._hypothesis = Hypothesis(
            n_cross_basis=self._splines.cross_size, diagonal_design=diagonal_design
        )
        self._whitening = whitening_of(self._hypothesis)
        self._chains: list[gibbs.Chain] = []
        self._warned = False  # a long chain of steps says once what is wrong with its data

    def fit(self, intake: Intake, seed: int) -> FitState:
        """A whole posterior, with its diagnostics and checks."""
        state = self._state
        prepared = prepare_again(
            intake, self._plan, state.observation, self._regions, self._whitening
        )
        self.residuals.check_level(prepared.periodograms(self._whitening).fine)
        return estimate_with(prepared, state.hypothesis, self._hypothesis, self._splines, seed)

    def step(self, intake: Intake, rng: np.random.Generator) -> FitState:
        """One draw. The lines stay as they were."""
        started = time.perf_counter()
        state, recipe, seen = self._state, self._state.recipe, self._state.observation
        axis, segments, chains, diagnostics = state.posterior.axis, [], [], []
        source = self._plan.source(intake)
        with serial_blas():
            self._chains = self._chains or [self._first_chain(s) for s in state.segments]
            for segment, chain in zip(state.segments, self._chains, strict=True):
                some = [
                    block
                    for block in self._plan.grid.blocks
                    if segment.start < seen.time((block.start + block.stop) / 2) < segment.stop
                ]
                with np.errstate(invalid="ignore"):
                    (data,) = self._plan.periodograms(source, [self._whitening], some).values()
                kept = kept_in(data, (), self._regions)
                cells = self._plan.in_channels(data, state.channels).binned(
                    kept, axis, recipe.n_bins
                )
                bins, log_jacobian = cells.bins, cells.log_jacobian[0]
                self.residuals.check_level(bins)
                if not self._warned and (data.leaks & (data.fine.count == 0)).any():
                    self._warned = True
                    report_losses(data, ())
                moved, diagnosed = gibbs.advance(
                    chain, temper(bins, recipe.eta), sampler_of(recipe), rng
                )
                chains.append(moved)
                diagnostics.append(diagnosed)
                segments.append(
                    replace(
                        segment, bins=bins, log_jacobian=log_jacobian, posterior=moved.posterior
                    )
                )
        self._chains = chains
        if recipe.engine == "laplace":  # NUTS diverges now and then in any long chain of steps
            warn_unless_converged(state.hypothesis, worst_of(diagnostics))
        stepped = replace(
            state,
            observation=seen.of_residual(NAME, None),
            segments=tuple(segments),
            checks={},
            diagnostics=worst_of(diagnostics),
            seconds=time.perf_counter() - started,
        )
        self._warned = self._warned or warn_of_misfit(stepped)
        return stepped

    def _first_chain(self, segment: Segment) -> gibbs.Chain:
        posterior, bins = segment.posterior, temper(segment.bins, self._state.recipe.eta)
        splines = replace(self._splines, bases=posterior.bases)
        return gibbs.Chain(build_model(bins, posterior.axis, splines, posterior.scale), posterior)


def plan_of(
    state: FitState, name: str, blocks: Sequence[range], gaps: Intervals, dt: float, t0: float
) -> Plan:
    """That with which the fit's data was prepared, for these blocks of a record."""
    channels, instrument = state.channels.orthogonal, None
    if state.geometry and state.design:
        instrument = Instrument(state.geometry, replace(state.design, diagonal=False), t0)
    elif state.geometry:
        instrument = Instrument.of(state.geometry, channels, t0)
    return Plan(
        name=name,
        recipe=state.recipe,
        channels=channels,
        grid=grid_of(blocks, dt, state.recipe, channels, gaps),
        instrument=instrument,
        holes=state.excised,
    )


def _splines_of(state: FitState) -> Splines:
    """The fit's own curves and knots, which are neither placed nor refined again."""
    first, *cross = state.posterior.bases[-1]
    size = state.recipe.n_basis
    assert size is not None
    cross_size = 0 if not cross else size if cross[0].size == first.size else cross[0].size
    return replace(splines_of(state.recipe, cross_size), refine=False, bases=state.posterior.bases)
