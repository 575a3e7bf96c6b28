"""Fit other samples with all that a fit has settled: its arms, cuts, blocks, bins and knots."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from lisanoise_psd._parallel import serial_blas
from lisanoise_psd.fitting.estimation import solve, steady_bins, warn_unless_converged
from lisanoise_psd.fitting.known_noise import KnownReader
from lisanoise_psd.fitting.misfit_warning import warn_of_known, warn_of_misfit
from lisanoise_psd.fitting.problem import Problem
from lisanoise_psd.fitting.residual_input import LATER_CUTS, NAME, Residual, ResidualReader
from lisanoise_psd.inference import gibbs
from lisanoise_psd.inference.diagnostics import worst_of
from lisanoise_psd.models.model import Setting
from lisanoise_psd.preparation.block_cells import cell_starts
from lisanoise_psd.preparation.block_grids import grid_of
from lisanoise_psd.preparation.block_times import exposure_of, timed
from lisanoise_psd.preparation.instrument import Instrument
from lisanoise_psd.preparation.masks import kept_in, report_losses
from lisanoise_psd.preparation.pipeline import prepare_again
from lisanoise_psd.preparation.plan import Plan
from lisanoise_psd.preparation.recipe import sampler_of
from lisanoise_psd.results.state import FitState, Segment
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Source, plan_blocks
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.periodograms import Periodograms
from lisanoise_psd.wishart.timed_bins import TimedBins


@dataclass(frozen=True)
class Walk:
    """How far a fit's Gibbs steps have come."""

    chains: tuple[gibbs.Chain, ...]  # by segment
    warned: bool  # a long walk says once what is wrong with its data


