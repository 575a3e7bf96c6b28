"""Pick out the parameters whose chains look worst, so that ArviZ need not go through them all.

It takes one parameter at a time, which costs more than sampling did. The same statistics are
computed here for all at once, in single precision, and it then has the last word on a few.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, special

from lisanoise_psd._parallel import in_order

_SUSPECTS = 6  # for each diagnostic
_FEW = 200  # draws a chain, below which ArviZ is quick enough
_BATCH = 48  # parameters
_LAGS = 128  # a chain that is correlated for longer is among the worst anyway


def suspects(parameters: Float[np.ndarray, "n chains draws"]) -> list[Int[np.ndarray, " few"]]:
    """The indices with the highest R̂, the lowest bulk ESS and the lowest tail ESS."""
    n, n_chains, n_draws = parameters.shape
    if n_draws < _FEW:
        return [np.arange(n)] * 3
    half = n_draws // 2
    size = 2 * n_chains * half
    scores = special.ndtri((np.arange(1, size + 1) - 0.375) / (size + 0.25)).astype(np.float32)
    shape = -1, 2 * n_chains, half

    def normalised(values: Float[np.ndarray, "n size"]) -> Float[np.ndarray, "n halves half"]:
        result = np.empty(values.shape, np.float32)
        for row, order in zip(result, np.argsort(values), strict=True):
            row[order] = scores
        return result.reshape(shape)

    def badness(start: int) -> Float[np.ndarray, "3 batch"]:
        batch = parameters[start : start + _BATCH]
        values = np.concatenate([batch[..., :half], batch[..., -half:]], -1).reshape(-1, size)
        low, middle, high = np.sort(values)[:, [size // 20, size // 2, -size // 20], None].swapaxes(
            0, 1
        )
        bulk = normalised(values)
        folded = normalised(np.abs(values - middle))
        tails = ((values <= edge).astype(np.float32).reshape(shape) for edge in (low, high))
        r_hat = np.maximum(_between(bulk), _between(folded))
        return np.array(
            [r_hat, _correlation_time(bulk), np.maximum(*map(_correlation_time, tails))]
        )

    found = np.hstack(list(in_order(badness, range(0, n, _BATCH))))
    return list(np.argsort(found)[:, -_SUSPECTS:])  # NaN sorts last


def _between(chains: Float[np.ndarray, "n chains draws"]) -> Float[np.ndarray, " n"]:
    """Rises with R̂, as the variance of all draws together is the same for every parameter."""
    return chains.mean(2).var(1)


def _correlation_time(chains: Float[np.ndarray, "n chains draws"]) -> Float[np.ndarray, " n"]:
    """Geyer's initial monotone sequence estimate."""
    n_draws = chains.shape[2]
    n_lags = min(_LAGS, n_draws // 2 * 2)
    means = chains.mean(2, keepdims=True)
    length = fft.next_fast_len(n_draws + n_lags, real=True)
    spectrum = fft.rfft(chains - means, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(1)
    covariance = fft.irfft(power, length)[:, :n_lags] / n_draws
    variance = covariance[:, :1]
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = 1 - (variance * n_draws / (n_draws - 1) - covariance) / (
            variance + means.var(1, ddof=1)
        )
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    return 2 * np.minimum.accumulate(pairs, 1).clip(0).sum(1) - 1
