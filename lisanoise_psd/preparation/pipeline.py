"""From any samples to whitened periodograms, for TDI, plain series and residuals alike.

    screen, and find the jumps -> plan the blocks -> survey -> find the instrument -> sum -> mask

Each step returns a new record, and changes none that it was given. A residual joins at the survey,
with the plan of the fit that it belongs to.
"""

import logging
import time
from collections.abc import Collection, Sequence
from dataclasses import replace

from lisanoise_psd._amounts import WEEK
from lisanoise_psd._errors import InputError
from lisanoise_psd._parallel import serial_blas
from lisanoise_psd.instrument import nulls
from lisanoise_psd.instrument.pulses import Glitch
from lisanoise_psd.preparation import cautions, defaults, tdi_steps
from lisanoise_psd.preparation.block_cells import with_block_cells
from lisanoise_psd.preparation.block_grids import grid_of
from lisanoise_psd.preparation.excision import longest_block
from lisanoise_psd.preparation.glitch_search import GlitchSearch
from lisanoise_psd.preparation.masks import lost_in, narrow_regions, report_losses
from lisanoise_psd.preparation.observation import Observation, observation_of
from lisanoise_psd.preparation.plan import Plan, mixing_of
from lisanoise_psd.preparation.power_jumps import PowerJumps
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.recipe import Recipe
from lisanoise_psd.preparation.segments import without_sparse_segments
from lisanoise_psd.preparation.survey import Survey, survey
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Source
from lisanoise_psd.series.envelope import unwindowed
from lisanoise_psd.series.intervals import Cut, Interval, Intervals
from lisanoise_psd.series.short_spectra import short_spectra
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.tdi.intake import Intake
from lisanoise_psd.tdi.null_search import SEARCHED_BAND
from lisanoise_psd.tdi.transients import steady_span
from lisanoise_psd.wishart.cells import Whitening
from lisanoise_psd.wishart.line_search import LineRegion
from lisanoise_psd.wishart.periodograms import Periodograms

_LOGGER = logging.getLogger(__name__)


def prepare(
    intake: Intake, recipe: Recipe, whitenings: Collection[Whitening], *, by_block: bool = False
) -> Prepared:
    """Do once, for all models that need these `whitenings`, everything that needs the samples.

    `by_block` asks for `Prepared.block_cells` too, which takes one more pass.
    """
    started, asked = time.perf_counter(), defaults.before_reading(intake, recipe)
    defaults.check_before_reading(intake, asked)
    wanted = {Whitening.FULL, *whitenings}
    with serial_blas():
        source, span, power_jumps, cuts, sha256 = _screened(intake, asked)
        plan = _first_plan(intake, span, asked, source.gaps)
        if asked.evolving:
            given = [round((step - intake.t0) / intake.dt) for step in asked.steps]
            power_jumps = power_jumps.with_given(given)
            plan = _split(plan, power_jumps)
        found = survey(source, plan, first=True)
        if found.appearance:
            surveyed, plan = plan.grid, tdi_steps.with_instrument(plan, intake, found, span, asked)
            if plan.grid.blocks != surveyed.blocks:
                found = _surveyed_again(found, plan)
        (sums, glitches), nulls_holes = _summed(plan, source, found, wanted), plan.holes
        stopped: Sequence[Interval] = ()
        if found.appearance:
            outline, data = found.appearance.outline, power_jumps.discounted(sums[plan.whitening()])
            stopped = tdi_steps.stopbands(plan, data, outline, intake.t0)
        if stopped:
            plan = tdi_steps.without_stopbands(plan, stopped, recipe)
            sums, glitches = _summed(plan, source, found, wanted)
        data = sums[plan.whitening()]
        excised, regions = narrow_regions(
            plan.name, power_jumps.discounted(data), plan.recipe, nulls_holes
        )
        report_losses(data, regions)
        seen = observation_of(intake, sha256, span, found.source.gaps, plan.grid)
        prepared = Prepared(
            plan=plan,
            observation=replace(seen, steps=power_jumps.steps, breaks=plan.grid.breaks),
            source=found.source,
            sums=sums,
            moments=found.moments,
            cuts=tuple(sorted([*cuts, *found.glitches])),
            excised=nulls.merge([*excised, *stopped], plan.grid.band),
            regions=regions,
            power_jumps=power_jumps,
            glitches=glitches,
        )
        if found.appearance:
            cautions.report(prepared.observation, prepared.cuts, plan.instrument, excised)
            cautions.warn_of_tdi(intake, plan, found.appearance.outline, found.source.gaps, span)
        prepared = without_sparse_segments(prepared, find_lines=True)
        if by_block:
            prepared = with_block_cells(prepared)
    return _finished(prepared, started)


