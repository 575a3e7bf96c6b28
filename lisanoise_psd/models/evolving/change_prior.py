"""Learn from the data how much one curve changes, pattern by pattern and band by band.

The curve's change is `Σ_k pattern_k(t) a_k(f)`. Each `a_k` is a spline whose weights are normal
about zero, correlated over a *length* of the axis, and with a log variance

    λ(k, f) = envelope(f) + spectrum(k)

So the change may be large in one band and absent in another. λ is a Gaussian process itself, and
is set to the mode of its posterior with the weights integrated out. The bands do not hold λ's own
uncertainty, so the envelope is smooth: one that could follow the noise would make them too narrow.

A step also has a *level*, which all frequencies share. Without it, a large step would need a large
λ everywhere, and its `a_k` would follow the noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from lisanoise_psd.inference.gaussians import Gaussians, matern
from lisanoise_psd.inference.laplace import TOLERANCE, Estimate, Step, learn, prior_step
from lisanoise_psd.pspline.basis import SplineBasis

_USUAL, _FALL = -6.0, 4.0  # λ of the slowest wave, and its fall with the log of the wave's order
_LEVEL, _ENVELOPE, _ENVELOPE_LENGTH = 4.0, 6.0, 0.5  # deviations of λ; a length on the axis
_SLOPE, _SPECTRUM = 1.0, 2.0  # the same, of its slope and its departures in the log of the order
_LENGTHS = 0.12, 0.25, 0.06, 0.03
_MAX_TERMS = 600  # of a curve, 4,000 draws of which then take at most 20 MB


@dataclass(frozen=True)
class ChangePrior:
    """Of one curve, or of the budget's links."""

    usual: Float[np.ndarray, "patterns size"]
    features: Float[np.ndarray, "patterns size features"]  # λ's departures, for unit normals
    normals: Float[np.ndarray, " features"]
    correlations: tuple[Float[np.ndarray, "size size"], ...]  # roots; the first is the one in use
    levels: Float[np.ndarray, " steps"]  # the variance of each step's level

    @cached_property
    def roots(self) -> Float[np.ndarray, "patterns size size"]:
        """Of each pattern's prior covariance."""
        log_variance = self.usual + self.features @ self.normals
        roots = np.exp(log_variance / 2)[..., None] * self.correlations[0]
        for root, level in zip(roots, self.levels, strict=False):
            both = np.vstack([root.T, np.full(len(root), np.sqrt(level))])
            root[:] = np.linalg.qr(both).R.T
        return roots

    def covariance(self, data: Gaussians) -> Float[np.ndarray, "patterns size size"]:
        """That of the weights' posterior."""
        return self.roots @ np.linalg.inv(self._precision(data)) @ self.roots.swapaxes(1, 2)

    def evidence(self, data: Gaussians) -> float:
        """Its log, for this change against none."""
        root = np.linalg.cholesky(self._precision(data))
        white = np.linalg.solve(root, self.roots.swapaxes(1, 2) @ data.linear_term[..., None])
        return float(np.sum(white**2) / 2 - np.log(np.einsum("kbb->kb", root)).sum())

    def learned(self, data: Gaussians, *, near: bool = True) -> "ChangePrior":
        """Move λ to the mode of its posterior, and give the levels their best size."""
        return learn(_Learning(self, data), near=near).prior

    def with_best_length(self, data: Gaussians) -> "ChangePrior":
        """By the evidence."""
        each = self.correlations
        trials = (replace(self, correlations=each[i:] + each[:i]) for i in range(1, len(each)))
        return max(self, *trials, key=lambda trial: trial.evidence(data))

    def without_waves(self) -> "ChangePrior":
        """With its steps alone."""
        usual = self.usual.copy()
        usual[len(self.levels) :] = -np.inf
        return replace(self, usual=usual)

    def _precision(self, data: Gaussians) -> Float[np.ndarray, "patterns size size"]:
        return np.eye(self.usual.shape[1]) + self.roots.swapaxes(1, 2) @ data.precision @ self.roots


@dataclass(frozen=True)
class _Learning(Estimate):
    prior: ChangePrior
    data: Gaussians

    def relearned(self) -> Self:
        """A level's best variance is the square of its estimate, less that of its error."""
        if not (n_steps := len(self.prior.levels)):
            return self
        data, rest = self.data, replace(self.prior, levels=np.zeros(0))
        left = 1 - (rest.covariance(data) @ data.precision).sum(2)
        information = np.sum(data.precision.sum(2) * left, 1).clip(1e-9)
        score = np.sum(data.linear_term * left, 1)
        variance = (score**2 - information).clip(0) / information**2
        return replace(self, prior=replace(rest, levels=variance[:n_steps]))

    @cached_property
    def log_density(self) -> float:
        return self.prior.evidence(self.data) - self.prior.normals @ self.prior.normals / 2

    @property
    def step(self) -> Step:
        """Take it from the log evidence's gradient in λ, which is `((b − F μ) μ − diag(F Σ)) / 2`.

        F and b are the likelihood's Gaussian, and μ and Σ the posterior of the weights.
        """
        prior, (precision, linear_term) = replace(self.prior, levels=np.zeros(0)), self._unlevelled
        covariance = prior.covariance(Gaussians(precision, linear_term))
        mean, learned = np.matvec(covariance, linear_term), precision @ covariance
        left = linear_term - np.matvec(precision, mean)
        gradient = (left * mean - np.einsum("kbb->kb", learned)) / 2
        marginal, before = precision - learned @ precision, prior.roots @ prior.roots.swapaxes(1, 2)
        expected = (learned * learned.swapaxes(1, 2) + marginal * (before - covariance)) / 4
        pulls = before * left[:, None] + mean[:, None] * np.eye(mean.shape[1])
        # The expected and the average information, damped while the mode is far.
        fisher = expected + pulls.swapaxes(1, 2) @ marginal @ pulls / 8
        fisher += np.abs(gradient)[:, None] * np.eye(gradient.shape[1]) / 2
        flat = prior.features.reshape(-1, len(prior.normals))
        curvature = flat.T @ (fisher @ prior.features).reshape(flat.shape) + np.eye(flat.shape[1])
        slope = gradient.ravel() @ flat - prior.normals
        move = np.linalg.solve(curvature, slope)
        return prior_step(move, slope @ move, flat @ move)

    def moved(self, move: Float[np.ndarray, "..."]) -> Self:
        return replace(self, prior=replace(self.prior, normals=self.prior.normals + move))

    @property
    def _unlevelled(self) -> Gaussians:
        """The likelihood with each step's level integrated out."""
        (precision, linear_term), levels = self.data, self.prior.levels
        variance, pull = np.pad(levels, (0, len(precision) - len(levels))), precision.sum(2)
        gain = (variance / (1 + variance * pull.sum(1)))[:, None] * pull
        linear_term = linear_term - gain * linear_term.sum(1, keepdims=True)
        return Gaussians(precision - gain[..., None] * pull[:, None], linear_term)


