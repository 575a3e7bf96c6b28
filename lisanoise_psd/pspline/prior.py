"""The hierarchical smoothing prior on one curve's spline weights."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lisanoise_psd.pspline.basis import Levels, SplineBasis
from lisanoise_psd.series.matrices import AnyArray

_TREND_DEVIATION = 30.0  # of a curve's constant and slope, on data scaled to order one


@dataclass(frozen=True)
class CurvePrior:
    """Weights are normal about zero, with precision `φ·penalty + fixed` (Eq. 32)."""

    penalty: Float[np.ndarray, "size size"]
    fixed: Float[np.ndarray, "size size"]  # acts only on what the penalty leaves free
    rank: int  # of the penalty
    # If the penalty varies along the curve: its weight, and the share of each bend that data sets.
    log_stiffness: Float[np.ndarray, " bends"] | None = None
    freedom: Float[np.ndarray, " bends"] | None = None
    n_learned: float = 0.0  # effective parameters that the data has set in that weight

    def banded(
        self, phi: float, near: Float[np.ndarray, " size"]
    ) -> tuple[Float[np.ndarray, "size size"], Float[np.ndarray, " size"]]:
        """Return a banded precision and a linear term, with the prior's slope at weights `near`.

        A ridge that is nowhere weaker takes the place of `fixed`.
        """
        ridge = np.trace(self.fixed) * np.eye(len(near))
        return phi * self.penalty + ridge, (ridge - self.fixed) @ near


def curve_prior(
    basis: SplineBasis, ridge: float | None = None, normalise: bool = False
) -> CurvePrior:
    """Penalise curvature, equally at all places; or, between levels, the steps."""
    if isinstance(basis, Levels):
        steps = np.diff(np.eye(basis.size), axis=0)
        return prior_with(steps.T @ steps, trend_precision(basis, 1), 1, ridge, normalise)
    return prior_with(basis.penalty(), trend_precision(basis, 2), 2, ridge, normalise)


def prior_with(
    penalty: Float[np.ndarray, "size size"],
    trend: Float[np.ndarray, "size size"],
    n_free: int,
    ridge: float | None = None,
    normalise: bool = False,
) -> CurvePrior:
    """The `n_free` shapes that the penalty lets be get the precision `trend`, or else `ridge`."""
    if normalise and penalty.any():
        penalty = penalty / penalty.max()
    if ridge is not None:
        return CurvePrior(penalty + ridge * np.eye(len(penalty)), 0 * penalty, len(penalty))
    return CurvePrior(penalty, trend, len(penalty) - n_free)


def trend_precision(basis: SplineBasis, n_terms: int) -> Float[np.ndarray, "size size"]:
    """That of a wide prior on a curve's constant and, with two terms, on its slope."""
    position = np.linspace(0, 1, 2 * basis.degree + 1)
    position = (basis.knots[:-1, None] + np.diff(basis.knots)[:, None] * position).ravel()
    lines = np.linalg.lstsq(basis.evaluate(position), np.vander(position - 0.5, n_terms))[0]
    trend = np.linalg.pinv(lines)  # weights -> the terms
    return trend.T @ trend / _TREND_DEVIATION**2


def log_hyperprior(log_phi: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """The log density of `log φ`.

    With φ | ν ~ Gamma(1, ν) and ν ~ Gamma(1, 1) (Eqs. 33 and 34), ν integrates out to
    `p(φ) = 1 / (1 + φ)²`.
    """
    return log_phi - 2 * log_phi.__array_namespace__().logaddexp(0.0, log_phi)
