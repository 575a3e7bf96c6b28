"""Find the terms of one row's change, and their priors.

The patterns in time are nearly orthogonal under the data, so each is fitted as a curve in frequency
by itself, and the likelihood's gradient corrects for what they share.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lisanoise_psd.hypotheses.change.change_prior import ChangePrior, Gaussians
from lisanoise_psd.hypotheses.change.row_cells import RowCells
from lisanoise_psd.hypotheses.change.surface import CurveChange
from lisanoise_psd.pspline.basis import SplineBasis

_MAX_STEPS, _LENGTH_STEPS = 30, (4, 9)
_TOLERANCE = 0.3  # on a step's χ²
_MAX_MOVE = 1.0  # of a log variance, in one step
_EVIDENCE = 2.5  # in its log, for a curve to change at all
_FAINT = 0.02  # a term's prior variance over that of its measurement, below which it is dropped
_MAX_TERMS = 600  # of a curve


@dataclass(frozen=True)
class Trial:
    """A curve that may change."""

    curve: int
    basis: SplineBasis
    prior: ChangePrior
    weights: Float[np.ndarray, "patterns size"]


def learned(
    row: RowCells, trials: list[Trial], *, first: bool
) -> list[tuple[Trial, CurveChange, Float[np.ndarray, " terms"]]]:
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
        if prior.evidence(gaussians) - prior.normals @ prior.normals / 2 > _EVIDENCE:
            kept = Trial(trial.curve, trial.basis, prior, own)
            found.append((kept, *_terms(row.index, kept, gaussians, row.coverage)))
    return found


def _terms(
    row: int, trial: Trial, data: Gaussians, coverage: Float[np.ndarray, " patterns"]
) -> tuple[CurveChange, Float[np.ndarray, " terms"]]:
    """The prior's principal shapes, without those that are lost in the noise."""
    roots = trial.prior.roots
    ratio, axes = np.linalg.eigh(roots.swapaxes(1, 2) @ data.precision @ roots)
    shapes = (roots @ axes).swapaxes(1, 2)
    shapes *= np.where(shapes @ np.cos(np.arange(shapes.shape[2]) ** 2) < 0, -1, 1)[..., None]
    # A pattern that lies in a gap is not measured, and matters there all the same.
    worth = ratio / coverage[:, None]
    kept = worth >= min(max(_FAINT, np.sort(worth, None)[-_MAX_TERMS:][0]), worth.max())
    amplitudes = _times(shapes, data.linear_term) / (1 + ratio)
    change = CurveChange(row, trial.curve, trial.basis, np.nonzero(kept)[0], shapes[kept])
    return change, amplitudes[kept]


def _times(
    matrices: Float[np.ndarray, "n a b"], vectors: Float[np.ndarray, "n b"]
) -> Float[np.ndarray, "n a"]:
    return (matrices @ vectors[..., None])[..., 0]
