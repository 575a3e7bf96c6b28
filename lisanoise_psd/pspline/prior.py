"""The hierarchical smoothing prior on one curve's spline weights."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lisanoise_psd.pspline.basis import SplineBasis
from lisanoise_psd.pspline.regression import AnyArray

_TREND_DEVIATION = 30.0  # of a curve's constant and slope, on data scaled to order one


@dataclass(frozen=True)
class CurvePrior:
    """Weights are normal about zero, with precision `φ·penalty + fixed` (Eq. 32)."""

    penalty: Float[np.ndarray, "size size"]
    fixed: Float[np.ndarray, "size size"]  # acts only on what the penalty leaves free
    rank: int  # of the penalty


def curve_prior(
    basis: SplineBasis,
    ridge: float | None = None,
    normalise: bool = False,
    stiffness: Float[AnyArray, " spans"] = 1.0,
) -> CurvePrior:
    """Penalise curvature. The constant and the slope get a wide fixed prior, or else `ridge`."""
    penalty = basis.penalty(stiffness)
    if normalise and penalty.any():
        penalty /= penalty.max()
    if ridge is not None:
        return CurvePrior(penalty + ridge * np.eye(basis.size), 0 * penalty, basis.size)
    rank = basis.size - 2 if basis.degree >= 2 else 0
    position = np.linspace(0, 1, 2 * basis.degree + 1)
    position = (basis.knots[:-1, None] + np.diff(basis.knots)[:, None] * position).ravel()
    lines = np.linalg.lstsq(basis.evaluate(position), np.vander(position - 0.5, 2))[0]
    trend = np.linalg.pinv(lines)  # weights -> slope and constant
    return CurvePrior(penalty, trend.T @ trend / _TREND_DEVIATION**2, rank)


def log_hyperprior(log_phi: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """The log density of `log φ`.

    With φ | ν ~ Gamma(1, ν) and ν ~ Gamma(1, 1) (Eqs. 33 and 34), ν integrates out to
    `p(φ) = 1 / (1 + φ)²`.
    """
    return log_phi - 2 * log_phi.__array_namespace__().logaddexp(0.0, log_phi)
