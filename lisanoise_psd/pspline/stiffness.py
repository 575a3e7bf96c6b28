"""Learn from the data how stiff each curve is at each place.

For the curves that share a basis,

    log stiffness = even + shared(x) + own(x) + an offset for the cross curves

What bends one entry of a spectral matrix mostly bends others at the same place, so `shared` is free
to change quickly, and each curve's `own` part only slowly. Both are random walks from bend to bend.
They are set to the mode of their posterior, with the spline weights integrated out under the pilot
fit's Gaussian. That mode is found by Fisher scoring.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lisanoise_psd.pspline.roughness import Roughness

SHARED_STEP, OWN_STEP = 1.75, 0.5  # standard deviations, from one bend to the next
_OWN_LEVEL = 2.0  # that of a curve's mean, so that a quiet curve keeps some of the others' freedom
# The mode of a variance lies below its mean. These pulls on a curve's level make up for that: the
# first keeps a flat curve's stiffness finite, and the second sets in with its effective parameters.
_LEAST_PULL, _PULL, _HALF_PULLED = 0.02, 0.5, 3.0
_MAX_RANGE = 1e11  # of the penalty over the data's precision, beyond which rounding would tell
_MAX_STEPS = 40
_MAX_CHANGE = 2.5  # of a log stiffness, in one step
_TOLERANCE = 0.05  # on a step's χ²

_ByBend = Float[np.ndarray, "curves bends"]


@dataclass(frozen=True)
class Gaussians:
    """Each curve's log-likelihood, as `linear_termᵀ w − wᵀ precision w / 2` in its weights w."""

    precision: Float[np.ndarray, "curves size size"]
    linear_term: Float[np.ndarray, "curves size"]
    is_cross: Bool[np.ndarray, " curves"]


class Learned(NamedTuple):
    """The stiffness at its mode."""

    log_stiffness: _ByBend
    freedom: _ByBend  # the share of a bend that the data sets; it sums to the effective parameters
    n_parameters: float  # the effective number that the stiffness itself has taken, by curve


def learn_stiffness(roughness: Roughness, data: Gaussians, start: _ByBend) -> Learned:
    """Climb from the log stiffness `start`."""
    n_bends = start.shape[1]
    steps = np.diff(np.eye(n_bends), axis=0)
    walk = steps.T @ steps
    own_precision = walk / OWN_STEP**2 + (n_bends * _OWN_LEVEL) ** -2
    shared_precision = np.pad(walk / SHARED_STEP**2, (0, 1))
    # From the shared parameters, which are the walk and then the offset, to each curve's bends.
    lift = np.array([np.c_[np.eye(n_bends), np.full(n_bends, cross)] for cross in data.is_cross])
    typical = np.einsum("cii->c", data.precision)[:, None] / data.precision.shape[1]
    most = np.log(_MAX_RANGE * typical / roughness.strength)

    shared = np.linalg.lstsq(lift.reshape(-1, n_bends + 1), (start - roughness.even).ravel())[0]
    own, log_stiffness = start - roughness.even - lift @ shared, np.minimum(start, most)
    for _ in range(_MAX_STEPS):
        gradient, fisher, freedom = _scores(roughness, data, log_stiffness)
        total = freedom.sum(1, keepdims=True)
        gradient -= freedom * (_LEAST_PULL / total + _PULL / (total + _HALF_PULLED))

        # Each curve's own part is eliminated, which leaves one small system for the shared one.
        own_gradient = gradient - own @ own_precision
        own_covariance = np.linalg.inv(fisher + own_precision)
        own_step = np.einsum("cij,cj->ci", own_covariance, own_gradient)
        coupling = fisher @ lift
        yielding = own_covariance @ coupling
        curvature = shared_precision + (coupling.swapaxes(1, 2) @ (lift - yielding)).sum(0)
        slope = np.einsum("ci,cij->j", gradient, lift) - np.einsum("ci,cij->j", own_step, coupling)
        slope -= shared_precision @ shared
        # Damped a little, as nothing sets the offset if the curves are all of one kind.
        shared_covariance = np.linalg.inv(curvature + 1e-4 * np.eye(n_bends + 1))
        shared_step = shared_covariance @ slope
        gain = slope @ shared_step + np.sum(own_gradient * own_step)
        own_step -= yielding @ shared_step

        share = _MAX_CHANGE / np.abs(lift @ shared_step + own_step).max(initial=_MAX_CHANGE)
        shared, own = shared + share * shared_step, own + share * own_step
        log_stiffness = np.minimum(roughness.even + lift @ shared + own, most)
        if gain < _TOLERANCE:
            break
    taken = np.sum(fisher * own_covariance) + np.sum(
        (curvature - shared_precision) * shared_covariance
    )
    return Learned(log_stiffness, freedom, float(taken) / len(start))


def _scores(
    roughness: Roughness, data: Gaussians, log_stiffness: _ByBend
) -> tuple[_ByBend, Float[np.ndarray, "curves bends bends"], _ByBend]:
    """The marginal log-likelihood's gradient and information, and each bend's freedom."""
    weighted, at_terms = roughness.weighted(log_stiffness), roughness.at_terms
    penalty = weighted.swapaxes(1, 2) @ weighted
    response = weighted @ np.linalg.inv(data.precision + roughness.trend + penalty)
    # The terms' prior covariance is the projector on their span, for which `n_free` of the weights
    # are not needed. The penalty's inverse would give it too, but is lost in rounding.
    spanning = np.linalg.qr(weighted[..., roughness.n_free :]).Q
    learned = spanning @ spanning.swapaxes(1, 2) - response @ weighted.swapaxes(1, 2)
    value = (response @ data.linear_term[..., None])[..., 0]
    freedom = np.maximum(np.einsum("ctt->ct", learned) @ at_terms, 1e-9)
    gradient = (freedom - value**2 @ at_terms) / 2
    # The mean of the expected and the average information, damped while the mode is far.
    fisher = at_terms.T @ (learned * (learned + value[:, :, None] * value[:, None]) / 4) @ at_terms
    return gradient, fisher + np.abs(gradient)[:, None] * np.eye(gradient.shape[1]) / 2, freedom
