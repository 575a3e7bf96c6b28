"""The steps of the preparation that only TDI takes. Each makes a new plan from the one before."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from lisanoise_psd._amounts import WEEK
from lisanoise_psd.preparation import defaults, excision, null_power, passband, tailoring
from lisanoise_psd.preparation.block_grids import grid_of
from lisanoise_psd.preparation.generations import check_one_generation
from lisanoise_psd.preparation.instrument import Instrument
from lisanoise_psd.preparation.outline import Outline
from lisanoise_psd.preparation.plan import Plan
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.preparation.survey import Survey
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.tdi.arms import Geometry, find_geometry
from lisanoise_psd.tdi.intake import Intake
from lisanoise_psd.wishart.periodograms import Periodograms

# Data that shows no nulls is still set against a design, to see where a filter has cut it off.
_NO_NULLS = Geometry((1.0,) * 6, 1.5, "nominal")


def with_instrument(plan: Plan, intake: Intake, found: Survey, span: range, asked: Recipe) -> Plan:
    """The arms, the design, blocks in which the arms stay put, and the holes around the nulls."""
    seen, recipe = found.appearance, plan.recipe
    assert seen is not None and intake.tdi is not None
    snapshots = partial(null_power.snapshots, found.source, plan.grid, seen.highest, intake.t0)
    geometry = find_geometry(intake.tdi, seen.power, seen.outline, snapshots)
    if geometry is None:
        return plan
    check_one_generation(intake.tdi, found.source, plan.grid, geometry.arms)
    instrument = Instrument.of(geometry, plan.channels, intake.t0)
    if recipe.whiten:
        loudest, moving = instrument.most_unequal(intake.duration), bool(geometry.orbits)
        design = tailoring.tailored(loudest, seen.outline, band_of(recipe), moving)
        design = tailoring.with_sky(design, seen.outline, band_of(recipe))
        instrument = replace(instrument, design=design.at(geometry.arms))
    longest = excision.longest_block(geometry, intake.t0, intake.t0 + intake.duration)
    if longest < WEEK:
        plan = _with_grid(plan, *defaults.tdi_blocks(intake, span, asked, longest))
    holes = excision.holes_for(instrument, plan.grid, plan.recipe, seen.steep)
    return replace(plan, instrument=instrument, holes=holes)


def stopbands(plan: Plan, data: Periodograms, outline: Outline, t0: float) -> tuple[Interval, ...]:
    """The parts of the band that a filter has made unfit."""
    design = (plan.instrument or Instrument.of(_NO_NULLS, plan.channels, t0)).design
    return passband.stopbands(
        plan.name, data, outline, design, plan.recipe, plan.holes, bool(plan.design)
    )


def without_stopbands(plan: Plan, stopped: Sequence[Interval], given: Recipe) -> Plan:
    """Only those ends of the band move that the `given` recipe left open."""
    open_ends = given.f_min is None, given.f_max is None
    recipe = passband.narrowed(plan.name, plan.recipe, stopped, open_ends)
    return replace(_with_grid(plan, recipe, plan.grid.blocks), holes=(*plan.holes, *stopped))


def _with_grid(plan: Plan, recipe: Recipe, blocks: Sequence[range]) -> Plan:
    grid = grid_of(
        blocks, plan.grid.dt, recipe, plan.channels, intervals.merged([]), plan.grid.breaks
    )
    return replace(plan, recipe=recipe, grid=grid)
