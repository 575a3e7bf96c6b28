"""How well a posterior predicts each bin from all the others, by PSIS-LOO."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from lisanoise_psd.pspline.basis import evaluate_each
from lisanoise_psd.pspline.posterior import SUMMARY_DRAWS, Posterior
from lisanoise_psd.pspline.regression import regression
from lisanoise_psd.wishart.bins import WishartBins, whiten

_LIGHT_TAIL = 0.5  # deviation of a bin's log weights, below which they need no smoothing
_MIN_SMOOTHED = 100  # draws


class LeftOut(NamedTuple):
    """How each bin is predicted from the others."""

    density: Float[np.ndarray, " bins"]  # the log density of its Fourier coefficients
    # The largest shape k̂ of a row's weights: 0 if they are light, and infinite if they are heavy
    # and too few to be smoothed.
    pareto_k: Float[np.ndarray, " bins"]


def leave_one_out(posterior: Posterior, bins: WishartBins) -> LeftOut:
    """For each of the fitted `bins`.

    The rows are independent, so each is reweighted by itself.
    """
    scaled, chosen = whiten(bins, posterior.scale), posterior.spaced(SUMMARY_DRAWS)
    designs = evaluate_each(posterior.bases, posterior.axis.position(bins.frequency))
    density = -2 * bins.count * np.linalg.slogdet(posterior.scale)[1]
    pareto_k = np.zeros(len(density))
    for index, (row, row_designs) in enumerate(zip(posterior.rows, designs, strict=True)):
        log_variance, *theta = (
            weights.reshape(posterior.n_draws, -1)[chosen] @ design.T
            for weights, design in zip(row.weights, row_designs, strict=True)
        )
        data = regression(scaled, index, len(theta) // 2)
        residual = data.power + 0 * log_variance
        for term, curve in enumerate(theta):
            fitted = sum(gram * other for gram, other in zip(data.gram[term], theta, strict=True))
            residual -= curve * (2 * data.cross[term] - fitted)
        pointwise = -(data.count * log_variance + residual * np.exp(-log_variance)).T
        log_weights = special.log_softmax(-pointwise, axis=1)
        heavy = pointwise.std(1) > _LIGHT_TAIL
        shape = np.inf
        if heavy.any() and len(chosen) >= _MIN_SMOOTHED:
            from arviz_stats.base import array_stats  # slow to load

            log_weights[heavy], shape = array_stats.psislw(pointwise[heavy])
        pareto_k[heavy] = np.maximum(pareto_k[heavy], shape)
        density += special.logsumexp(log_weights + pointwise, axis=1)
    return LeftOut(density, pareto_k)
