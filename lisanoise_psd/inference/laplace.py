"""Laplace's method: a posterior's mode by Fisher scoring, and a prior by its evidence.

From parameters θ, Fisher's step is `(F + P)⁻¹ g`, where g is the gradient of the log density, F the
likelihood's expected information and P the prior's precision. Its χ² is `gᵀ (F + P)⁻¹ g`: the
squared distance to the mode in posterior deviations, and twice the gain that it promises.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Float

TOLERANCE = 0.02  # on χ²: a seventh of a deviation, which moves a 90% band's coverage by 0.003
MAX_STEPS = 60  # only ends a search that has failed
ROUNDS = 4  # of two fits in turn that barely affect each other, such as a mean and its change
HALVINGS = np.finfo(float).nmant  # of a step, after which nothing is left of it
LINEAR = np.log(2)  # of a log variance, within which the likelihood's Gaussian holds to a half
_EVIDENCE_TOLERANCE = 0.1  # on χ²: the evidence is then within 5% of its greatest
# Of a log variance in one step. The evidence levels off where a variance no longer matters, and a
# longer step would land there and never return.
_MAX_CHANGE = 2.5


class Step(NamedTuple):
    """A move of the parameters, and its product with the gradient."""

    move: Float[np.ndarray, "..."]
    chi_squared: float


class Estimate(ABC):
    """Parameters on the way to a mode."""

    @property
    @abstractmethod
    def step(self) -> Step:
        """Fisher's, within any bounds that the parameters have."""

    @abstractmethod
    def moved(self, move: Float[np.ndarray, "..."]) -> Self:
        """Return the estimate after that move."""

    @property
    def log_density(self) -> float:
        """Up to a constant. Leave it infinite if `step` is always short enough to be taken."""
        return np.inf

    def relearned(self) -> Self:
        """Give it the prior that the likelihood's Gaussian at these parameters asks for."""
        return self


AnyEstimate = TypeVar("AnyEstimate", bound=Estimate)


def find_mode(
    estimate: AnyEstimate, *, steps: int = MAX_STEPS, tolerance: float = TOLERANCE
) -> tuple[AnyEstimate, bool]:
    """Take Fisher's steps until one's χ² is below `tolerance`, and say whether that happened.

    Where the data is r times the model, the step in log power is r − 1 rather than log r. So long a
    step would still raise the density, so it is halved until it gains half of what a parabola would
    at its mode (Armijo's rule).
    """
    for _ in range(steps):
        estimate = estimate.relearned()
        move, chi_squared = estimate.step
        if chi_squared < tolerance:
            return estimate, True
        while (
            not (trial := estimate.moved(move)).log_density
            >= estimate.log_density + chi_squared / 4
        ):
            move, chi_squared = move / 2, chi_squared / 2
            if not tolerance**2 < chi_squared < np.inf:  # no step would gain anything
                return estimate, False
        estimate = trial
    return estimate, False


def learn(prior: AnyEstimate, *, near: bool = True) -> AnyEstimate:
    """Find the mode of a prior's own parameters, with the weights that it governs integrated out.

    Each step comes from `prior_step`. The likelihood of the weights is taken to be Gaussian. Unless
    they are `near` their own mode that is rough, and only one step is taken.
    """
    return find_mode(prior, steps=MAX_STEPS if near else 1, tolerance=_EVIDENCE_TOLERANCE)[0]


def prior_step(
    move: Float[np.ndarray, "..."], chi_squared: float, changes: Float[np.ndarray, "..."]
) -> Step:
    """Shorten a move of a prior's parameters, if it `changes` any log variance too far."""
    share = _MAX_CHANGE / np.abs(changes).max(initial=_MAX_CHANGE)
    return Step(share * move, float(share * chi_squared))
