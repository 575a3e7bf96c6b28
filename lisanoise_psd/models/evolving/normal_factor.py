"""Amplitudes whose prior is the unit normal, and whose posterior is close to a normal."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Shaped
from scipy import linalg

from lisanoise_psd.inference.posterior import Draws
from lisanoise_psd.series.matrices import AnyArray

_MAX_STEPS, _HALVINGS = 30, 20
_TOLERANCE = 0.02  # on a step's χ²

Vectors = list[Float[AnyArray, " _"]]  # in groups, which the likelihood barely couples


class Likelihood(Protocol):
    """A JAX pytree of arrays."""

    def __call__(self, amplitudes: Vectors) -> Float[AnyArray, ""]:
        """Its log, of JAX or NumPy arrays."""


class Normal(NamedTuple):
    """`amplitudes = mean + root · point`."""

    mean: Float[AnyArray, " n"]
    root: Float[AnyArray, "n n"]  # upper triangular


class NormalTarget(NamedTuple):
    """Arrays alone, so that one compiled engine serves all data of the same shape."""

    likelihood: Likelihood
    groups: list[Normal]
    offset: Float[AnyArray, ""]  # the log-likelihood at the mode

    @property
    def dimension(self) -> int:
        """The length of a point."""
        return sum(len(group.mean) for group in self.groups)

    def potential(self, point: Float[AnyArray, " dimension"]) -> Float[AnyArray, ""]:
        """The negative log density, up to a constant."""
        amplitudes = _amplitudes(self.groups, point)
        return self.offset - self.likelihood(amplitudes) + sum(own @ own for own in amplitudes) / 2

    def draws(
        self,
        points: Float[np.ndarray, "chains draws dimension"],
        stats: dict[str, Shaped[np.ndarray, "chains draws"]],
    ) -> Draws:
        """Each group's amplitudes."""
        return Draws(_amplitudes(self.groups, points), [], stats)


class Problem(ABC):
    """A likelihood, with its derivatives for Fisher scoring."""

    @abstractmethod
    def value(self, amplitudes: Vectors) -> float:
        """The log-likelihood."""

    @abstractmethod
    def slopes(self, amplitudes: Vectors) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each group's gradient and information."""

    @abstractmethod
    def likelihood(self) -> Likelihood:
        """For the engines that need JAX."""


@dataclass(frozen=True)
class NormalFactor:
    """At the mode."""

    problem: Problem
    groups: list[Normal]
    centred: bool

    @property
    def means(self) -> Vectors:
        """Of each group."""
        return [group.mean for group in self.groups]

    @property
    def n_parameters(self) -> float:
        """The effective number."""
        return sum(len(group.mean) - float(np.sum(group.root**2)) for group in self.groups)

    def target(self) -> NormalTarget:
        """The density in round coordinates."""
        likelihood = self.problem.likelihood()
        return NormalTarget(likelihood, self.groups, np.array(likelihood(self.means)))

    def laplace_draws(self, shape: tuple[int, int], rng: np.random.Generator) -> Draws:
        """From the Gaussian at the mode."""
        points = rng.standard_normal((*shape, sum(map(len, self.means))))
        return Draws(_amplitudes(self.groups, points), [], {})

    def last_point(self, draws: Draws) -> Float[np.ndarray, " dimension"]:
        """The last of the `draws`; the centre, if those had other terms."""
        if [own.shape[-1] for own in draws.weights] != list(map(len, self.means)):
            return np.zeros(sum(map(len, self.means)))
        pairs = zip(self.groups, draws.weights, strict=True)
        return np.concatenate(
            [linalg.solve_triangular(g.root, w[-1, -1] - g.mean) for g, w in pairs]
        )


def at_mode(problem: Problem, start: Vectors) -> NormalFactor:
    """By Fisher scoring."""

    def log_density(amplitudes: Vectors) -> float:
        with np.errstate(all="ignore"):
            return problem.value(amplitudes) - sum(own @ own for own in amplitudes) / 2

    means, centred = start, False
    for _ in range(_HALVINGS):
        if np.isfinite(best := log_density(means)):
            break
        means = [own / 2 for own in means]
    for _ in range(_MAX_STEPS):
        roots, steps, gain = [], [], 0.0
        for own, (gradient, information) in zip(means, problem.slopes(means), strict=True):
            upper = linalg.cholesky(information + np.eye(len(own)))
            roots.append(linalg.lapack.dtrtri(upper)[0])
            steps.append(roots[-1] @ ((gradient - own) @ roots[-1]))
            gain += steps[-1] @ (gradient - own)
        for halving in range(_HALVINGS):
            trial = [own + step / 2**halving for own, step in zip(means, steps, strict=True)]
            if (value := log_density(trial)) > best - _TOLERANCE / 100:
                means, best = trial, value
                break
        if centred := gain < _TOLERANCE:
            break
    return NormalFactor(problem, list(map(Normal, means, roots)), bool(centred))


def _amplitudes(groups: list[Normal], point: Float[AnyArray, "*n dimension"]) -> list[AnyArray]:
    found, start = [], 0
    for group in groups:
        found.append(
            group.mean + point[..., start : (start := start + len(group.mean))] @ group.root.T
        )
    return found
