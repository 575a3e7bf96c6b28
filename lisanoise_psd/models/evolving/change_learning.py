"""Find the terms of one row's change, and their priors.

The patterns in time are nearly orthogonal under the data, so each is fitted as a curve in frequency
by itself, and the likelihood's gradient corrects for what they share.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float

from lisanoise_psd.inference.gaussians import Gaussians
from lisanoise_psd.inference.laplace import LINEAR, Estimate, Step, find_mode
from lisanoise_psd.models.evolving.change_prior import ChangePrior, principal_terms
from lisanoise_psd.models.evolving.row_change import RowCells
from lisanoise_psd.models.evolving.surface import CurveChange
from lisanoise_psd.pspline.basis import SplineBasis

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
    start = _Trials(row, trials, designs, np.zeros(len(row.position)), first)
    # These weights only say where the likelihood's Gaussian is taken, so they need not be exact.
    ended, found = find_mode(start, tolerance=len(trials))[0], []
    for trial, gaussians in zip(ended.trials, ended.slopes[0], strict=True):
        prior = trial.prior
        evidence = prior.evidence(gaussians) - prior.normals @ prior.normals / 2
        if evidence > _EVIDENCE:
            # Waves are least sure next to a step, so they must pay for themselves.
            alone = prior.without_waves()
            if len(prior.levels) and evidence - alone.evidence(gaussians) < _EVIDENCE:
                prior = alone
            pattern, shapes, amplitudes = principal_terms(prior, gaussians, row.coverage)
            change = CurveChange(row.index, trial.curve, trial.basis, pattern, shapes)
            found.append((trial, change, amplitudes))
    return found


@dataclass(frozen=True)
class _Trials(Estimate):
    row: RowCells
    trials: list[Trial]
    designs: list[Float[np.ndarray, "nf _"]]
    offset: Float[np.ndarray, " nf"]  # of the log variance
    first: bool

    @cached_property
    def slopes(self) -> tuple[list[Gaussians], Float[np.ndarray, "curves nt nf"]]:
        """Each curve's Gaussian in its weights, and its information in each tile."""
        patterns, found = self.row.patterns, []
        _, gradients, fishers = self.row.slopes(self._curves(self._weights), self.offset)
        each = zip(self._weights, self.designs, gradients, fishers, strict=True)
        for weights, design, gradient, fisher in each:
            precision = design.T * (patterns.T**2 @ fisher)[:, None] @ design
            linear_term = patterns.T @ gradient @ design + np.matvec(precision, weights)
            found.append(Gaussians(precision, linear_term))
        return found, fishers

    def relearned(self) -> Self:
        if self.first:
            excess = self.row.log_excess(self._curves(self._weights), self.offset)
            self = replace(self, offset=self.offset + excess)
        trials, near = [], self.step.chi_squared < sum(own.size for own in self._weights)
        for trial, data in zip(self.trials, self.slopes[0], strict=True):
            prior = trial.prior.learned(data, near=near)
            if self.first and near and (other := prior.with_best_length(data)) is not prior:
                prior = other.learned(data)
            trials.append(replace(trial, prior=prior))
        return replace(self, trials=trials)

    @property
    def step(self) -> Step:
        """Shortened by as much as the patterns overlap, and to where the Gaussian holds."""
        (data, fisher), moves, apart = self.slopes, [], 0.0
        for trial, own in zip(self.trials, data, strict=True):
            moves.append(np.matvec(trial.prior.covariance(own), own.linear_term) - trial.weights)
            apart += np.sum(moves[-1] * np.matvec(own.precision, moves[-1]))
        changes = self._curves(moves)
        share = apart / max(np.sum(fisher * changes**2), apart, 1e-300)
        share /= max(share * np.abs(changes[fisher > 0]).max(initial=0.0) / LINEAR, 1.0)
        return Step(share * np.hstack(moves), apart)

    def moved(self, move: Float[np.ndarray, "..."]) -> Self:
        moves = np.hsplit(move, np.cumsum([t.basis.size for t in self.trials[:-1]], dtype=int))
        each = zip(self.trials, moves, strict=True)
        return replace(self, trials=[replace(t, weights=t.weights + own) for t, own in each])

    @property
    def _weights(self) -> list[Float[np.ndarray, "patterns _"]]:
        return [trial.weights for trial in self.trials]

    def _curves(
        self, weights: list[Float[np.ndarray, "patterns _"]]
    ) -> Float[np.ndarray, "curves nt nf"]:
        each = zip(weights, self.designs, strict=True)
        return np.array([self.row.patterns @ own @ design.T for own, design in each])
