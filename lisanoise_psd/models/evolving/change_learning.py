"""Find the terms of one row's change, and their priors.

The patterns in time are nearly orthogonal under the data, so each is fitted as a curve in frequency
by itself, and the likelihood's gradient corrects for what they share.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lisanoise_psd.models.evolving.change_prior import ChangePrior, Gaussians, principal_terms
from lisanoise_psd.models.evolving.row_cells import RowCells
from lisanoise_psd.models.evolving.surface import CurveChange
from lisanoise_psd.pspline.basis import SplineBasis

_MAX_STEPS, _LENGTH_STEPS = 30, (4, 9)
_TOLERANCE = 0.3  # on a step's χ²
_MAX_MOVE = 1.0  # of a log variance, in one step
_EVIDENCE = 2.5  # in its log, for a curve to change at all


@dataclass(frozen=True)
class Trial:
    """A curve that may change."""

    curve: int
    basis: SplineBasis
    prior: ChangePrior
    weights: Float[np.ndarray, "patterns size"]


def learned(
    row: RowCells, trials: list[Trial], *, first: bool
) -> list[tuple[Trial, CurveChange, Float[np.ndarray, " _"]]]:
    """Those that do change, with their terms and amplitudes.

    The `first` time, the data is whitened by a constant fit, which is not the mean of log curves.
    """
    designs = [trial.basis.evaluate(row.position) for trial in trials]
    priors, weights = [t.prior for t in trials], [t.weights for t in trials]
    settled, offset = [False] * len(trials), np.zeros(len(row.position))
    for step in range(_MAX_STEPS):
        curves = np.array([row.patterns @ w @ d.T for w, d in zip(weights, designs, strict=True)])
        if first:
            offset += row.log_excess(curves, offset)
        _, gradient, fisher = row.slopes(curves, offset)
        data, moves = [], []
        for index, (design, own) in enumerate(zip(designs, weights, strict=True)):
            precision = design.T * (row.patterns.T**2 @ fisher[index])[:, None] @ design
            linear_term = row.patterns.T @ gradient[index] @ design + _times(precision, own)
            data.append(Gaussians(precision, linear_term))
            if first and step in _LENGTH_STEPS:
                priors[index], settled[index] = priors[index].with_best_length(data[-1]), False
            covariance = priors[index].covariance(data[-1])
            moves.append(_times(covariance, linear_term) - own)
            if not settled[index]:
                priors[index], gain = priors[index].improved(data[-1], covariance)
                settled[index] = gain < _TOLERANCE and (step > 1 or not first)
        changes = np.array([row.patterns @ m @ d.T for m, d in zip(moves, designs, strict=True)])
        apart = sum(np.sum(m * _times(g.precision, m)) for m, g in zip(moves, data, strict=True))
        share = min(apart / max(np.sum(fisher * changes**2), apart, 1e-300), 1.0)
        share /= max(share * np.abs(changes[fisher > 0]).max(initial=0.0) / _MAX_MOVE, 1.0)
        weights = [own + share * move for own, move in zip(weights, moves, strict=True)]
        if all(settled) and apart < len(trials) and not (first and step < _LENGTH_STEPS[-1]):
            break
    found = []
    for trial, prior, own, gaussians in zip(trials, priors, weights, data, strict=True):
        evidence = prior.evidence(gaussians) - prior.normals @ prior.normals / 2
        if evidence > _EVIDENCE:
            kept = Trial(trial.curve, trial.basis, prior, own)
            # Waves are least sure next to a step, so they must pay for themselves.
            alone = prior.without_waves()
            if len(prior.levels) and evidence - alone.evidence(gaussians) < _EVIDENCE:
                prior = alone
            pattern, shapes, amplitudes = principal_terms(prior, gaussians, row.coverage)
            change = CurveChange(row.index, trial.curve, trial.basis, pattern, shapes)
            found.append((kept, change, amplitudes))
    return found


def _times(
    matrices: Float[np.ndarray, "n a b"], vectors: Float[np.ndarray, "n b"]
) -> Float[np.ndarray, "n a"]:
    return (matrices @ vectors[..., None])[..., 0]
