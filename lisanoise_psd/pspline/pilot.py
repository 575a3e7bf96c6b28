"""A quick fit of one row by Fisher scoring, around which the round coordinates are built."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy import linalg

from lisanoise_psd.pspline.basis import SplineBasis
from lisanoise_psd.pspline.coordinates import RoundCoordinates, round_coordinates, with_linear_term
from lisanoise_psd.pspline.prior import CurvePrior
from lisanoise_psd.pspline.regression import Regression, log_likelihood

_MAX_STEPS = 60
_RECENTRING_STEPS = 8
_TOLERANCE = 0.01  # on a step's χ², so a tenth of a posterior standard deviation in all


@dataclass(frozen=True)
class Row:
    """One row's data and, for each curve, the basis, its values at the bins and the prior."""

    data: Regression
    bases: list[SplineBasis]
    designs: list[Float[np.ndarray, "bins _"]]
    priors: list[CurvePrior]


@dataclass(frozen=True)
class Pilot:
    """What the pilot fit leaves for the sampler."""

    coordinates: list[RoundCoordinates]  # one for each curve
    curves: Float[np.ndarray, "curves bins"]
    spread: Float[np.ndarray, " bins"]  # what the uncertainty of θ adds to the residual power
    fisher: Float[np.ndarray, "curves bins"]
    gradient: Float[np.ndarray, "curves bins"]
    leverage: Float[np.ndarray, "curves bins"]  # sums to each curve's effective parameters
    score: float  # the log-likelihood less the effective number of parameters
    converged: bool  # within the limit on its steps

    @property
    def weights(self) -> list[Float[np.ndarray, " _"]]:
        """Each curve's, at the centre of its coordinates."""
        return [c.modes @ (c.linear_term / _precision(c)) for c in self.coordinates]


def fit_pilot(row: Row, rough: Float[np.ndarray, "curves bins"]) -> Pilot:
    """Climb from `rough` curves to the posterior's centre, with each φ at its marginal mean.

    The variance is fitted with θ integrated out. At the joint mode of sparse data, θ would pass
    through single periodograms and the variance would collapse.
    """
    curves = rough.copy()
    spread = np.zeros(curves.shape[1])
    for _ in range(_MAX_STEPS):
        fisher, gradient = _fisher_and_gradient(row.data, curves, spread)
        # Where the data far exceed the curve, the observed curvature keeps the step in bounds.
        fisher[0] += np.maximum(gradient[0], 0.0)
        precisions = [
            np.exp(coordinates.log_phi_centre) * prior.penalty + prior.fixed
            for coordinates, prior in zip(
                _coordinates(row, curves, fisher, gradient), row.priors, strict=True
            )
        ]
        previous = curves.copy()
        design = row.designs[0]
        curves[0] = design @ np.linalg.solve(
            design.T @ (fisher[0][:, None] * design) + precisions[0],
            (fisher[0] * curves[0] + gradient[0]) @ design,
        )
        if len(curves) > 1:
            curves[1:], spread = _best_theta(row, curves[0], precisions[1:])
        if converged := bool(np.sum(fisher * (curves - previous) ** 2) < _TOLERANCE):
            break
    fisher, gradient = _fisher_and_gradient(row.data, curves, spread)
    found = _coordinates(row, curves, fisher, gradient)
    leverage = fisher * np.array(
        [(d @ c.modes) ** 2 @ (1 / _precision(c)) for d, c in zip(row.designs, found, strict=True)]
    )
    score = float(log_likelihood(row.data, curves[0], curves[1:])[0] - leverage.sum())
    return Pilot(found, curves, spread, fisher, gradient, leverage, score, converged)


def recentre(row: Row, pilot: Pilot) -> Pilot | None:
    """Follow a small change in the row's data, keeping the modes. None if it is not small."""
    amplitudes = [c.linear_term / _precision(c) for c in pilot.coordinates]
    each_curve = list(zip(row.designs, pilot.coordinates, amplitudes, strict=True))
    for _ in range(_RECENTRING_STEPS):
        curves = np.array([design @ (c.modes @ amplitude) for design, c, amplitude in each_curve])
        fisher, gradient = _fisher_and_gradient(row.data, curves, pilot.spread)
        moved = 0.0
        for (design, c, amplitude), slope in zip(each_curve, gradient, strict=True):
            prior = (_precision(c) - c.information) * amplitude + c.fixed @ amplitude
            step = (slope @ design @ c.modes - prior) / _precision(c)
            amplitude += step
            moved += step**2 @ _precision(c)
        if not moved < row.data.count.sum():
            return None
        if moved < 1:
            if np.abs(np.log(fisher.sum(1) / pilot.fisher.sum(1))).max() > 0.2:
                return None
            moved_to = [
                with_linear_term(c, amplitude * _precision(c)) for _, c, amplitude in each_curve
            ]
            return replace(pilot, coordinates=moved_to, fisher=fisher, gradient=gradient)
    return None


def _precision(curve: RoundCoordinates) -> Float[np.ndarray, " size"]:
    """Of each mode, at the central φ."""
    return curve.information + np.exp(curve.log_phi_centre) * curve.roughness


def _fisher_and_gradient(
    data: Regression, curves: Float[np.ndarray, "curves bins"], spread: Float[np.ndarray, " bins"]
) -> tuple[Float[np.ndarray, "curves bins"], Float[np.ndarray, "curves bins"]]:
    precision = np.exp(-curves[0])
    fisher = np.vstack([data.count, 2 * precision * np.einsum("llb->lb", data.gram)])
    gradient = np.vstack(log_likelihood(data, curves[0], curves[1:])[1])
    gradient[0] += spread * precision
    return fisher, gradient


def _coordinates(
    row: Row,
    curves: Float[np.ndarray, "curves bins"],
    fisher: Float[np.ndarray, "curves bins"],
    gradient: Float[np.ndarray, "curves bins"],
) -> list[RoundCoordinates]:
    each_curve = zip(row.designs, row.priors, fisher, curves, gradient, strict=True)
    return [round_coordinates(*arguments) for arguments in each_curve]


def _best_theta(
    row: Row,
    log_variance: Float[np.ndarray, " bins"],
    precisions: list[Float[np.ndarray, "size size"]],
) -> tuple[Float[np.ndarray, "terms bins"], Float[np.ndarray, " bins"]]:
    """The mean θ curves given the variance, and what their spread adds to the residual power."""
    designs = np.array(row.designs[1:])
    n_terms, _, size = designs.shape
    weight = 2 * np.exp(-log_variance)
    curvature = np.block(
        [
            list(left.T @ ((weight * gram)[:, :, None] * designs))
            for left, gram in zip(designs, row.data.gram, strict=True)
        ]
    )
    covariance = np.linalg.inv(curvature + linalg.block_diag(*precisions))
    weights = covariance @ np.einsum("lbk,lb->lk", designs, weight * row.data.cross).ravel()
    strips = covariance.reshape(n_terms, size, -1)
    spread = sum(
        np.einsum("bmk,mbk,mb->b", (left @ strip).reshape(-1, n_terms, size), designs, gram)
        for left, strip, gram in zip(designs, strips, row.data.gram, strict=True)
    )
    return np.einsum("lbk,lk->lb", designs, weights.reshape(n_terms, size)), spread
