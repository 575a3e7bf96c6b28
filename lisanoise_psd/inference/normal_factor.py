"""Amplitudes whose prior is the unit normal, and whose posterior is close to a normal."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Float, Shaped
from scipy import linalg

from lisanoise_psd.inference.laplace import HALVINGS, Estimate, Step, find_mode
from lisanoise_psd.inference.posterior import Draws
from lisanoise_psd.series.matrices import AnyArray

Vectors = list[Float[AnyArray, " _"]]  # in groups, which the likelihood barely couples


class Likelihood(Protocol):
    """A JAX pytree of arrays, such as a `NamedTuple` that can be called."""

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
    """A likelihood, with its derivatives for Fisher scoring.

    Scale each basis function by its prior deviation, as each amplitude's prior is the unit normal.
    """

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
        return self.point([own[-1, -1] for own in draws.weights])

    def point(self, amplitudes: Vectors) -> Float[np.ndarray, " dimension"]:
        """Return those amplitudes in round coordinates."""
        pairs = zip(self.groups, amplitudes, strict=True)
        return np.concatenate([linalg.solve_triangular(g.root, own - g.mean) for g, own in pairs])


def at_mode(problem: Problem, start: Vectors) -> NormalFactor:
    """Find the mode from `start`, or from nearer to zero if the density there is zero."""
    for halving in range(HALVINGS):
        if (
            first := _Amplitudes(problem, [own / 2**halving for own in start])
        ).log_density > -np.inf:
            break
    found, centred = find_mode(first)
    means = found.moved(centred * found.step.move).values
    groups = [Normal(mean, root) for mean, (root, _) in zip(means, found.roots, strict=True)]
    return NormalFactor(problem, groups, centred)


@dataclass(frozen=True)
class _Amplitudes(Estimate):
    problem: Problem
    values: Vectors

    @cached_property
    def log_density(self) -> float:
        with np.errstate(all="ignore"):
            return self.problem.value(self.values) - sum(own @ own for own in self.values) / 2

    @cached_property
    def roots(self) -> list[tuple[Float[np.ndarray, "_ _"], Float[np.ndarray, " _"]]]:
        """Each group's root R of the covariance `(F + I)⁻¹`, and its gradient times R."""
        found = []
        for own, (slope, fisher) in zip(self.values, self.problem.slopes(self.values), strict=True):
            root = linalg.lapack.dtrtri(linalg.cholesky(fisher + np.eye(len(own))))[0]
            found.append((root, (slope - own) @ root))
        return found

    @property
    def step(self) -> Step:
        move = np.concatenate([root @ white for root, white in self.roots])
        return Step(move, sum(white @ white for _, white in self.roots))

    def moved(self, move: Float[np.ndarray, "..."]) -> Self:
        moves = np.split(move, np.cumsum([len(own) for own in self.values[:-1]], dtype=int))
        return replace(self, values=list(map(np.add, self.values, moves)))


def _amplitudes(groups: list[Normal], point: Float[AnyArray, "*n dimension"]) -> list[AnyArray]:
    found, start = [], 0
    for group in groups:
        found.append(
            group.mean + point[..., start : (start := start + len(group.mean))] @ group.root.T
        )
    return found
