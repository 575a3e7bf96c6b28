"""Closed forms for weights whose prior is normal, and whose likelihood is taken to be Gaussian."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Gaussians(NamedTuple):
    """Independent log-likelihoods, each `linear_termᵀ w − wᵀ precision w / 2` in its weights w."""

    precision: Float[np.ndarray, "n size size"]
    linear_term: Float[np.ndarray, "n size"]


def log_bayes_factor(
    mean: Float[np.ndarray, " size"], covariance: Float[np.ndarray, "size size"]
) -> float:
    """Return the log evidence for weights of unit normal prior, against their being zero.

    It is the prior's density at zero over the posterior's (the Savage–Dickey ratio),
    `(μᵀ Σ⁻¹ μ + log det Σ) / 2`.
    """
    return float(mean @ np.linalg.solve(covariance, mean) + np.linalg.slogdet(covariance)[1]) / 2


def predicted_log_bayes_factor(
    deviation: Float[np.ndarray, "..."],
    slope: Float[np.ndarray, "..."],
    precision: Float[np.ndarray, "..."],
) -> Float[np.ndarray, "..."]:
    """Return the same for one new weight, from the log-likelihood's slope g and curvature F at 0.

    With a prior deviation σ it is `(σ² g² / r − log r) / 2`, where `r = 1 + σ² F`.
    """
    ratio = 1 + deviation**2 * precision
    return ((deviation * slope) ** 2 / ratio - np.log(ratio)) / 2


def matern(place: Float[np.ndarray, " n"], length: float) -> Float[np.ndarray, "n n"]:
    """Return Matérn's correlation of order 3/2: `(1 + r) e⁻ʳ`, with `r = √3 |x − x′| / length`."""
    apart = np.sqrt(3) * np.abs(place[:, None] - place) / length
    return (1 + apart) * np.exp(-apart)
