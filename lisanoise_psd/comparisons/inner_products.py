"""A signal's SNR, and how a wrong estimate of the noise misstates its parameters' errors."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Complex, Float

from lisanoise_psd._amounts import DOUBLE_ROUNDING
from lisanoise_psd._errors import InputError
from lisanoise_psd.comparisons.estimate import Estimate, FitEstimate, TableEstimate
from lisanoise_psd.comparisons.frame import Frame, evenly, shared_band, shared_holdings
from lisanoise_psd.comparisons.signal_cells import Block, Signals, taken_in
from lisanoise_psd.estimates.holdings import WHOLE, Holdings
from lisanoise_psd.inference.posterior import BAND_QUANTILES, SUMMARY_DRAWS
from lisanoise_psd.instrument.sensitivity import LONG_WAVES
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import outside
from lisanoise_psd.series.matrices import diagonal, sandwich
from lisanoise_psd.series.significance import NOTABLE, TOLERATED_BIAS
from lisanoise_psd.tdi.conventions import SUSPECT

_LOGGER = logging.getLogger(__name__)
_SAMPLED = 256  # cells, at which the draws are evaluated: several for each of a curve's freedoms

Sums = Sequence[Complex[np.ndarray, "_ q q"]]  # for each block


def snr(
    state: FitState, signal: Any, basis: str | None, units: str | None
) -> Float[np.ndarray, " draws"]:
    """Return `√(4 ∫ hᴴ S⁻¹ h df)` under each of the fit's draws."""
    fit = FitEstimate("The fit", state).smooth
    signals = _signals({"signal": signal}, [fit], basis, units)
    blocks = signals.blocks()
    sums = [block.total[:, 0, :, 0] for block in blocks]
    squared = _over_draws(fit, signals.channels, blocks, sums, -1, state.n_draws)
    if 0 < squared[0] < 1 / SUSPECT or squared[0] > SUSPECT:
        _LOGGER.warning(
            "The SNR is %.0e, with the signal read in %s. Give units= if it has others.",
            *(squared[0] ** 0.5, signals.intakes[0].channels.units),
        )
    _warn_of_other_arms(fit, signals, blocks)
    _warn_of_lines(state, blocks)
    return np.sqrt(squared)


