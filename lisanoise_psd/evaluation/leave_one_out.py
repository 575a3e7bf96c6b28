"""How well a posterior predicts each bin from all the others, by PSIS-LOO."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from lisanoise_psd.pspline.posterior import SUMMARY_DRAWS, Posterior
from lisanoise_psd.wishart.bins import WishartBins

_LIGHT_TAIL = 0.5  # deviation of a bin's log weights, below which they need no smoothing
_MIN_SMOOTHED = 100  # draws


class LeftOut(NamedTuple):
    """How each bin is predicted from the others."""

    density: Float[np.ndarray, " bins"]  # the log density of its Fourier coefficients
    # The largest shape k̂ of a factor's weights: 0 if they are light, and infinite if they are heavy
    # and too few to be smoothed.
    pareto_k: Float[np.ndarray, " bins"]


def leave_one_out(posterior: Posterior, bins: WishartBins) -> LeftOut:
    """For each of the fitted `bins`.

    Each independent factor of the posterior is reweighted by itself.
    """
    chosen = posterior.spaced(SUMMARY_DRAWS)
    density, pareto_k = np.zeros((2, len(bins.count)))
    for pointwise in posterior.log_densities(bins, chosen):
        log_weights = special.log_softmax(-pointwise, axis=1)
        heavy = pointwise.std(1) > _LIGHT_TAIL
        shape = np.inf
        if heavy.any() and len(chosen) >= _MIN_SMOOTHED:
            from arviz_stats.base import array_stats  # slow to load

            with np.errstate(all="ignore"):  # where one draw has all the weight, k̂ is NaN
                log_weights[heavy], shape = array_stats.psislw(pointwise[heavy])
            shape = np.fmin(shape, np.inf)
        pareto_k[heavy] = np.maximum(pareto_k[heavy], shape)
        density += special.logsumexp(log_weights + pointwise, axis=1)
    return LeftOut(density, pareto_k)
