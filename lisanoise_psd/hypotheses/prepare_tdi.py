"""From a TDI record to whitened periodograms, its arms, and what is cut from it."""

import logging
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd._parallel import serial_blas
from lisanoise_psd.hypotheses import excision, null_power, tilings
from lisanoise_psd.hypotheses.hypothesis import BUILT_IN, hypothesis_for
from lisanoise_psd.hypotheses.observation import Observation, check_band
from lisanoise_psd.hypotheses.prepared import Blocks, Prepared, narrow_features
from lisanoise_psd.hypotheses.recipe import Recipe
from lisanoise_psd.hypotheses.whitening import Instrument, Whitener, too_little_data
from lisanoise_psd.pspline import intervals
from lisanoise_psd.pspline.bins import WishartBins, sandwich
from lisanoise_psd.pspline.blocks import MAX_BLOCK, Source, Tiling
from lisanoise_psd.pspline.glitches import survey
from lisanoise_psd.pspline.intervals import Cut
from lisanoise_psd.pspline.series import scan
from lisanoise_psd.tdi.arms import find_geometry
from lisanoise_psd.tdi.null_search import SEARCHED_BAND
from lisanoise_psd.tdi.record import TDI, check_record
from lisanoise_psd.tdi.transients import steady_span

_LOGGER = logging.getLogger(__name__)

_WEEK = 604_800.0  # s
_MIN_CYCLES = 4  # of f_min in a block
_IMPLAUSIBLE_LEVEL = 1e12  # times the design; the two units are 1e29 apart
_LOOSE_ARMS = 0.3  # the whitened change that the arms' error may cause at the lowest frequency


def prepare_tdi(tdi: TDI, recipe: Recipe, hypotheses: Sequence[str] = BUILT_IN) -> Prepared:
    """Do once, for all `hypotheses`, everything that needs the samples."""
    check_record(tdi)
    started = time.perf_counter()
    recipe = _with_band(tdi, recipe)
    diagonals = {hypothesis_for(name, recipe).diagonal_design for name in hypotheses}
    with serial_blas():
        prepared = _prepare(tdi, recipe, diagonals)
    return replace(prepared, seconds=time.perf_counter() - started)


def _with_band(tdi: TDI, recipe: Recipe) -> Recipe:
    name, (lowest, highest) = tdi._origin.name, tdi._origin.passband
    recipe = recipe._completed(
        f_min=max(1e-4, lowest),
        f_max=min(0.1, 0.4 / tdi.dt, highest),
        log_share=0.5,
        n_basis=40,
        glitches=True,
    )
    low, high = recipe._band
    check_band(name, recipe._band, tdi.dt)
    if low < lowest or high > highest:
        raise InputError(
            f"{name} is filtered to {lowest:g} to {highest:g} Hz, and the band is {low:g} to "
            f"{high:g} Hz. Put f_min and f_max inside the filter's."
        )
    _check_duration(name, min(tdi.duration, recipe.block_duration or np.inf), low)
    return recipe


