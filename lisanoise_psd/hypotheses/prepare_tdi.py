"""From a TDI record to AET periodograms, its arms, and the cuts around its nulls."""

import logging
import time
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.hypotheses.estimation import Prepared
from lisanoise_psd.hypotheses.observation import Observation, check_band, usable
from lisanoise_psd.hypotheses.recipe import Recipe
from lisanoise_psd.pspline.bins import WishartBins, sandwich
from lisanoise_psd.pspline.blocks import periodogram, plan_blocks, tukey
from lisanoise_psd.pspline.series import scan
from lisanoise_psd.references import nulls
from lisanoise_psd.references.design import Design
from lisanoise_psd.references.noise_model import NoiseModel
from lisanoise_psd.tdi.arms import SEARCHED_BAND, Geometry, describe_arms, find_geometry
from lisanoise_psd.tdi.conventions import rotate_spectrum
from lisanoise_psd.tdi.record import TDI
from lisanoise_psd.tdi.transients import check_no_dropouts, steady_span

_LOGGER = logging.getLogger(__name__)

_WEEK = 604_800.0  # s
_MIN_CYCLES = 4  # of f_min in a block
_CUT_PER_BLUR = 25  # a fourth-order null smeared over ±w is 1% too high at 25 w
_MAX_CUT = 4e-3  # Hz on either side of a blurred null
_IMPLAUSIBLE_LEVEL = 1e12  # times the design; the two units are 1e29 apart
_LOOSE_ARMS = 0.3  # the whitened change that the arms' error may cause at the lowest frequency
_ARM_SOURCES = {
    "given": "as given",
    "nulls": "found from the nulls",
    "nominal": "nominal, as no null is sampled",
}


def prepare_tdi(tdi: TDI, recipe: Recipe) -> Prepared:
    """Do once, for all hypotheses, everything that needs the samples."""
    started = time.perf_counter()
    if not isinstance(tdi, TDI):
        raise InputError(
            f"The data is a {type(tdi).__name__}, not a TDI record. "
            "Make one with load_tdi(path) or TDI(xyz, dt, units)."
        )
    name = tdi._origin.name
    recipe = recipe._completed(f_min=1e-4, f_max=min(0.1, 0.4 / tdi.dt), log_share=0.5, n_basis=40)
    band = recipe._band
    target = recipe.block_duration or max(_WEEK, 2 * _MIN_CYCLES / band[0])
    check_band(name, band, tdi.dt)
    _check_duration(name, min(tdi.duration, target), band[0])
    span = steady_span(tdi)
    sha256 = scan(tdi._stored, len(tdi), span, tdi._origin.channels, name)
    check_no_dropouts(tdi, span)

    blocks = plan_blocks(span, target / tdi.dt)
    duration = len(blocks[0]) * tdi.dt
    _check_duration(name, duration, band[0])
    # Each tapered end lasts a period of f_min or more, or the steep low edge would be lost.
    recipe = recipe._completed(block_duration=target, taper=max(2 / (band[0] * duration), 0.1))
    window = tukey(len(blocks[0]), recipe.taper or 0.0)
    _LOGGER.info(
        "%s: %.4g days in %d block(s); transients cut: %d samples at the start, %d at the end",
        *(name, len(span) * tdi.dt / 86_400, len(blocks), span.start, len(tdi) - span.stop),
    )
    read_aet = partial(tdi.read, basis="AET")
    highest = max(band[1], SEARCHED_BAND)
    # T is so quiet at low frequency that a drift too small to see would swamp it.
    enbw = recipe.taper_cost == "enbw"
    fine = periodogram(read_aet, blocks, window, tdi.dt, highest, enbw, detrend=True)

    geometry = _geometry(tdi, fine)
    design = _design(tdi, geometry) if geometry else None
    holes = _holes(geometry, design, window, tdi.dt, recipe) if geometry and design else ()
    fine = usable(name, fine, band, holes)
    if geometry and design:
        _warn_of_units(tdi, fine, design)
        _warn_of_loose_arms(geometry, design, fine.frequency[:1])
    observation = Observation(
        name=name,
        sha256=sha256,
        n_samples=len(tdi),
        dt=tdi.dt,
        t0=tdi.t0,
        first_used=span.start,
        n_used=len(span),
        n_blocks=len(blocks),
        units=tdi.units,
        laser_frequency=tdi.laser_frequency,
    )
    return Prepared(
        fine=fine,
        recipe=recipe,
        observation=observation,
        seconds=time.perf_counter() - started,
        geometry=geometry,
        design=design if recipe.whiten else None,
        excised=holes,
    )


