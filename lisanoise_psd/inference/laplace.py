"""Draws with no sampler: the pilot fit's Gaussian, with each φ integrated over its posterior."""

import numpy as np

from lisanoise_psd.pspline.coordinates import log_phi_quantiles
from lisanoise_psd.pspline.pilot import Pilot
from lisanoise_psd.pspline.posterior import RowDraws


def laplace_draws(pilot: Pilot, shape: tuple[int, int], rng: np.random.Generator) -> RowDraws:
    """Independent draws of one row. Its curves are taken to be independent too."""
    weights, log_phis = [], []
    for curve in pilot.coordinates:
        log_phi = log_phi_quantiles(
            curve.information, curve.roughness, curve.linear_term, curve.rank, rng.random(shape)
        )
        deviation = 1 / np.sqrt(curve.information + np.exp(log_phi)[..., None] * curve.roughness)
        amplitude = deviation * (
            deviation * curve.linear_term + rng.standard_normal(deviation.shape)
        )
        weights.append(amplitude @ curve.modes.T)
        log_phis.append(log_phi)
    return RowDraws(weights, log_phis, {})
