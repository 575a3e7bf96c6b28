"""Figures of merit: the strain sensitivity, the requirement, and the SNR of reference sources."""

import logging
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from lisanoise_psd._amounts import CHUNK, SECONDS, SINGLE_ROUNDING
from lisanoise_psd._errors import InputError, check_choice, check_number
from lisanoise_psd.comparisons.estimate import Estimate, FitEstimate, ModelEstimate, Times
from lisanoise_psd.comparisons.frame import half_decades, own_times
from lisanoise_psd.inference.posterior import BAND_QUANTILES, SUMMARY_DRAWS
from lisanoise_psd.instrument import nulls
from lisanoise_psd.instrument.component import LINK_NOISES
from lisanoise_psd.instrument.noise_model import NoiseModel, link_spectra
from lisanoise_psd.instrument.sensitivity import MEGAPARSEC, in_form, strain_psd
from lisanoise_psd.models.budget.summary import budget_of, has_budget
from lisanoise_psd.results.evaluator import Evaluator, checked_frequencies
from lisanoise_psd.series.intervals import Interval, outside
from lisanoise_psd.tdi.conventions import SOLAR_MASS, SPEED_OF_LIGHT, USUAL_BAND
from lisanoise_psd.wishart.bins import FrequencyAxis

_LOGGER = logging.getLogger(__name__)
_POINTS = 240  # on a curve: 20 in each of the response's ripples
_MISSION = 4.0 * SECONDS["y"]
# The allocations, with the default knees of 2 and 0.4 mHz.
_REQUIRED_LINKS = NoiseModel(
    oms=15e-12, test_mass=3e-15, test_mass_break=8e-3, filters="continuous"
)


@dataclass(frozen=True)
class _Source:
    """Two equal masses on a circular orbit, whose inspiral ends at the last stable one."""

    mass: float  # of each, in Suns, redshifted
    distance: float  # Mpc: the luminosity distance
    frequency: float | None = None  # Hz at the mission's start; None if it merges at its end


_SOURCES = {
    "white dwarfs at 1 mHz": _Source(0.5, 1e-3, 1e-3),
    "white dwarfs at 5 mHz": _Source(0.5, 1e-2, 5e-3),
    "black holes of 30 Suns, from 15 mHz": _Source(30.0, 100.0, 0.015),
    "inspiral of 10⁵ Suns at z = 3": _Source(4 * 1e5 / 2, 26e3),
    "inspiral of 10⁶ Suns at z = 3": _Source(4 * 1e6 / 2, 26e3),
}


def sensitivity(
    estimate: Estimate, frequency: Float[np.ndarray, " nf"], times: Times, channels: str, n: int = 0
) -> Float[np.ndarray, "draws nf"]:
    """Return S_h in 1/Hz: of `n` draws, or else of the estimate.

    It is the harmonic mean over the `times`, because squared SNRs add.
    """

    def at(t: float | None) -> Float[np.ndarray, "draws nf"]:
        if n:
            noise = estimate.draws(frequency, t, channels, n)
        else:
            noise = estimate.matrices(frequency, t, channels)[None]
        arms, error = estimate.arms(t), estimate.arm_error(t)
        return strain_psd(noise, frequency, channels, arms, estimate.generation, error)

    return 1 / np.average([1 / at(t) for t, _ in times], 0, [share for _, share in times])


def required_psd(
    estimate: Estimate, frequency: Float[np.ndarray, " nf"], times: Times, channels: str
) -> Float[np.ndarray, " nf"]:
    """Return S_h in 1/Hz for the required noises, with the estimate's mean arms."""
    arms = np.mean([estimate.arms(t) for t, _ in times], 0)
    model = ModelEstimate("", replace(_REQUIRED_LINKS, arms=arms))
    return sensitivity(model, frequency, [(None, 1.0)], channels)[0]