class Refitter:
    """What all refits of one fit share."""

    def __init__(self, state: FitState) -> None:
        self._state, self._regions = state, tuple(line.region for line in state.lines)
        seen, self.residuals = state.observation, ResidualReader(state)
        blocks = plan_blocks(seen.span, seen.n_spanned / seen.n_blocks)
        gaps = intervals.covered(cut for cut in state.cuts if cut.reason not in LATER_CUTS)
        self._plan = plan_of(state, NAME, blocks, gaps, seen.dt, seen.t0)
        grid = replace(self._plan.grid, breaks=seen.breaks, ramped=seen.ramped)
        self._plan = replace(self._plan, grid=grid)

    def fit(self, residual: Residual, seed: int) -> FitState:
        """A whole posterior, with its diagnostics and checks."""
        state, whitening = self._state, self._state.model.whitening
        reader = self._known if residual.known is not None else None
        prepared = prepare_again(
            residual.intake,
            self._plan,
            state.observation,
            self._regions,
            whitening,
            by_block=state.model.by_block,
        )
        self.residuals.check_level(prepared.periodograms(whitening).fine)
        known = None
        if reader:
            (cells,) = prepared.block_cells.values()
            kept = prepared.kept(prepared.periodograms(whitening))
            starts = cell_starts(self._plan, kept, prepared.splits)
            parts = [(cells, prepared.exposure(cells))]
            known = reader.on_cells(residual.known, residual.stated, starts, parts)
        problem = Problem(prepared, state.model, state.splits, known)
        refitted = solve(problem, state.hypothesis, seed, state.posterior)
        return replace(refitted, glitches=state.glitches)

    def step(
        self, residual: Residual, walk: Walk | None, rng: np.random.Generator
    ) -> tuple[FitState, Walk]:
        """One draw; the first, if there is no `walk` yet. The lines stay as they were."""
        started, state, warned = time.perf_counter(), self._state, bool(walk and walk.warned)
        source, recipe = self._plan.source(residual.intake), state.recipe
        reader = self._known if residual.known is not None else None
        segments, chains, diagnostics = [], [], []
        with serial_blas():
            before = walk.chains if walk else tuple(map(self._first_chain, state.segments))
            pairs = list(zip(state.segments, before, strict=True))
            sums = [self._sums(source, segment, chain.density.axis) for segment, chain in pairs]
            if reader:
                timed_bins = [given for _, given in sums if isinstance(given, TimedBins)]
                parts = [(given.cells, given.exposure) for given in timed_bins]
                known = reader.on_cells(residual.known, residual.stated, self._cell_starts, parts)
            for (segment, chain), (leaky, given) in zip(pairs, sums, strict=True):
                if reader and isinstance(given, TimedBins):
                    given = known.beside(given)
                if leaky and not warned:
                    warned = True
                    report_losses(leaky, ())
                warned = warned or warn_of_known(given)
                moved, diagnosed = gibbs.advance(
                    chain, given.scaled(recipe.eta), sampler_of(recipe), rng
                )
                chains.append(moved)
                diagnostics.append(diagnosed)
                bins = steady_bins(given, moved.steadied, recipe.eta)
                segments.append(replace(segment, bins=bins, posterior=moved.posterior))
        stepped = replace(
            state,
            observation=state.observation.of_residual(NAME, None),
            segments=tuple(segments),
            checks={},
            history=None,
            diagnostics=worst_of(diagnostics),
            seconds=time.perf_counter() - started,
        )
        if stepped.diagnostics.approximate:  # NUTS diverges now and then in any long walk
            warn_unless_converged(stepped)
        return stepped, Walk(tuple(chains), warned or warn_of_misfit(stepped))

    def _sums(
        self, source: Source, segment: Segment, axis: FrequencyAxis
    ) -> tuple[Periodograms | None, Cells]:
        """A segment's periodograms if leakage has cost them some, and the model's bins."""
        state, seen, data = (
            self._state,
            self._state.observation,
            self._periodograms(source, segment),
        )
        kept = kept_in(data, (), self._regions)
        layout = kept, axis, state.recipe.n_bins, state.splits
        given = data.binned(*layout)
        if state.model.by_block:
            blocks = data.by_block.select(np.logical_or.reduceat(kept, data.starts))
            exposure = exposure_of(blocks, state.cuts, self._plan.grid.taper, seen)
            given = timed(given, data.edges(*layout), blocks, exposure, seen)
        self.residuals.check_level(given)
        return data if (data.leaks & (data.fine.count == 0)).any() else None, given

    def _periodograms(self, source: Source, segment: Segment) -> Periodograms:
        state, plan = self._state, self._plan
        own = [
            block
            for block in plan.grid.blocks
            if segment.start < state.observation.time((block.start + block.stop) / 2) < segment.stop
        ]
        starts = self._cell_starts if state.model.by_block else None
        with np.errstate(invalid="ignore"):
            (data,) = plan.periodograms(source, [state.model.whitening], own, starts).values()
        return plan.in_channels(data, state.channels)

    @cached_property
    def _cell_starts(self) -> Int[np.ndarray, " cells"]:
        return cell_starts(self._plan, self._kept, self._state.splits)

    @cached_property
    def _known(self) -> KnownReader:
        """The cells between `_cell_starts` are the ones that `prepare` makes."""
        frequency, starts = self._plan.whitener.frequency, self._cell_starts
        middles = np.add.reduceat(frequency, starts) / np.diff(starts, append=len(frequency))
        warn = self.residuals.warn_once
        return KnownReader(self._state, frequency, middles[self._kept[starts]], warn)

    @cached_property
    def _kept(self) -> Bool[np.ndarray, " nf"]:
        lines = [region.extent for region in self._regions]
        return intervals.outside(self._plan.whitener.frequency, lines)

    def _first_chain(self, segment: Segment) -> gibbs.Chain:
        state, posterior = self._state, segment.posterior
        setting = Setting(recipe=state.recipe, design=state.design, geometry=state.geometry)
        bins = segment.bins.scaled(state.recipe.eta)
        return gibbs.Chain(
            state.model.density_like(posterior, bins, setting, resume=True), posterior
        )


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