def _prepare(tdi: TDI, asked: Recipe, diagonals: set[bool]) -> Prepared:
    name = tdi._origin.name
    found = scan(tdi._stored, len(tdi), tdi._origin.channels, name, tdi._gaps, continuous=True)
    source = Source(tdi._stored, intervals.covered(found.gaps))
    span = steady_span(tdi, source.gaps)
    ends = intervals.merged([*source.gaps, (span.start, span.stop)])
    cuts = [*found.gaps, *intervals.labelled(intervals.complement(ends, 0, len(tdi)), "transient")]

    highest = min(SEARCHED_BAND[1], tdi._origin.passband[1])
    recipe, tiling = _tiled(tdi, span, asked, _WEEK, highest)
    moments, power = [], None
    for surveyed in survey(source, tiling, recipe._band, bool(recipe.glitches)):
        cuts += intervals.labelled(surveyed.glitches, "glitch")
        moments += surveyed.moments
        power = null_power.pooled(power, null_power.power_of(surveyed.spectra, tiling, highest))
    if power is None:
        raise too_little_data(name, 0, recipe._band)

    snapshots = partial(null_power.snapshots, source, tiling, highest, tdi.t0)
    geometry = find_geometry(tdi, power, snapshots)
    instrument = (
        Instrument.of(geometry, tdi.units, tdi.laser_frequency, tdi.t0) if geometry else None
    )
    if geometry and geometry.orbits:
        longest = excision.longest_block(geometry, tdi.t0, tdi.t0 + tdi.duration)
        if longest < _WEEK:
            recipe, tiling = _tiled(tdi, span, asked, longest, 0.0)
    holes = excision.holes_for(instrument, tiling, recipe) if instrument else ()
    whitener = Whitener(name, tiling, recipe._band, holes, instrument, recipe.whiten)
    blocks = Blocks(source, tiling, whitener)
    views = blocks.periodograms({False, *map(whitener.view, diagonals)})
    excised, features = narrow_features(name, views, recipe, holes)

    observation = Observation(
        name=name,
        sha256=found.sha256,
        n_samples=len(tdi),
        dt=tdi.dt,
        t0=tdi.t0,
        first_used=span.start,
        n_spanned=len(span),
        n_used=source.n_used(span),
        n_blocks=len(tiling.blocks),
        units=tdi.units,
        laser_frequency=tdi.laser_frequency,
        layout=tdi._origin.layout,
        path=tdi._origin.path,
        notes=tdi._origin.notes,
    )
    _report(observation, cuts, instrument, excised)
    if instrument:
        _warn_of_units(tdi, views[False].fine, instrument, recipe.whiten)
        _warn_of_loose_arms(instrument, whitener.frequency[:1])
    return Prepared(
        recipe=recipe,
        observation=observation,
        views=views,
        moments=moments,
        cuts=tuple(sorted(cuts)),
        blocks=blocks if recipe.every else None,
        geometry=geometry,
        design=instrument.design if instrument and recipe.whiten else None,
        excised=excised,
        features=features,
    )


def _tiled(
    tdi: TDI, span: range, recipe: Recipe, preferred: float, highest: float
) -> tuple[Recipe, Tiling]:
    name, f_min = tdi._origin.name, recipe._band[0]
    preferred = min(preferred, MAX_BLOCK / 4 * tdi.dt)
    target = recipe.block_duration or max(preferred, 2 * _MIN_CYCLES / f_min)
    blocks = tilings.blocks_of(name, span, tdi.dt, target, recipe.every)
    duration = len(blocks[0]) * tdi.dt
    _check_duration(name, duration, f_min)
    # Each tapered end lasts a period of f_min or more, or the steep low edge would be lost.
    recipe = recipe._completed(block_duration=target, taper=max(2 / (f_min * duration), 0.1))
    return recipe, tilings.tdi_tiling(blocks, tdi.dt, recipe, tdi._basis, highest)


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


def _warn_of_units(tdi: TDI, fine: WishartBins, instrument: Instrument, whitened: bool) -> None:
    some = np.flatnonzero(fine.count)[:: len(fine.count) // 100 + 1]
    expected = 1.0 if whitened else instrument.design.spectrum(fine.frequency[some])[:, 0, 0].real
    level = np.median(fine.total[some, 0, 0].real / (expected * fine.count[some]))
    if not 1 / _IMPLAUSIBLE_LEVEL < level < _IMPLAUSIBLE_LEVEL:
        _LOGGER.warning(
            "%s has %.0e times the noise power of LISA. Check that its units are really %r.",
            *(tdi._origin.name, level, tdi.units),
        )


def _warn_of_loose_arms(instrument: Instrument, lowest: Float[np.ndarray, " 1"]) -> None:
    """At low frequency a slight inequality of the arms leaks much of A and E into T."""
    geometry, design = instrument.geometry, instrument.design
    stretch = 1 + geometry.error * np.array([1, 0, 0, 0, 0, 1])
    stretched = design.at(tuple(stretch * geometry.arms))
    ratio = sandwich(np.linalg.inv(design.root(lowest)), stretched.spectrum(lowest))
    if np.abs(np.linalg.eigvalsh(ratio) - 1).max() > _LOOSE_ARMS:
        _LOGGER.warning(
            "The arms are known only to %.1g s. Near %.1g Hz that can bias T and its cross-terms "
            "beyond their bands: give the arms, or raise f_min.",
            geometry.error * geometry.arms[0],
            lowest[0],
        )
