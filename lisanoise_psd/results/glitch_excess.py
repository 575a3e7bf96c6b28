"""The power that glitches add to a fit: those too faint to cut, and those too faint to find.

Their number in each factor of SNR is taken to be `n exp(−αx − βx²)`, with `x = log(ρ / threshold)`:
a power law that may turn over. Those found give n, α and β, and so the energy of the others.
"""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from lisanoise_psd.inference.posterior import BAND_LEVEL
from lisanoise_psd.instrument.pulses import Glitch, pulse, step_response
from lisanoise_psd.preparation.glitch_search import FAINTEST_SNR
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series import intervals
from lisanoise_psd.series.matrices import decorrelating, diagonal, squared

_LOGGER = logging.getLogger(__name__)
_REACH = 10 * FAINTEST_SNR  # up to which that form is fitted
_MATCH = 0.95  # of a glitch's SNR, that the search's nearest filter has
_COMPLETE = FAINTEST_SNR / _MATCH + 1  # above which the search misses few, so that they count
_SNRS = np.geomspace(1, _REACH, 200)  # fainter ones than 1 are so many that they are Gaussian noise
_SLOPES = np.linspace(-2, 2, 41)  # α, all as likely; beyond 2 the faintest would hold all energy
_BENDS = np.linspace(-1, 1, 21).clip(0)  # β: as likely none as any, to a width of a factor of two
_FITTED = 3  # a glitch's onset, decay and size, each of which adds 1 to its squared SNR
_PROBES = 8  # frequencies in each half decade
_DRAWS = 4000  # which place a 5% quantile to 3% of a deviation


class Excess(NamedTuple):
    """In one band, as shares of the power in A and E."""

    f_min: float  # Hz
    f_max: float
    excess: float
    lower: float
    upper: float
    band: float  # half the width of the fit's own 90% band


def glitch_excess(state: FitState) -> list[Excess]:
    """Return it for each half decade; nothing, if no faint glitch was found."""
    sure = [each for each in state.glitches if not each.is_foreign]
    faint, left = [g for g in sure if g.snr < _REACH], [g for g in sure if not g.is_cut]
    if not ((faint or left) and state.design and state.geometry):
        return []
    low, high = np.log10(state.frequency_range)
    edges = np.logspace(low, high, max(round(2 * (high - low)), 1) + 1)
    frequency = np.logspace(low, high, 2 * _PROBES * (len(edges) - 1) + 1)[1::2]
    evaluator = Evaluator(state, state.channels.orthogonal.basis)
    spectrum = evaluator.spectrum(frequency)
    power = diagonal(spectrum)[:, :2].sum(1)
    steps = step_response(state.design, frequency)
    whitened = squared(decorrelating(spectrum) @ steps).sum(1)
    widths = frequency * np.log(frequency[1] / frequency[0])
    seconds = state.observation.n_used * state.observation.dt

    def shares(glitches: list[Glitch]) -> Float[np.ndarray, "glitches nf"]:
        """What each adds, for a squared SNR of 1."""
        links, decays = [g.link for g in glitches], np.array([g.decay for g in glitches])
        shapes = squared(pulse(frequency, decays[:, None]))
        unit = 4 * (shapes * whitened.T[links]) @ widths
        return 2 / seconds * shapes * squared(steps[:, :2]).sum(1).T[links] / power / unit[:, None]

    rng, kept = np.random.default_rng(state.seed), intervals.outside(frequency, state.excised)
    means = np.eye(len(edges) - 1).repeat(_PROBES, 0) * kept[:, None]
    filled = means.any(0)
    means = means[:, filled] / means.sum(0)[filled]
    snrs = np.array([each.snr for each in left])
    energies = snrs**2 - _FITTED + 2 * snrs * rng.standard_normal((_DRAWS, len(left)))
    draws = energies @ shares(left) @ means
    if faint:
        # The unfound have the spectra of the found, in proportions that those leave uncertain.
        mixture = rng.dirichlet(np.ones(len(faint)), _DRAWS) @ shares(faint) @ means
        draws += _unfound_energy(np.array([each.snr for each in faint]), rng)[:, None] * mixture
    middle, lower, upper = np.quantile(
        draws.clip(0, 1), 0.5 + BAND_LEVEL * np.array([0, -0.5, 0.5]), 0
    )
    lowest, highest = (
        diagonal(edge)[:, :2].sum(1) for edge in evaluator.band(frequency, BAND_LEVEL)
    )
    band = (highest - lowest) / (2 * power) @ means
    rows = np.column_stack([edges[:-1][filled], edges[1:][filled], middle, lower, upper, band])
    return [Excess(*row) for row in rows.tolist()]


def excess_sentence(state: FitState) -> str:
    """Say where the excess would put the Gaussian noise outside the band; or nothing."""
    rows = [row for row in glitch_excess(state) if row.excess > row.band]
    if not rows:
        return ""
    worst = max(rows, key=lambda row: row.excess / row.band)
    places = intervals.merged([(row.f_min, row.f_max) for row in rows]).tolist()
    return (
        f"Glitches too faint to cut are more of the power than {state.hypothesis}'s error, from "
        f"{intervals.described(places)} Hz: {worst.excess:.1%} ({worst.lower:.1%} to "
        f"{worst.upper:.1%}) where the 90% band is ±{worst.band:.1%}. The fit is that of the noise "
        "with them; glitch_excess has their share."
    )


def warn_of_glitches(state: FitState) -> None:
    """If there is anything to say."""
    if sentence := excess_sentence(state):
        _LOGGER.warning("%s", sentence)


def _unfound_energy(
    found: Float[np.ndarray, " n"], rng: np.random.Generator
) -> Float[np.ndarray, " draws"]:
    """Return draws of the sum of their squared SNRs, with Jeffreys' prior on the rate."""
    x = np.log(_SNRS / FAINTEST_SNR)
    number = np.exp(-_SLOPES[:, None, None] * x - _BENDS[:, None] * x**2).reshape(-1, len(x))
    measured = np.sqrt(_SNRS**2 + _FITTED - 1)
    found, seen = found[found > _COMPLETE], special.ndtr(measured - _COMPLETE)
    missed = special.ndtr(FAINTEST_SNR - _MATCH * measured)
    density = number @ np.exp(-((found - measured[:, None]) ** 2) / 2)
    posterior = special.softmax(np.log(density / (number @ seen)[:, None]).sum(1))
    number = number[rng.choice(len(number), _DRAWS, p=posterior)]
    rate = rng.gamma(len(found) + 0.5, size=_DRAWS) / (number @ seen)
    mean, variance = (rate * (number @ (missed * _SNRS**power)) for power in (2, 4))
    return rng.gamma(mean**2 / variance, variance / mean)