def change_prior(basis: SplineBasis, n_steps: int, n_patterns: int, lowest: float) -> ChangePrior:
    """Before anything has been learned. The first `n_steps` patterns are steps.

    Below the `lowest` place on the axis that has data, the change is held at its value there.
    """
    grid = np.linspace(0, 1, 8 * basis.size)
    values = basis.evaluate(grid)
    position = (grid @ values / values.sum(0)).clip(lowest)
    envelope = _root(_LEVEL**2 + _ENVELOPE**2 * matern(position, _ENVELOPE_LENGTH), 0.1)
    correlations = tuple(_root(matern(position, length), 0) for length in _LENGTHS)
    prior = _prior(envelope, np.ones((basis.size, 1)), correlations, n_steps, n_patterns)
    return replace(prior, levels=np.zeros(n_steps))


def separate_prior(
    groups: Float[np.ndarray, "groups size"], n_steps: int, n_patterns: int
) -> ChangePrior:
    """For weights that are independent. Those of a group have one variance."""
    common, unit = groups.sum(0)[:, None], np.eye(groups.shape[1])
    level = np.hypot(_LEVEL, _ENVELOPE) * groups.T
    return _prior(level, common, (unit,), n_steps, n_patterns)


def principal_terms(
    prior: ChangePrior, data: Gaussians, coverage: Float[np.ndarray, " patterns"]
) -> tuple[Int[np.ndarray, " terms"], Float[np.ndarray, "terms size"], Float[np.ndarray, " terms"]]:
    """The pattern, weights and amplitude of each of the prior's axes that the noise does not hide.

    `coverage` is the share of each pattern that lies in the data.
    """
    roots = prior.roots
    ratio, axes = np.linalg.eigh(roots.swapaxes(1, 2) @ data.precision @ roots)
    shapes = (roots @ axes).swapaxes(1, 2)
    # Rounding would otherwise choose each sign, and data in other units would get other draws.
    shapes *= np.where(shapes @ np.cos(np.arange(shapes.shape[2]) ** 2) < 0, -1, 1)[..., None]
    # A term's prior variance over that of its measurement. A pattern that lies in a gap is not
    # measured, and matters there all the same.
    worth = ratio / coverage.clip(1e-6)[:, None]
    kept = worth >= min(max(TOLERANCE, np.sort(worth, None)[-_MAX_TERMS:][0]), worth.max())
    amplitudes = (shapes @ data.linear_term[..., None])[..., 0] / (1 + ratio)
    return np.nonzero(kept)[0], shapes[kept], amplitudes[kept]


def _prior(
    envelope: Float[np.ndarray, "size _"],
    common: Float[np.ndarray, "size 1"],
    correlations: tuple[Float[np.ndarray, "size size"], ...],
    n_steps: int,
    n_patterns: int,
) -> ChangePrior:
    """Each step has an `envelope` of its own, and the waves share one."""
    is_wave, size = np.arange(n_patterns) >= n_steps, len(common)
    log_order = np.log(np.maximum(np.arange(n_patterns) - n_steps + 1, 1))
    spectrum = _SLOPE**2 * np.outer(log_order, log_order) + _SPECTRUM**2 * matern(log_order, 0.7)
    products = [
        (np.column_stack([is_wave, np.eye(n_patterns, n_steps)]), envelope),
        (_root(spectrum, 0.01), common),
    ]
    each = (np.einsum("ki,bj->kbij", *pair).reshape(n_patterns, size, -1) for pair in products)
    features = np.concatenate(list(each), 2)
    usual = np.tile(_USUAL - _FALL * log_order[:, None], size)
    return ChangePrior(usual, features, np.zeros(features.shape[2]), correlations, np.zeros(0))


def _root(covariance: Float[np.ndarray, "n n"], least: float) -> Float[np.ndarray, "n _"]:
    """Without the modes whose variance is below `least`; triangular if all are wanted."""
    if not least:
        return np.linalg.cholesky(covariance + 1e-10 * np.eye(len(covariance)))
    variances, modes = np.linalg.eigh(covariance)
    return modes[:, variances > least] * np.sqrt(variances[variances > least])