def prepare_again(
    intake: Intake,
    plan: Plan,
    seen: Observation,
    regions: tuple[LineRegion, ...],
    whitening: Whitening,
    *,
    by_block: bool = False,
) -> Prepared:
    """Put a residual through a fit's `plan`. The intake's gaps are the fit's cuts."""
    started = time.perf_counter()
    with serial_blas():
        scanned = intake.scanned()
        if len(scanned.gaps) > len(intake.gaps):
            raise new_gaps()
        source = plan.source(intake)
        tiles = short_spectra(source, intake.n_samples, intake.dt, plan.grid.band)
        power_jumps = PowerJumps.of(tiles, seen.span, plan.grid.length).with_given(seen.breaks)
        plan = _split(plan, power_jumps) if plan.recipe.evolving else plan
        seen = replace(seen, steps=power_jumps.steps, breaks=plan.grid.breaks)
        found = survey(source, plan, first=False)
        sums = plan.periodograms(found.source, [whitening])
        (data,) = sums.values()
        report_losses(data, ())
        prepared = Prepared(
            plan=plan,
            observation=seen.of_residual(intake.name, scanned.sha256),
            source=found.source,
            sums=sums,
            moments=found.moments,
            cuts=tuple(intake.gaps),
            excised=nulls.merge([*plan.holes, *lost_in(data)], plan.grid.band),
            regions=regions,
            power_jumps=power_jumps,
        )
        prepared = without_sparse_segments(prepared, find_lines=False)
        if by_block:
            prepared = with_block_cells(prepared)
    return _finished(prepared, started)


def new_gaps() -> InputError:
    """The refusal of a residual that lacks samples which the fit used."""
    return InputError(
        "The residual has NaNs, infinities or zeros where the fit had data. "
        "Mend it, or make a new fit."
    )


def _screened(intake: Intake, asked: Recipe) -> tuple[Source, range, PowerJumps, list[Cut], str]:
    """The samples without any window, their steady span and its jumps, the cuts, the checksum."""
    size, scanned = intake.n_samples, intake.scanned()
    bare, cuts = unwindowed(intake.name, intake.read, scanned.gaps, size)
    source = replace(bare, mixing=mixing_of(intake.channels, intake.channels.orthogonal))
    span = range(*intervals.complement(source.gaps, 0, size).ravel()[[0, -1]].tolist())
    grid = _first_plan(intake, span, asked, source.gaps).grid
    tiles = short_spectra(source, size, intake.dt, grid.band)
    power_jumps = PowerJumps.of(tiles, span, grid.length)
    if intake.channels.is_tdi:
        # A loud or quiet spell at either end is no transient, so the search stops at its step.
        edges = [(step, step + 1) for step in power_jumps.lasting_steps(span)]
        steady = steady_span(source.read, size, intervals.merged([*source.gaps, *edges]))
        if steady != span:
            span, power_jumps = steady, PowerJumps.of(tiles, steady, grid.length)
    ends = intervals.merged([*source.gaps, (span.start, span.stop)])
    transients = intervals.labelled(intervals.complement(ends, 0, size), "transient")
    for cut in transients:
        if (
            cut.stop - cut.start > 2 * power_jumps.lasting
        ):  # a cut is twice as long as what it is made for
            _LOGGER.warning(
                "%s is unlike the rest from t = %.15g to %.15g s, which is cut as a transient. "
                "The fit does not describe that time.",
                *(intake.name, intake.t0 + intake.dt * cut.start, intake.t0 + intake.dt * cut.stop),
            )
    return source, span, power_jumps, cuts + transients, scanned.sha256


def _summed(
    plan: Plan, source: Source, found: Survey, wanted: Collection[Whitening]
) -> tuple[dict[Whitening, Periodograms], tuple[Glitch, ...]]:
    """The glitches are measured in the same pass, from the `source` that still has them."""
    search = GlitchSearch(plan, source, intervals.covered(found.glitches))
    return plan.periodograms(found.source, wanted, examine=search.examine), search.found


def _split(plan: Plan, power_jumps: PowerJumps) -> Plan:
    """With its blocks split at these jumps too."""
    breaks = {*plan.grid.breaks, *(jump.sample for jump in power_jumps.jumps)}
    return replace(plan, grid=replace(plan.grid, breaks=tuple(sorted(breaks))))


def _first_plan(intake: Intake, span: range, asked: Recipe, gaps: Intervals) -> Plan:
    """For TDI it reaches above the band, where there may be nulls that show the arms."""
    channels = intake.channels.orthogonal
    if channels.is_tdi:
        recipe, blocks = defaults.tdi_blocks(intake, span, asked, _preferred_block(intake))
    else:
        recipe, blocks = defaults.series_blocks(intake, span, asked, gaps)
    grid = grid_of(blocks, intake.dt, recipe, channels, gaps)
    searched = min(SEARCHED_BAND[1], intake.origin.passband[1])
    grid = replace(grid, highest=max(grid.highest, searched))
    return Plan(name=intake.name, recipe=recipe, channels=channels, grid=grid)


def _preferred_block(intake: Intake) -> float:
    """In seconds: a week, unless the record's own arms move too far in one."""
    tdi = intake.tdi
    if tdi is None or not (tdi.orbits and tdi.arms):
        return WEEK
    geometry = Geometry(tdi.arms, tdi.generation or 2, "given", orbits=tdi.orbits)
    return min(longest_block(geometry, intake.t0, intake.t0 + intake.duration), WEEK)


def _surveyed_again(first: Survey, plan: Plan) -> Survey:
    """New blocks bare the glitches that the ends of the old ones' windows hid."""
    again = survey(replace(first.source, recall=None), plan, first=True)
    return replace(again, glitches=first.glitches + again.glitches, appearance=first.appearance)


def _finished(prepared: Prepared, started: float) -> Prepared:
    """Only segments need the samples again, and their stored transforms take much memory."""
    source = prepared.source if prepared.recipe.every else None
    return replace(prepared, source=source, seconds=time.perf_counter() - started)
