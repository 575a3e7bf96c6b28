"""Which links drift, and how smoothly.

Every link may, and so may all of a kind together. The data sets each one's variance in each
pattern, as for the splines' change. The weakest are dropped until the evidence needs one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import linalg

from lisanoise_psd.inference.gaussians import Gaussians
from lisanoise_psd.inference.laplace import HALVINGS, ROUNDS
from lisanoise_psd.instrument.catalogue import SKY_IN_TIME, Catalogue
from lisanoise_psd.instrument.component import KINDS
from lisanoise_psd.models.budget.drift import Drift
from lisanoise_psd.models.budget.drift_data import DriftData
from lisanoise_psd.models.budget.parts import to_matrices
from lisanoise_psd.models.budget.terms import HARMONICS, SKY_CURVES, Year
from lisanoise_psd.models.evolving.alternation import Change
from lisanoise_psd.models.evolving.change_prior import (
    ChangePrior,
    principal_terms,
    separate_prior,
)
from lisanoise_psd.models.evolving.step_search import find_steps, step_time
from lisanoise_psd.models.evolving.time_basis import TimeBasis, time_basis
from lisanoise_psd.series.significance import LEVEL
from lisanoise_psd.tdi.orbits import YEAR


def find_drift(data: DriftData, given_steps: Sequence[float]) -> Change | None:
    """Return a `Drift` and its amplitudes, or None if no link needs one."""
    bands, exposure = data.bands, data.bins.exposure
    total, count = to_matrices(bands.sums.total), bands.sums.count
    steps = [*given_steps, *find_steps(bands.white(None), count, exposure, given_steps)]
    drifts, found = np.zeros(bands.shapes.shape[:2]), None
    for _ in range(ROUNDS):
        time = time_basis(exposure, data.bins.cells.count.sum(1), steps)
        if not (found := _learned(data, time, drifts)):
            return None
        drift, (amplitudes,), _ = found
        drifts = _reachable(data, drifts, drift.values(amplitudes, time.means(exposure)))
        for index in range(len(given_steps), len(steps)):
            sides = (drift.values(amplitudes, own) for own in time.sides(exposure, index))
            matrices = to_matrices(
                np.array([bands.matrices(_reachable(data, drifts, own)) for own in sides])
            )
            steps[index] = step_time(total, count, exposure, matrices, steps[index])
    return found


def _learned(
    data: DriftData, time: TimeBasis, drifts: Float[np.ndarray, "nt drifts"]
) -> Change | None:
    """Under the likelihood's Gaussian at `drifts`."""
    patterns, (gradient, fisher) = time.means(data.bins.exposure), data.bands.slopes(drifts)
    precision = np.tensordot(patterns.T**2, fisher, 1)
    # The patterns are only nearly orthogonal, so each is measured beside the others as they are.
    present = linalg.lstsq(patterns, drifts, cond=0.1)[0]
    left = gradient + np.matvec(fisher, drifts - patterns @ present)
    linear_term = patterns.T @ left + np.matvec(precision, present)
    loads = _loads(data.parts.catalogue)
    gaussians = Gaussians(loads @ precision @ loads.T, linear_term @ loads.T)

    prior, groups = _prior(data, time)
    while groups:
        prior = prior.learned(gaussians)
        losses = [
            prior.evidence(gaussians) - _without(prior, g).evidence(gaussians) for g in groups
        ]
        if max(losses) > -np.log(LEVEL):
            count = data.bands.sums.count.sum(1)
            coverage = count @ patterns**2 / count.sum()
            pattern, weights, amplitudes = principal_terms(prior, gaussians, coverage)
            active = np.any(groups, 0)
            active[SKY_CURVES] = data.mode.terms.has_sky
            return Change(Drift(time, pattern, (weights * active) @ loads), [amplitudes])
        # Two that the data confuses each lose little while the other is there.
        prior = _without(prior, groups.pop(int(np.argmin(losses))))
    return None


def _loads(catalogue: Catalogue) -> Float[np.ndarray, "learned drifts"]:
    """Return the map from what is learned (each noise, each kind, the sky's curves) to drifts."""
    noises = np.vstack([np.eye(len(catalogue)), *map(catalogue.members, KINDS)])
    return linalg.block_diag(noises, np.eye(len(SKY_IN_TIME)))


def _prior(data: DriftData, time: TimeBasis) -> tuple[ChangePrior, list[np.ndarray]]:
    """And the groups that share a variance: the two links of an arm, if the data confuses them."""
    catalogue = data.parts.catalogue
    apart = catalogue.members("oms") & (data.bands.steady.shape[-1] == 9)  # T tells those apart
    levels = np.abs(catalogue.sides)[np.abs(catalogue.sides) @ apart == 0]
    noises = np.vstack([np.eye(len(catalogue))[apart], levels])
    groups = linalg.block_diag(noises, np.eye(len(KINDS)))
    groups = np.pad(groups, ((0, 0), (0, len(SKY_IN_TIME))))
    prior = separate_prior(groups, len(time.steps), time.size)
    seasonal = len(time.steps) + 2 * HARMONICS * (time.stop - time.start) / YEAR + 2
    usual = prior.usual.copy()
    usual[:, SKY_CURVES] = -np.inf
    if data.mode.terms.has_sky:
        usual[: round(seasonal), SKY_CURVES] = 2 * np.log(Year.usual)
    return replace(prior, usual=usual), list(groups > 0)


def _without(prior: ChangePrior, group: np.ndarray) -> ChangePrior:
    usual, features = np.where(group, -np.inf, prior.usual), prior.features * ~group[:, None]
    return replace(prior, usual=usual, features=features)


def _reachable(
    data: DriftData, start: Float[np.ndarray, "nt drifts"], goal: Float[np.ndarray, "nt drifts"]
) -> Float[np.ndarray, "nt drifts"]:
    """As far from `start` towards `goal` as the matrices stay positive definite."""
    for halving in range(HALVINGS):
        trial = start + (goal - start) / 2**halving
        if data.bands.allows(trial):
            return trial
    return start
