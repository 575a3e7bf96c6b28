"""Learn from the data how stiff each curve is at each place.

For the curves that share a basis,

    log stiffness = even + shared(x) + own(x) + an offset for the cross curves

What bends one entry of a spectral matrix mostly bends others at the same place, so `shared` is free
to change quickly, and each curve's `own` part only slowly. Both are random walks from bend to bend.
They are set to the mode of their posterior, with the spline weights integrated out under the pilot
fit's Gaussian.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from lisanoise_psd.inference.gaussians import Gaussians
from lisanoise_psd.inference.laplace import LINEAR, ROUNDS, Estimate, Step, learn, prior_step
from lisanoise_psd.pspline.pilot import Pilot, Row, fit_pilot
from lisanoise_psd.pspline.roughness import Roughness, roughness_of
from lisanoise_psd.pspline.splines import Splines

SHARED_STEP, OWN_STEP = 1.75, 0.5  # standard deviations, from one bend to the next
_OWN_LEVEL = 2.0  # that of a curve's mean, so that a quiet curve keeps some of the others' freedom
# The mode of a variance lies below its mean. A pull on a curve's level makes up for that, and sets
# in with the curve's effective parameters.
_PULL, _HALF_PULLED = 0.5, 3.0
_MAX_RANGE = 1e11  # of the penalty over the data's precision, beyond which rounding would tell

_ByBend = Float[np.ndarray, "curves bends"]


def smoothed_locally(
    splines: Splines, rows: list[Row], pilots: list[Pilot]
) -> tuple[list[Row], list[Pilot]]:
    """The rows with learned priors, and their pilot fits. `pilots` may be on any knots."""
    for _ in range(ROUNDS):
        rows, before = _with_learned_priors(splines, rows, pilots), pilots
        pilots = [fit_pilot(row, pilot.curves) for row, pilot in zip(rows, pilots, strict=True)]
        moves = [new.curves[0] - old.curves[0] for new, old in zip(pilots, before, strict=True)]
        if np.abs(moves)[:, rows[0].data.count > 0].max() < LINEAR:
            break
    return rows, pilots


def _with_learned_priors(splines: Splines, rows: list[Row], pilots: list[Pilot]) -> list[Row]:
    sharing: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for index, row in enumerate(rows):
        for curve, prior in enumerate(row.priors):
            if prior.log_stiffness is not None:
                sharing[id(row.bases[curve])].append((index, curve))
    priors = [list(row.priors) for row in rows]
    for members in sharing.values():
        precision, linear_term, start = [], [], []
        for index, curve in members:
            row, pilot = rows[index], pilots[index]
            design, fisher = row.designs[curve], pilot.fisher[curve]
            precision.append(design.T @ (fisher[:, None] * design))
            linear_term.append((fisher * pilot.curves[curve] + pilot.gradient[curve]) @ design)
            log_phi = pilot.coordinates[curve].log_phi_centre
            start.append(row.priors[curve].log_stiffness + log_phi)
        is_cross = np.array([curve > 0 for _, curve in members])
        data = Gaussians(np.array(precision), np.array(linear_term))
        roughness = roughness_of(row.bases[curve], splines.whitened)
        logs, freedoms, n_learned = learn_stiffness(roughness, data, is_cross, np.array(start))
        for (index, curve), log, freedom in zip(members, logs, freedoms, strict=True):
            prior = splines.local_prior(roughness, log)
            priors[index][curve] = replace(prior, freedom=freedom, n_learned=n_learned)
    return [replace(row, priors=own) for row, own in zip(rows, priors, strict=True)]


class Learned(NamedTuple):
    """The stiffness at its mode."""

    log_stiffness: _ByBend
    freedom: _ByBend  # the share of a bend that the data sets; it sums to the effective parameters
    n_parameters: float  # the effective number that the stiffness itself has taken, by curve


def learn_stiffness(
    roughness: Roughness, data: Gaussians, is_cross: Bool[np.ndarray, " curves"], start: _ByBend
) -> Learned:
    """Find the mode from the log stiffness `start`."""
    n_bends = start.shape[1]
    lift = np.array([np.c_[np.eye(n_bends), np.full(n_bends, cross)] for cross in is_cross])
    shared = np.linalg.lstsq(lift.reshape(-1, n_bends + 1), (start - roughness.even).ravel())[0]
    own = start - roughness.even - lift @ shared
    return learn(_Stiffness(roughness, data, lift, shared, own)).scored[1]


@dataclass(frozen=True)
class _Stiffness(Estimate):
    roughness: Roughness
    data: Gaussians
    lift: Float[np.ndarray, "curves bends shared"]  # from `shared` to each curve's bends
    shared: Float[np.ndarray, " shared"]  # the walk, and then the offset
    own: _ByBend

    @property
    def step(self) -> Step:
        return self.scored[0]

    def moved(self, move: Float[np.ndarray, "..."]) -> Self:
        shared, own = np.split(move, [len(self.shared)])
        return replace(
            self, shared=self.shared + shared, own=self.own + own.reshape(self.own.shape)
        )

    @cached_property
    def scored(self) -> tuple[Step, Learned]:
        roughness, lift, n_bends = self.roughness, self.lift, self.own.shape[1]
        typical = np.einsum("cii->c", self.data.precision) / self.data.precision.shape[1]
        most = np.log(_MAX_RANGE * typical[:, None] / roughness.strength)
        log_stiffness = np.minimum(roughness.even + lift @ self.shared + self.own, most)
        gradient, fisher, freedom = _scores(roughness, self.data, log_stiffness)
        gradient -= freedom * _PULL / (freedom.sum(1, keepdims=True) + _HALF_PULLED)

        steps = np.diff(np.eye(n_bends), axis=0)
        own_precision = steps.T @ steps / OWN_STEP**2 + (n_bends * _OWN_LEVEL) ** -2
        shared_precision = np.pad(steps.T @ steps / SHARED_STEP**2, (0, 1))
        # Each curve's own part is eliminated, which leaves one small system for the shared one.
        own_gradient = gradient - self.own @ own_precision
        own_covariance = np.linalg.inv(fisher + own_precision)
        own_step = np.matvec(own_covariance, own_gradient)
        coupling = fisher @ lift
        yielding = own_covariance @ coupling
        information = (coupling.swapaxes(1, 2) @ (lift - yielding)).sum(0)
        slope = np.tensordot(gradient, lift, 2) - np.tensordot(own_step, coupling, 2)
        slope -= shared_precision @ self.shared
        # Damped a little, as nothing sets the offset if the curves are all of one kind.
        covariance = np.linalg.inv(information + shared_precision + 1e-4 * np.eye(n_bends + 1))
        shared_step = covariance @ slope
        chi_squared = slope @ shared_step + np.sum(own_gradient * own_step)
        own_step -= yielding @ shared_step

        taken = np.sum(fisher * own_covariance) + np.sum(information * covariance)
        return (
            prior_step(
                np.append(shared_step, own_step), chi_squared, lift @ shared_step + own_step
            ),
            Learned(log_stiffness, freedom, float(taken) / len(lift)),
        )


def _scores(
    roughness: Roughness, data: Gaussians, log_stiffness: _ByBend
) -> tuple[_ByBend, Float[np.ndarray, "curves bends bends"], _ByBend]:
    """Return the log evidence's gradient and information, and each bend's freedom.

    With the weighted terms W, the data has learned `L = W (Σ_prior − Σ_posterior) Wᵀ` of them. A
    term whose posterior mean is v has the gradient `(L_tt − v_t²) / 2` in its log stiffness.
    """
    weighted, at_terms = roughness.weighted(log_stiffness), roughness.at_terms
    penalty = weighted.swapaxes(1, 2) @ weighted
    response = weighted @ np.linalg.inv(data.precision + roughness.trend + penalty)
    # The terms' prior covariance is the projector on their span, for which `n_free` of the weights
    # are not needed. The penalty's inverse would give it too, but is lost in rounding.
    projector, spanning = np.eye(len(at_terms)), weighted[..., roughness.n_free :]
    if spanning.shape[1] > spanning.shape[2]:
        spanning = np.linalg.qr(spanning).Q
        projector = spanning @ spanning.swapaxes(1, 2)
    learned = projector - response @ weighted.swapaxes(1, 2)
    value = (response @ data.linear_term[..., None])[..., 0]
    freedom = np.maximum(np.einsum("ctt->ct", learned) @ at_terms, 1e-9)
    gradient = (freedom - value**2 @ at_terms) / 2
    # The mean of the expected and the average information, damped while the mode is far.
    fisher = at_terms.T @ (learned * (learned + value[:, :, None] * value[:, None]) / 4) @ at_terms
    return gradient, fisher + np.abs(gradient)[:, None] * np.eye(gradient.shape[1]) / 2, freedom
