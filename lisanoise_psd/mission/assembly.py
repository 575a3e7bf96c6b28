"""From prepared data to a store, and from a store to the prepared data that models take."""

import hashlib
import logging
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from lisanoise_psd._amounts import DAY
from lisanoise_psd._errors import InputError
from lisanoise_psd.instrument import nulls
from lisanoise_psd.mission.block_sums import BlockSums
from lisanoise_psd.mission.deliveries import Delivery
from lisanoise_psd.mission.growing import Masks, Store
from lisanoise_psd.preparation import excision, pipeline
from lisanoise_psd.preparation.block_cells import cell_starts
from lisanoise_psd.preparation.masks import kept_in, narrow_regions, report_losses
from lisanoise_psd.preparation.observation import Observation
from lisanoise_psd.preparation.plan import Plan
from lisanoise_psd.preparation.power_jumps import PowerJumps
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.recipe import Recipe
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import usable_samples
from lisanoise_psd.series.intervals import Cut
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.series.moments import Moments
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.intake import tdi_intake
from lisanoise_psd.tdi.joining import and_others, unfilled
from lisanoise_psd.tdi.orbits import mean_arms
from lisanoise_psd.tdi.record import TDI, part_of
from lisanoise_psd.wishart.bins import sum_by_bin
from lisanoise_psd.wishart.cells import Whitening
from lisanoise_psd.wishart.change_search import N_BANDS
from lisanoise_psd.wishart.periodograms import Periodograms

_LOGGER = logging.getLogger(__name__)
_PLANNED_ON = 7  # blocks: a week, which places the nulls and shows any filter


def store_of(prepared: Prepared, stored: Channels) -> Store:
    """Return the store of one record, whose samples were in the `stored` channels."""
    seen = prepared.observation
    _check_no_segments(prepared.recipe)
    glitches = tuple(cut for cut in prepared.cuts if cut.reason == "glitch")
    gaps = tuple(cut for cut in prepared.cuts if cut.reason != "glitch")
    return Store(
        plan=prepared.plan,
        first=seen,
        stored=stored,
        starts=next(iter(prepared.cell_sums.values())).starts,
        splits=prepared.splits,
        deliveries=(
            Delivery(0, seen.n_samples, seen.name, seen.path or "", seen.sha256 or "", gaps),
        ),
        closed=BlockSums(prepared.cell_sums, tuple(prepared.moments), glitches, prepared.glitches),
        jumps=prepared.power_jumps,
        masks=(prepared.excised, prepared.regions),
    )


