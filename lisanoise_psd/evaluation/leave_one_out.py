"""How well a posterior predicts each bin from all the others, by PSIS-LOO."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from lisanoise_psd.inference.posterior import SUMMARY_DRAWS, Posterior
from lisanoise_psd.wishart.cells import Cells

_LIGHT_TAIL = 0.5  # deviation of a bin's log weights, below which they need no smoothing
_MIN_SMOOTHED = 100  # draws


class LeftOut(NamedTuple):
    """How each bin is predicted from the others."""

    density: Float[np.ndarray, " bins"]  # the log density of its Fourier coefficients
    # The largest shape k̂ of a factor's weights: 0 if they are light, and infinite if they are heavy
    # and cannot be smoothed.
    pareto_k: Float[np.ndarray, " bins"]
    limit: Float[np.ndarray, " bins"]  # of k̂, above which the density is unreliable


def pareto_limit(n_draws: int) -> float:
    """The largest k̂ at which so many draws give a reliable estimate, as ArviZ has it."""
    return float(min(1 - 1 / np.log10(max(n_draws, _MIN_SMOOTHED)), 0.7))


def leave_one_out(posterior: Posterior, bins: Cells) -> LeftOut:
    """For each of the fitted `bins`.

    Each independent factor of the posterior is reweighted by itself.
    """
    chosen = posterior.spaced(SUMMARY_DRAWS)
    density, pareto_k = np.zeros((2, len(bins.count)))
    for pointwise in posterior.log_densities(bins, chosen):
        log_weights = special.log_softmax(-pointwise, axis=1)
        for index in np.flatnonzero(pointwise.std(1) > _LIGHT_TAIL):
            log_weights[index], shape = _smoothed(log_weights[index])
            pareto_k[index] = max(pareto_k[index], shape)
        density += special.logsumexp(log_weights + pointwise, axis=1)
    return LeftOut(density, pareto_k, np.full(len(density), pareto_limit(len(chosen))))


def _smoothed(
    log_weights: Float[np.ndarray, " draws"],
) -> tuple[Float[np.ndarray, " draws"], float]:
    """Smooth the weights' tail and give its k̂, which is infinite if it cannot be fitted."""
    n_draws = len(log_weights)
    n_tail = int(min(n_draws / 5, 3 * n_draws**0.5))
    # A chain that sticks repeats one draw, and a tail of equal weights has no shape.
    if n_draws >= _MIN_SMOOTHED and np.sum(log_weights == log_weights.max()) < n_tail:
        from arviz_stats.base import array_stats  # slow to load

        with np.errstate(all="ignore"):  # where one draw has all the weight, k̂ is NaN
            smoothed, shape = array_stats.psislw(-log_weights)
        if np.isfinite(shape) and not np.isnan(smoothed).any():
            return smoothed, float(shape)
    return log_weights, np.inf
