"""Rank-normalised R̂, and bulk and tail ESS (Vehtari et al. 2021), of many parameters at once.

ArviZ gives the same figures, and the tests compare them. It takes one parameter at a time, and
both that and its import take longer than sampling does.
"""

from functools import partial

import numpy as np
from jaxtyping import Float
from scipy import fft, special

from lisanoise_psd._amounts import CHUNK
from lisanoise_psd._parallel import in_order
from lisanoise_psd.inference.posterior import BAND_QUANTILES
from lisanoise_psd.series.matrices import total_power


def chain_statistics(parameters: Float[np.ndarray, "n chains draws"]) -> Float[np.ndarray, "3 n"]:
    """R̂, bulk ESS and tail ESS. R̂ is NaN for a parameter that never moves."""
    n, n_chains, n_draws = parameters.shape
    size = 2 * n_chains * (n_draws // 2)
    # Blom's normal scores, at half ranks too, for ties.
    scores = special.ndtri((np.arange(2, 2 * size + 1) / 2 - 0.375) / (size + 0.25))
    batches = np.array_split(parameters, min(parameters.size // CHUNK + 1, n))
    return np.hstack(list(in_order(partial(_statistics, scores), batches)))


def _statistics(
    scores: Float[np.ndarray, " half_ranks"], batch: Float[np.ndarray, "n chains draws"]
) -> Float[np.ndarray, "3 n"]:
    half = batch.shape[2] // 2
    halves = np.concatenate([batch[..., :half], batch[..., -half:]], axis=1)
    bulk, median = _normalised(halves, scores)
    folded, _ = _normalised(np.abs(halves - median[:, None, None]), scores)
    ordered = np.sort(batch.reshape(len(batch), -1))
    tails = BAND_QUANTILES[1:]  # so that the tail ESS is that of a band's edges
    edges = (ordered[:, int(share * (ordered.shape[1] - 1)), None, None] for share in tails)
    with np.errstate(divide="ignore", invalid="ignore"):
        tail = np.minimum(*(_ess(1.0 * (halves <= edge)) for edge in edges))
        return np.array([np.maximum(_r_hat(bulk), _r_hat(folded)), _ess(bulk), tail])


def _normalised(
    chains: Float[np.ndarray, "n chains draws"], scores: Float[np.ndarray, " half_ranks"]
) -> tuple[Float[np.ndarray, "n chains draws"], Float[np.ndarray, " n"]]:
    """Each draw's normal score, and the median. Equal draws share their mean rank."""
    result, medians = np.empty(chains.shape), np.empty(len(chains))
    for index, values in enumerate(chains.reshape(len(chains), -1)):
        order = values.argsort()
        ordered = values[order]
        edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
        first, after = edges[:-1], edges[1:]
        result[index].ravel()[order] = scores[first + after - 1].repeat(after - first)
        medians[index] = (ordered[len(order) // 2 - 1] + ordered[len(order) // 2]) / 2
    return result, medians


def _r_hat(chains: Float[np.ndarray, "n chains draws"]) -> Float[np.ndarray, " n"]:
    within, between = chains.var(2, ddof=1).mean(1), chains.mean(2).var(1, ddof=1)
    return np.sqrt(1 - 1 / chains.shape[2] + between / within)


def _ess(chains: Float[np.ndarray, "n chains draws"]) -> Float[np.ndarray, " n"]:
    """By Geyer's initial monotone sequence: sums of two lags, for as long as they are positive."""
    _, n_chains, n_draws = chains.shape
    means = chains.mean(2, keepdims=True)
    length = fft.next_fast_len(2 * n_draws, real=True)
    power = total_power(fft.rfft(chains - means, length))
    covariance = fft.irfft(power, length) / (n_chains * n_draws)
    variance = covariance[:, :1]
    lags = covariance[:, : 2 * max((n_draws - 1) // 2, 1)]
    shortfall = variance * n_draws / (n_draws - 1) - lags
    correlation = 1 - shortfall / (variance + means.var(1, ddof=1))
    correlation[:, 0] = 1.0
    even = correlation[:, ::2]
    pairs = even + correlation[:, 1::2]
    counted = np.logical_and.accumulate(pairs > 0, axis=1)
    counted[:, -1] = False
    time = 2 * np.sum(np.minimum.accumulate(pairs, axis=1), axis=1, where=counted) - 1
    # The first lag beyond them steadies the estimate for antithetic chains.
    beyond = np.arange(len(pairs)), counted.sum(1)
    time += np.where(pairs[beyond] >= 0, even[beyond], np.maximum(even[beyond], 0.0))
    size = n_chains * n_draws
    return size / np.where(np.ptp(chains, (1, 2)), np.maximum(time, 1 / np.log10(size)), 1.0)
