"""From a TDI record to whitened periodograms, its arms, and what is cut from it."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lisanoise_psd._errors import InputError
from lisanoise_psd._parallel import serial_blas
from lisanoise_psd.preparation import (
    block_grids,
    cautions,
    excision,
    null_power,
    passband,
    tailoring,
)
from lisanoise_psd.preparation.observation import Observation, check_band
from lisanoise_psd.preparation.outline import Outline
from lisanoise_psd.preparation.prepared import Blocks, Prepared, narrow_regions, report_losses
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.preparation.reconnaissance import reconnoitre
from lisanoise_psd.preparation.whitening import Instrument, Whitener
from lisanoise_psd.references import nulls
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import MAX_BLOCK, BlockGrid
from lisanoise_psd.series.envelope import unwindowed
from lisanoise_psd.series.intervals import Cut, Interval
from lisanoise_psd.series.scan import scan
from lisanoise_psd.tdi.arms import Geometry, find_geometry
from lisanoise_psd.tdi.null_search import SEARCHED_BAND
from lisanoise_psd.tdi.record import TDI, check_record
from lisanoise_psd.tdi.transients import steady_span
from lisanoise_psd.wishart.periodograms import Periodograms

_LOGGER = logging.getLogger(__name__)

_WEEK = 604_800.0  # s
_MIN_CYCLES = 4  # of f_min in a block
# Data that shows no nulls is still set against a design, to see where a filter has cut it off.
_NO_NULLS = Geometry((1.0,) * 6, 1.5, "nominal")


def prepare_tdi(tdi: TDI, recipe: Recipe, diagonals_for: Callable[[Recipe], set[bool]]) -> Prepared:
    """Do once, for all hypotheses, everything that needs the samples."""
    check_record(tdi)
    started = time.perf_counter()
    banded = _with_band(tdi, recipe)
    diagonals = diagonals_for(banded)
    with serial_blas():
        prepared = _prepare(tdi, banded, diagonals, (recipe.f_min is None, recipe.f_max is None))
    return replace(prepared, seconds=time.perf_counter() - started)


def _with_band(tdi: TDI, recipe: Recipe) -> Recipe:
    name, (lowest, highest) = tdi._origin.name, tdi._origin.passband
    recipe = recipe._completed(
        f_min=max(1e-4, lowest),
        f_max=min(0.1, 0.4 / tdi.dt, highest, tdi._origin.flat_to),
        log_share=0.5,
        n_basis=40,
        glitches=True,
    )
    low, high = band_of(recipe)
    check_band(name, band_of(recipe), tdi.dt)
    if low < lowest or high > highest:
        raise InputError(
            f"{name} is filtered to {lowest:g} to {highest:g} Hz, and the band is {low:g} to "
            f"{high:g} Hz. Put f_min and f_max inside the filter's."
        )
    if high > tdi._origin.flat_to:
        _LOGGER.warning(
            "%s was downsampled by a filter that takes power above %.3g Hz. The fit includes it.",
            *(name, tdi._origin.flat_to),
        )
    _check_duration(name, min(tdi.duration, recipe.block_duration or np.inf), low)
    return recipe


def _prepare(tdi: TDI, asked: Recipe, diagonals: set[bool], auto: tuple[bool, bool]) -> Prepared:
    """`auto` says which ends of the band were left to us, and may therefore move."""
    name = tdi._origin.name
    found = scan(tdi._stored, len(tdi), tdi._origin.channels, name, tdi._gaps, continuous=True)
    source, gaps = unwindowed(name, tdi._stored, found.gaps, len(tdi))
    span = steady_span(source.read, len(tdi), source.gaps)
    ends = intervals.merged([*source.gaps, (span.start, span.stop)])
    cuts = [*gaps, *intervals.labelled(intervals.complement(ends, 0, len(tdi)), "transient")]

    recipe, grid = _tiled(tdi, span, asked, _WEEK, min(SEARCHED_BAND[1], tdi._origin.passband[1]))
    seen = reconnoitre(name, source, grid, recipe)
    cuts, outline = cuts + seen.glitches, seen.outline
    snapshots = partial(null_power.snapshots, source, grid, seen.highest, tdi.t0)
    geometry = find_geometry(tdi, seen.power, outline, snapshots)
    instrument = _instrument(tdi, geometry, outline, recipe) if geometry else None
    if geometry and geometry.orbits:
        longest = excision.longest_block(geometry, tdi.t0, tdi.t0 + tdi.duration)
        if longest < _WEEK:
            recipe, grid = _tiled(tdi, span, asked, longest, 0.0)
    holes = excision.holes_for(instrument, grid, recipe, seen.steep) if instrument else ()

    def whitened(left_out: Sequence[Interval]) -> tuple[Blocks, dict[bool, Periodograms]]:
        whitener = Whitener(name, grid, band_of(recipe), left_out, instrument, recipe.whiten)
        blocks = Blocks(source, grid, whitener)
        return blocks, blocks.whole(name, {False, *map(whitener.view, diagonals)})

    blocks, views = whitened(holes)
    guess = instrument or Instrument.of(_NO_NULLS, tdi.units, tdi.laser_frequency, tdi.t0)
    stopped = passband.stopbands(
        name, views[False], outline, guess.design, recipe, holes, bool(instrument and recipe.whiten)
    )
    if stopped:
        recipe = passband.narrowed(name, recipe, stopped, auto)
        grid = block_grids.tdi_grid(grid.blocks, tdi.dt, recipe, tdi._basis)
        blocks, views = whitened([*holes, *stopped])
    excised, regions = narrow_regions(name, views[False], recipe, holes)
    report_losses(views[False], regions)

    observation = Observation(
        name=name,
        sha256=found.sha256,
        n_samples=len(tdi),
        dt=tdi.dt,
        t0=tdi.t0,
        first_used=span.start,
        n_spanned=len(span),
        n_used=source.n_used(span),
        n_blocks=len(grid.blocks),
        units=tdi.units,
        laser_frequency=tdi.laser_frequency,
        layout=tdi._origin.layout,
        path=tdi._origin.path,
        notes=tdi._origin.notes,
    )
    _report(observation, cuts, instrument, excised)
    clean = outline.unspoiled(band_of(recipe))
    stretches = intervals.complement(source.gaps, span.start, span.stop)
    longest_stretch = range(*stretches[np.diff(stretches).argmax()])
    cautions.warn_of_rounding(tdi, longest_stretch, outline, clean)
    if instrument:
        cautions.warn_of_units(tdi, outline, instrument.design, band_of(recipe))
        cautions.warn_of_loose_arms(instrument, blocks.whitener.frequency[:1])
        cautions.warn_of_loud_t(name, outline, instrument.most_unequal(tdi.duration), clean)
    return Prepared(
        recipe=recipe,
        observation=observation,
        views=views,
        moments=seen.moments,
        cuts=tuple(sorted(cuts)),
        blocks=blocks if recipe.every else None,
        geometry=geometry,
        design=instrument.design if instrument and recipe.whiten else None,
        excised=nulls.merge([*excised, *stopped], band_of(recipe)),
        regions=regions,
    )


def _instrument(tdi: TDI, geometry: Geometry, outline: Outline, recipe: Recipe) -> Instrument:
    baseline = Instrument.of(geometry, tdi.units, tdi.laser_frequency, tdi.t0)
    if not recipe.whiten:
        return baseline
    loudest = baseline.most_unequal(tdi.duration)
    design = tailoring.tailored(loudest, outline, band_of(recipe), bool(geometry.orbits))
    return replace(baseline, design=design.at(geometry.arms))


def _tiled(
    tdi: TDI, span: range, recipe: Recipe, preferred: float, highest: float
) -> tuple[Recipe, BlockGrid]:
    name, f_min = tdi._origin.name, band_of(recipe)[0]
    preferred = min(preferred, MAX_BLOCK / 4 * tdi.dt)
    target = recipe.block_duration or max(preferred, 2 * _MIN_CYCLES / f_min)
    blocks = block_grids.blocks_of(name, span, tdi.dt, target, recipe.every)
    duration = len(blocks[0]) * tdi.dt
    _check_duration(name, duration, f_min)
    # Each tapered end lasts a period of f_min or more, or the steep low edge would be lost.
    recipe = recipe._completed(block_duration=target, taper=max(2 / (f_min * duration), 0.1))
    return recipe, block_grids.tdi_grid(blocks, tdi.dt, recipe, tdi._basis, highest)


def _check_duration(name: str, duration: float, f_min: float) -> None:
    if duration * f_min < _MIN_CYCLES:
        raise InputError(
            f"{name}: too little data for the band, as f_min = {f_min:g} Hz needs blocks of "
            f"{_MIN_CYCLES / f_min:,.0f} s and these have {duration:,.0f} s. "
            "Give longer data, raise f_min, or raise block_duration or every if they are set."
        )


def _report(
    seen: Observation,
    cuts: list[Cut],
    instrument: Instrument | None,
    excised: Sequence[intervals.Interval],
) -> None:
    reasons = Counter(cut.reason for cut in cuts)
    _LOGGER.info(
        "%s: %.4g days in %d block(s), which is %.2f%% of the record; cut: %s",
        *(seen.name, seen.n_used * seen.dt / 86_400, seen.n_blocks),
        100 * seen.n_used / seen.n_samples,
        ", ".join(f"{reason} ({count})" for reason, count in reasons.items()) or "nothing",
    )
    if instrument:
        _LOGGER.info("%s", instrument.geometry.describe())
    else:
        _LOGGER.warning(
            "%s shows no TDI nulls where its arms would put them, so it is fitted without "
            "whitening. If it does have nulls, check dt and use longer blocks.",
            seen.name,
        )
    if excised:
        listed = ", ".join(f"{1e3 * low:.3f}-{1e3 * high:.3f}" for low, high in excised[:12])
        more = ", ..." * (len(excised) > 12)
        _LOGGER.info("Left out, where leakage or other noise fills a null: %s%s mHz", listed, more)