def _check_duration(name: str, duration: float, f_min: float) -> None:
    if duration * f_min < _MIN_CYCLES:
        raise InputError(
            f"{name}: too little data for the band, as f_min = {f_min:g} Hz needs blocks of "
            f"{_MIN_CYCLES / f_min:,.0f} s and these have {duration:,.0f} s. "
            "Give longer data or blocks, or raise f_min."
        )


def _geometry(tdi: TDI, fine: WishartBins) -> Geometry | None:
    power = np.einsum("fjj->fj", rotate_spectrum(fine.total, "AET", "XYZ")).real
    geometry = find_geometry(tdi, fine.frequency, power / fine.count[0], fine.count[0])
    if geometry:
        arms, source = describe_arms(geometry.arms), _ARM_SOURCES[geometry.source]
        _LOGGER.info("TDI %g with arms of %s (%s)", geometry.generation, arms, source)
    else:
        _LOGGER.warning(
            "%s shows no TDI nulls where its arms would put them, so it is fitted without "
            "whitening. If it does have nulls, check dt and use longer blocks.",
            tdi._origin.name,
        )
    return geometry


def _design(tdi: TDI, geometry: Geometry) -> Design:
    model = NoiseModel(
        arms=geometry.arms,
        generation=geometry.generation,
        filters="continuous",
        laser_frequency=tdi.laser_frequency,
    )
    return Design(model, tdi.units, diagonal=False)


def _holes(
    geometry: Geometry,
    design: Design,
    window: Float[np.ndarray, " length"],
    dt: float,
    recipe: Recipe,
) -> tuple[nulls.Interval, ...]:
    band = recipe._band
    if recipe.excision is None:
        cut = min(_CUT_PER_BLUR * geometry.blur, _MAX_CUT)
        spoiled = nulls.spoiled_by_window(design, window, dt, band)
    else:
        cut, spoiled = recipe.excision, ()
    around = nulls.around_nulls(geometry.arms, geometry.generation, cut, band)
    holes = nulls.merge([*spoiled, *around], band)
    if holes:
        listed = ", ".join(f"{1e3 * low:.3f}-{1e3 * high:.3f}" for low, high in holes)
        _LOGGER.info("Left out, where the spectrum falls too steeply: %s mHz", listed)
    return holes


def _warn_of_units(tdi: TDI, fine: WishartBins, design: Design) -> None:
    some = slice(None, None, len(fine.count) // 100 + 1)
    expected = design.spectrum(fine.frequency[some])[:, 0, 0].real * fine.count[some]
    level = np.median(fine.total[some, 0, 0].real / expected)
    if not 1 / _IMPLAUSIBLE_LEVEL < level < _IMPLAUSIBLE_LEVEL:
        _LOGGER.warning(
            "%s has %.0e times the noise power of LISA. Check that its units are really %r.",
            *(tdi._origin.name, level, tdi.units),
        )


def _warn_of_loose_arms(
    geometry: Geometry, design: Design, lowest: Float[np.ndarray, " 1"]
) -> None:
    """At low frequency a slight inequality of the arms leaks much of A and E into T."""
    stretch = 1 + geometry.error * np.array([1, 0, 0, 0, 0, 1])
    stretched = replace(design, model=replace(design.model, arms=stretch * geometry.arms))
    ratio = sandwich(np.linalg.inv(design.root(lowest)), stretched.spectrum(lowest))
    if np.abs(np.linalg.eigvalsh(ratio) - 1).max() > _LOOSE_ARMS:
        _LOGGER.warning(
            "The arms are known only to %.1g s. Near %.1g Hz that can bias T and its cross-terms "
            "beyond their bands: give the arms, or raise f_min.",
            geometry.error * geometry.arms[0],
            lowest[0],
        )