def doubt(estimate: Estimate) -> str:
    """Return a sentence if it is a budget that cannot tell its instrument from the sky."""
    fit = estimate.state if isinstance(estimate, FitEstimate) else None
    if not (fit and has_budget(fit) and budget_of(fit).posterior.ambiguous):
        return ""
    return (
        f"{estimate.label} cannot tell a sky from a change in the links' shapes, so its instrument "
        "may be far outside its intervals. Fit more data, or declare the shapes in a Budget."
    )


def fit_sensitivity(asked: Evaluator, f: Any, form: str, n: int) -> Float[np.ndarray, "draws *f"]:
    """Return the same for a user: of the fit, component and time that are `asked` for."""
    check_choice(
        "component, unless it is None,", asked.state.component or "instrument", ["instrument"]
    )
    fit, frequency = (
        FitEstimate("The fit", asked.state),
        checked_frequencies(f, asked.state.frequency_range),
    )
    if asked.state.component and doubt(fit):
        _LOGGER.warning(doubt(fit))
    parts = np.array_split(frequency, len(frequency) * max(n, 1) // CHUNK + 1)
    times = _times(fit, asked.t)
    psd = np.hstack([sensitivity(fit, part, times, fit.holds.channels, n) for part in parts])
    if fit.blurs_arms or not fit.state.design:  # its curves do not follow the nulls
        psd[:, ~outside(frequency, fit.state.excised)] = np.nan
    return in_form(psd, frequency, form).reshape(len(psd), *np.shape(f))


def sensitivity_band(
    asked: Evaluator, f: Any, form: str, level: float
) -> tuple[Float[np.ndarray, "*f"], Float[np.ndarray, "*f"]]:
    """Return its pointwise, equal-tailed band."""
    tail = (1 - check_number("level", level, 0, 1, exclusive=True)) / 2
    edges = np.quantile(fit_sensitivity(asked, f, form, SUMMARY_DRAWS), [tail, 1 - tail], 0)
    return edges[0, ...], edges[1, ...]


def fit_requirement(asked: Evaluator) -> pd.DataFrame:
    """Return the `margins` of a fit, at the time that is `asked` for."""
    fit = FitEstimate("The fit", asked.state)
    if (table := margins(fit, _times(fit, asked.t), fit.holds.channels, fit.band)).empty:
        raise InputError("The requirement is for 0.1 mHz to 1 Hz. Fit some of that band.")
    if doubt(fit):
        _LOGGER.warning(doubt(fit))
    return table


def margins(estimate: Estimate, times: Times, channels: str, band: Interval) -> pd.DataFrame:
    """Return the required amplitude over the instrument's, in each half decade of the `band`.

    The rows are of the curve, and then of a budget's links.
    """
    band = max(band[0], USUAL_BAND[0]), min(band[1], 1.0)  # Hz: what the requirement is for
    if band[0] >= band[1]:
        return pd.DataFrame()
    frequency, links = known_frequencies(estimate, times, band), []
    if isinstance(estimate, FitEstimate) and has_budget(estimate.state):
        links = _link_margins(estimate, times[0][0] if len(times) == 1 else None, band)
        estimate = replace(estimate, state=estimate.state.of("instrument"))
    found = sensitivity(estimate.smooth, frequency, times, channels, SUMMARY_DRAWS)
    room = required_psd(estimate, frequency, times, channels) / found
    curve = _margins("sensitivity", room, frequency, band)
    return pd.concat([curve, *links], ignore_index=True)


def known_frequencies(estimate: Estimate, times: Times, band: Interval) -> Float[np.ndarray, " nf"]:
    """Return a grid on the `band`, in Hz, without what the estimate has excised at any time."""
    frequency = FrequencyAxis(*band, 0.5).frequency(np.linspace(0, 1, _POINTS)).clip(*band)
    holes = [hole for t, _ in times for hole in estimate.excised(t)]
    for t, _ in times:  # at a null itself, the curve is 0 / 0
        holes += nulls.around_nulls(estimate.arms(t), estimate.generation, USUAL_BAND[0], band)
    return frequency[outside(frequency, holes)]


def source_snrs(
    psd: Float[np.ndarray, "draws nf"], frequency: Float[np.ndarray, " nf"], band: Interval
) -> dict[str, Float[np.ndarray, " draws"]]:
    """Return the SNR of each reference source in four years, within the `band` in Hz.

    Its square is a mean over the sky, polarisation and inclination:
    `ρ² = 4 ∫ (4/5) (5/24) π^(-4/3) M^(5/3) f^(-7/3) / (D² S_h) df`, for the chirp mass M.
    """
    found = {}
    for name, source in _SOURCES.items():
        total = 2 * source.mass * SOLAR_MASS  # s
        chirp_mass, last = total / 4**0.6, 1 / (6**1.5 * np.pi * total)
        # f^(-8/3) falls at this rate.
        fall = _MISSION * 256 / 5 * np.pi ** (8 / 3) * chirp_mass ** (5 / 3)
        start = source.frequency or (last ** (-8 / 3) + fall) ** (-3 / 8)
        stop = max(start ** (-8 / 3) - fall, last ** (-8 / 3)) ** (-3 / 8)
        start, stop = max(start, band[0]), min(stop, band[1])
        if start < stop:
            f = np.geomspace(start, stop, _POINTS)
            curves = np.exp([np.interp(np.log(f), np.log(frequency), row) for row in np.log(psd)])
            power = 2 / 3 * np.pi ** (-4 / 3) * chirp_mass ** (5 / 3) * f ** (-7 / 3)
            seconds = source.distance * MEGAPARSEC / SPEED_OF_LIGHT
            found[name] = np.sqrt(np.trapezoid(power / curves, f)) / seconds
    return found


def _times(fit: FitEstimate, t: float | None) -> Times:
    return own_times(fit) if t is None else [(t, 1.0)]


def _link_margins(fit: FitEstimate, t: float | None, band: Interval) -> list[pd.DataFrame]:
    budget, frequency = budget_of(fit.state), np.geomspace(*band, _POINTS // 2)
    ratios, posterior = budget.ratios(frequency, SUMMARY_DRAWS), budget.posterior
    if t is not None and len(fit.state.segments) > 1:
        own = min(fit.state.segments, key=lambda segment: abs(segment.centre - t))
        ratios = budget_of(replace(fit.state, segments=(own,))).ratios(frequency, SUMMARY_DRAWS)
    elif t is not None:
        ratios = ratios * posterior.link_gains(np.array([t]), posterior.spaced(len(ratios)))
    links = replace(budget.catalogue.links, laser_frequency=_REQUIRED_LINKS.laser_frequency)
    allowed = link_spectra(_REQUIRED_LINKS, frequency) / link_spectra(links, frequency)
    with np.errstate(divide="ignore"):
        room = allowed / ratios[..., : len(LINK_NOISES)]
    return [_margins(name, room[..., i], frequency, band) for i, name in enumerate(LINK_NOISES)]


def _margins(
    name: str,
    room: Float[np.ndarray, "draws nf"],
    frequency: Float[np.ndarray, " nf"],
    band: Interval,
) -> pd.DataFrame:
    """`room` is the required power over the estimate's."""
    rows = []
    for low, high in pairwise(half_decades(band)):
        if (inside := (frequency >= low) & (frequency <= high)).any():
            worst = np.sqrt(room[:, inside].min(1))
            margin, lower, upper = np.quantile(worst, BAND_QUANTILES, method="nearest")
            rows.append(
                {
                    "of": name,
                    "f_min": low,
                    "f_max": high,
                    "frequency": frequency[inside][np.median(room[:, inside], 0).argmin()],
                    "margin": margin,
                    "lower": lower,
                    "upper": upper,
                    "probability": np.mean(worst >= 1 - SINGLE_ROUNDING),
                }
            )
    return pd.DataFrame(rows)
