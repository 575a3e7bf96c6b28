"""A quick fit of one row by Fisher scoring, around which the round coordinates are built."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from lisanoise_psd._amounts import PASSES
from lisanoise_psd.inference.gaussians import Gaussians
from lisanoise_psd.inference.laplace import MAX_STEPS, TOLERANCE
from lisanoise_psd.pspline.banded import BandedCurves
from lisanoise_psd.pspline.basis import SplineBasis
from lisanoise_psd.pspline.cholesky import Regression, log_likelihood
from lisanoise_psd.pspline.coordinates import RoundCoordinates, round_coordinates, with_linear_term
from lisanoise_psd.pspline.prior import CurvePrior


@dataclass(frozen=True)
class Row:
    """One row's data and, for each curve, the basis, its values at the bins and the prior."""

    data: Regression
    bases: list[SplineBasis]
    designs: list[Float[np.ndarray, "bins _"]]
    priors: list[CurvePrior]

    @cached_property
    def theta(self) -> BandedCurves:
        """The bases of its θ curves. A penalty reaches as far as a B-spline, or one level."""
        return BandedCurves(self.designs[1:], max(self.bases[1].degree, 1))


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
        return list(map(_centre, self.coordinates))


def fit_pilot(
    row: Row, rough: Float[np.ndarray, "curves bins"], tolerance: float = TOLERANCE
) -> Pilot:
    """Go from `rough` curves to the posterior's centre, with each φ at its marginal mean.

    The variance is fitted with θ integrated out. At the joint mode of sparse data, θ would pass
    through single periodograms and the variance would collapse. It ends once the curves lie within
    a χ² of `tolerance` each from the centre of their coordinates.
    """
    curves, spread, design = rough.copy(), np.zeros(rough.shape[1]), row.designs[0]
    for step in range(MAX_STEPS + 1):
        fisher, gradient = _fisher_and_gradient(row.data, curves, spread)
        found = _coordinates(row, curves, fisher, gradient)
        centres = [d @ _centre(c) for d, c in zip(row.designs, found, strict=True)]
        distance = np.sum(fisher * (centres - curves) ** 2) / len(curves)
        if (converged := bool(step and distance < tolerance)) or step == MAX_STEPS:
            break
        phi = np.exp([c.log_phi_centre for c in found])
        # Where the data far exceed the curve, the observed curvature keeps the step in bounds.
        observed = fisher[0] + np.maximum(gradient[0], 0.0)
        precision = design.T @ (observed[:, None] * design) + phi[0] * row.priors[0].penalty
        linear_term = (observed * curves[0] + gradient[0]) @ design
        curves[0] = design @ np.linalg.solve(precision + row.priors[0].fixed, linear_term)
        if len(curves) > 1:
            each = map(CurvePrior.banded, row.priors[1:], phi[1:], map(_centre, found[1:]))
            priors = Gaussians(*map(np.array, zip(*each, strict=True)))
            curves[1:], spread = row.theta.posterior(row.data, 2 * np.exp(-curves[0]), priors)
    leverage = fisher * np.array(
        [(d @ c.modes) ** 2 @ (1 / _precision(c)) for d, c in zip(row.designs, found, strict=True)]
    )
    score = float(log_likelihood(row.data, curves[0], curves[1:])[0] - leverage.sum())
    return Pilot(found, curves, spread, fisher, gradient, leverage, score, converged)


def recentre(row: Row, pilot: Pilot) -> Pilot | None:
    """Follow a small change in the row's data, keeping the modes. None if it is not small."""
    amplitudes = [c.linear_term / _precision(c) for c in pilot.coordinates]
    each_curve = list(zip(row.designs, pilot.coordinates, amplitudes, strict=True))
    for _ in range(PASSES):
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


def _centre(curve: RoundCoordinates) -> Float[np.ndarray, " size"]:
    return curve.modes @ (curve.linear_term / _precision(curve))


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