def error_factors(
    true: Estimate, assumed: Estimate, derivatives: Any, basis: str | None, units: str | None
) -> pd.DataFrame:
    """Return each parameter's stated error, and its real one over that.

    With `F = (∂h | S_assumed⁻¹ | ∂h)` and `G = (∂h | S_assumed⁻¹ S_true S_assumed⁻¹ | ∂h)`, the
    stated covariance is F⁻¹, and that of the maximum-likelihood parameters is F⁻¹ G F⁻¹.
    """
    if not (isinstance(derivatives, Mapping) and derivatives):
        raise InputError(
            "derivatives is no dict of signals. Give ∂h/∂θ for each parameter, by its name."
        )
    true, assumed = true.smooth, assumed.smooth
    named = {f"The derivative {name!r}": each for name, each in derivatives.items()}
    signals = _signals(named, [assumed, true], basis, units)
    if len(signals.channels) > 1 and true.holds.cross_terms == "none":
        _LOGGER.warning("%s has no cross-terms, and the true ones are taken as zero.", true.label)
    blocks, fisher = signals.blocks(), np.zeros((len(named), len(named)))
    weights = [np.linalg.inv(assumed.matrices(b.frequency, b.t, signals.channels)) for b in blocks]
    for block, weight in zip(blocks, weights, strict=True):
        fisher += block.weighed(weight).sum(0)
    scale = np.sqrt(fisher.diagonal().clip(np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(fisher / scale / scale[:, None])
    if values[0] < DOUBLE_ROUNDING:
        name = list(named)[int(np.abs(vectors[:, 0]).argmax())]
        raise InputError(
            f"{name} is zero in the band, or a combination of the others. Leave that parameter out."
        )
    stated, rows = (vectors / values) @ vectors.T / scale / scale[:, None], []
    for index, row in enumerate(stated):
        # The filter that estimates this parameter. Its variance is its power under the true noise.
        filters = [
            sandwich(weight, np.einsum("a,faibj,b->fij", row, block.total, row))
            for block, weight in zip(blocks, weights, strict=True)
        ]
        variance = _over_draws(true, signals.channels, blocks, filters, 1, SUMMARY_DRAWS)
        rows.append([row[index] ** 0.5, *np.quantile(variance / row[index], BAND_QUANTILES) ** 0.5])
    _warn_of_other_arms(true, signals, blocks)
    names = pd.Index(list(derivatives), name="parameter")
    return pd.DataFrame(rows, names, ["stated_error", "factor", "lower", "upper"])


def _signals(
    given: Mapping[str, Any], estimates: Sequence[Estimate], basis: str | None, units: str | None
) -> Signals:
    intakes = taken_in(given, estimates, basis, units)
    first, whole = intakes[0], all(each.channels.size == 3 for each in intakes)
    holds = shared_holdings(estimates, WHOLE if whole else Holdings("AE", "complex"))
    times = evenly((first.t0, first.t0 + first.duration))
    return Signals(
        intakes,
        estimates[0],
        holds.usable,
        shared_band(estimates),
        [hole for each in estimates for t, _ in times for hole in each.excised(t)],
        any(each.span for each in estimates),
    )


def _over_draws(
    estimate: Estimate, channels: str, blocks: Sequence[Block], sums: Sums, power: int, n: int
) -> Float[np.ndarray, " draws"]:
    """Return `Σ tr(S^power Y)` over all cells, for up to `n` draws of S.

    The sum is exact for the estimate. A draw's ratio to that is smooth, so it is taken at a few
    cells that lie evenly through the sum.
    """

    def traces(noise: np.ndarray, total: np.ndarray) -> np.ndarray:
        return diagonal(np.linalg.solve(noise, total) if power < 0 else noise @ total).sum(-1)

    parts = [
        traces(estimate.matrices(block.frequency, block.t, channels), total).clip(0)
        for block, total in zip(blocks, sums, strict=True)
    ]
    running = np.cumsum(np.concatenate([[0.0], *parts]))[1:]
    if not (len(running) and running[-1]):
        raise InputError(
            "The signal is zero, or lies outside the band or where the noise is excised. Give one "
            "from {:g} to {:g} Hz.".format(*estimate.band)
        )
    chosen = np.searchsorted(running, running[-1] * (np.arange(_SAMPLED) + 0.5) / _SAMPLED)
    picks = np.split(np.bincount(chosen, minlength=len(running)), np.cumsum([*map(len, parts)]))
    found = []
    for block, total, part, times in zip(blocks, sums, parts, picks, strict=False):
        if (at := times > 0).any():
            drawn = estimate.draws(block.frequency[at], block.t, channels, n)
            found.append(traces(drawn, total[at]) @ (times[at] / part[at]))
    return running[-1] / _SAMPLED * np.sum(found, 0)


def _warn_of_lines(state: FitState, blocks: Sequence[Block]) -> None:
    lines = [line.region.extent for line in state.lines]
    power = np.concatenate([np.einsum("faiai->f", block.total).real for block in blocks])
    on_lines = ~outside(np.concatenate([block.frequency for block in blocks]), lines)
    if (share := power[on_lines].sum() / power.sum()) > NOTABLE:
        _LOGGER.warning(
            "%.0f%% of the signal's power lies on the fit's lines. They may be the signal itself, "
            "so they do not count as noise.",
            100 * share,
        )


def _warn_of_other_arms(estimate: Estimate, signals: Signals, blocks: Sequence[Block]) -> None:
    """A signal on other arms than the noise's leaks into the combination that has almost none."""
    if signals.channels != WHOLE.channels or isinstance(estimate, TableEstimate):
        return
    frame = Frame(holds=WHOLE, band=signals.band, holes=(), generation=estimate.generation)
    leaked, whole = np.zeros((2, len(signals.intakes)))
    for block in blocks:
        arms = estimate.arms(block.t)
        own = np.einsum("faiaj->afij", block.total)
        power = diagonal(frame.whitened(own, block.frequency, arms))
        leaked += power[:, block.frequency * np.mean(arms) < LONG_WAVES, -1].sum(1)
        whole += power.sum((1, 2))
    if (share := (leaked / whole).max()) > 2 * TOLERATED_BIAS:
        _LOGGER.warning(
            "%.0f%% of the squared SNR comes from the quietest combination of channels at low "
            "frequency, where a wave has none. The signal may be for other arms than the noise: "
            "make it with those, or give only its A and E.",
            100 * share,
        )