def empty_store(tdi: TDI, recipe: Recipe) -> Store:
    """Return a plan with blocks of a day from the record's start, as its first days call for."""
    _check_no_segments(recipe)
    length = max(round(float(recipe.block_duration or DAY) / tdi.dt), 1)
    recipe = replace(recipe, block_duration=length * tdi.dt, evolving=False, steps=())
    # Whole blocks, so that the window is the store's. Gaps at the start do not count.
    first = int(
        intervals.complement(intervals.covered(tdi_intake(tdi).gaps), 0, len(tdi)).min(
            initial=len(tdi)
        )
    )
    first = first // length * length if first < len(tdi) else 0
    size = min((len(tdi) - first) // length, _PLANNED_ON) * length or len(tdi) - first
    intake = tdi_intake(part_of(tdi, first, first + size))
    prepared = pipeline.prepare(intake, recipe, [Whitening.FULL])
    plan = prepared.plan
    plan = replace(plan, grid=replace(plan.grid, blocks=[range(length)]))
    if plan.instrument and plan.design:
        # A day's Tukey window spoils all below 0.25 mHz. The windows for gaps are corrected.
        spoiled = excision.holes_for(plan.instrument, prepared.plan.grid, plan.recipe, False)
        top = max((high for low, high in spoiled if low <= plan.grid.band[0]), default=0.0)
        holes = [hole for hole in plan.holes if hole[1] > top]
        plan = replace(plan, grid=replace(plan.grid, ramped=True), holes=tuple(holes))
    # Lines and finer bins that a few days show would be frozen with no good reason.
    starts = cell_starts(plan, np.ones(len(plan.whitener.frequency), bool), ())
    return Store(
        plan=plan, first=prepared.observation, stored=intake.channels, starts=starts, splits=()
    )


def prepared_of(store: Store) -> Prepared:
    """Seek the lines in all data so far. Samples then count from the first that was delivered."""
    sums, shift = store.sums, store.span.start
    if not sums.periodograms:
        raise InputError(f"{store.deliveries[0].name} has no usable data. Add a file that has.")
    cuts = _cuts(store)
    seen = _observation(store, cuts) if store.masks is None else store.first
    plan = _plan(store, seen)
    data = {w: _moved(own, shift, seen.n_samples) for w, own in sums.periodograms.items()}
    full = data[plan.whitening()]
    jumps = PowerJumps(
        tuple(replace(jump, sample=jump.sample - shift) for jump in store.jumps.jumps),
        store.jumps.worth if store.masks else _evenness(full),
    )
    excised, regions = store.masks or _masks(plan, jumps.discounted(full))
    kept = kept_in(full, excised, regions)[store.starts]
    return Prepared(
        plan=plan,
        observation=seen,
        source=None,
        sums=data,
        moments=[_moved_moments(each, shift) for each in sums.moments],
        cuts=cuts,
        excised=excised,
        regions=regions,
        power_jumps=jumps,
        glitches=tuple(replace(each, sample=each.sample - shift) for each in sums.measured),
        cell_sums=data,
        block_cells={w: own.by_block.select(kept) for w, own in data.items()},
        settled_splits=store.splits,
    )


def _check_no_segments(recipe: Recipe) -> None:
    if recipe.every:
        raise InputError(
            "Segments are summed from the samples, which a store does not keep. Leave out every, "
            "and follow time with evolving."
        )


def _cuts(store: Store) -> tuple[Cut, ...]:
    """A gap that a later file has filled is none."""
    gaps = (gap for delivery in store.deliveries for gap in delivery.gaps)
    cuts = unfilled(gaps, store.usable, store.delivered) | {*store.sums.glitches}
    first, size = store.span.start, len(store.span)
    moved = (Cut(max(c.start - first, 0), min(c.stop - first, size), c.reason) for c in cuts)
    return tuple(sorted(moved))


def _observation(store: Store, cuts: tuple[Cut, ...]) -> Observation:
    """The checksum is that of the files' own, in order of time."""
    first, shift, deliveries = store.first, store.span.start, store.deliveries
    used = range(*(store.usable.ravel()[[0, -1]] - shift).tolist())
    sums = [each.sha256 for each in deliveries]
    return replace(
        first,
        name=and_others([each.name for each in deliveries]),
        sha256=hashlib.sha256("".join(sums).encode()).hexdigest() if sums[1:] else sums[0],
        n_samples=len(store.span),
        t0=first.time(shift),
        first_used=used.start,
        n_spanned=len(used),
        n_used=usable_samples(intervals.covered(cuts), used),
        n_blocks=max(round(len(used) / store.plan.grid.length), 1),
        path=None,
        files=tuple(each.path or each.name for each in deliveries),
        steps=tuple(jump.sample - shift for jump in store.jumps.jumps if jump.sudden),
        breaks=tuple(at - shift for at in store.plan.grid.breaks),
        ramped=store.plan.grid.ramped,
        tilt=None,
    )


def _plan(store: Store, seen: Observation) -> Plan:
    if store.masks:
        return store.plan
    shift, blocks = store.span.start, store.blocks_in(store.span.start, store.span.stop)
    plan = store.spanning(blocks[0].start, blocks[-1].stop)
    blocks = [range(block.start - shift, block.stop - shift) for block in blocks]
    grid, instrument = replace(plan.grid, blocks=blocks, breaks=seen.breaks), plan.instrument
    if instrument:
        geometry = instrument.geometry
        if geometry.orbits:
            arms = mean_arms(geometry.orbits, seen.t0, seen.time(seen.n_samples))
            geometry = replace(geometry, arms=arms)
        design = instrument.design.at(geometry.arms)
        instrument = replace(instrument, geometry=geometry, design=design, t0=seen.t0)
    return replace(plan, name=seen.name, grid=grid, instrument=instrument)


def _moved(data: Periodograms, shift: int, size: int) -> Periodograms:
    """A block that sticks out of the record ends with it."""
    rows = data.by_block
    spans, centre = (rows.spans - shift).clip(0, size), rows.centre - shift
    return replace(data, by_block=replace(rows, spans=spans, centre=centre))


def _moved_moments(moments: Moments, shift: int) -> Moments:
    if not shift:
        return moments
    span, peak = ((a - shift, b - shift) for a, b in (moments.span, moments.peak))
    return replace(moments, span=span, peak=peak, tile_edges=moments.tile_edges - shift)


def _evenness(data: Periodograms) -> float:
    """Return the share of its count that the sum is worth, as loud blocks outweigh the rest."""
    rows = data.by_block
    starts = np.arange(N_BANDS) * len(rows.frequency) // N_BANDS
    power, count = diagonal(rows.total).mean(-1), rows.count
    # The median cell of each band, which no line or null moves.
    level = np.ma.masked_invalid(
        np.divide(power, count, np.full_like(power, np.nan), where=count > 0)
    )
    bands = np.ma.array([np.ma.median(own, 1) for own in np.split(level, starts[1:], 1)])
    return float(np.ma.min(bands.mean(1) ** 2 / (bands**2).mean(1)))


def _masks(plan: Plan, data: Periodograms) -> Masks:
    """Leave out each null wherever the arms have taken it, and widen all to the cells' edges."""
    holes, band = plan.holes, plan.grid.band
    if plan.instrument and plan.instrument.geometry.orbits:
        swept = excision.holes_for(plan.instrument, plan.grid, plan.recipe, False)
        holes = (*holes, *(hole for hole in swept if band[0] < hole[0]))
    clear = intervals.outside(data.fine.frequency, holes)
    data = replace(data, fine=data.fine.scaled(1.0 * clear), leaks=data.leaks & clear)
    excised, regions = narrow_regions(plan.name, data, plan.recipe, holes)
    report_losses(data, regions)
    frequency, half = data.fine.frequency, plan.grid.frequency[0] / 2
    lasts = np.append(data.starts[1:], len(frequency)) - 1
    edges = np.column_stack([frequency[data.starts] - half, frequency[lasts] + half])

    def widened(low: float, high: float) -> tuple[float, float]:
        inside: Bool[np.ndarray, " nf"] = (low <= frequency) & (frequency <= high)
        touched = edges[sum_by_bin(1.0 * inside, data.starts) > 0]
        return float(touched.min(initial=low)), float(touched.max(initial=high))

    return (
        nulls.merge((widened(*hole) for hole in excised), band),
        tuple(replace(region, extent=widened(*region.extent)) for region in regions),
    )
