"""What an engine needs of a model, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np
from jaxtyping import Complex, Float, Shaped

from lisanoise_psd._errors import InputError
from lisanoise_psd.inference.diagnostics import Diagnostics
from lisanoise_psd.inference.posterior import Draws, Posterior
from lisanoise_psd.inference.settings import Sampler
from lisanoise_psd.series.matrices import AnyArray
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells

Point = Float[AnyArray, " dimension"]


class Target(Protocol):
    """A density in round coordinates, in which it is close to the unit normal.

    It is a JAX pytree of arrays, so that one compiled engine serves all data of the same shape.
    """

    @property
    def dimension(self) -> int:
        """The length of a point."""

    def potential(self, point: Point) -> Float[AnyArray, ""]:
        """The negative log density, up to a constant, of a JAX or a NumPy array."""

    def draws(
        self,
        points: Float[np.ndarray, "chains draws dimension"],
        stats: dict[str, Shaped[np.ndarray, "chains draws"]],
    ) -> Draws:
        """The model's own parameters at each point."""


class Factor(Protocol):
    """Parameters whose posterior is independent of all others. A dense model has only one."""

    @property
    def centred(self) -> bool:
        """Whether the search for the centre of the round coordinates has converged."""

    def target(self) -> Target:
        """For the engines that need JAX."""

    def laplace_draws(self, shape: tuple[int, int], rng: np.random.Generator) -> Draws:
        """Chains of independent draws from a Gaussian approximation."""

    def last_point(self, draws: Draws) -> Point:
        """The last of some earlier draws, in these round coordinates."""


@dataclass(frozen=True)
class Leverage:
    """How far a curve follows the data in each bin, on average over curves of a kind.

    Each sums over the bins to the effective number of parameters of one such curve.
    """

    frequency: Float[np.ndarray, " bins"]  # Hz
    variance: Float[np.ndarray, " bins"]
    cross: Float[np.ndarray, " bins"]


class Density(Protocol):
    """A model's posterior density, given Wishart bins. A subclass inherits a few defaults."""

    if TYPE_CHECKING:  # a subclass may have these two as fields, which a property would block

        @property
        def axis(self) -> FrequencyAxis:
            """That of its bins."""

        @property
        def factors(self) -> Sequence[Factor]:
            """An engine takes them side by side."""

    @property
    def steadied(self) -> Cells | None:
        """Its bins, if it has taken a change in time, or other blocks' noise, out of them."""
        return None

    def posterior(self, draws: list[Draws]) -> Posterior:
        """From the draws of each factor."""

    def sampled_spectra(self, frequency: Float[np.ndarray, " nf"]) -> Complex[AnyArray, "nf p p"]:
        """Run it as a NumPyro model, and give the whitened matrix of the sampled parameters."""
        raise InputError("This model has no form in NumPyro. Use prepare(...).log_likelihood.")

    def leverage(self, frequency: Float[np.ndarray, " bins"]) -> Leverage:
        """How far the fit follows the data in each bin, which the residual checks allow for."""

    def given(self, bins: Cells) -> "Density":
        """For another segment's data."""

    def recentred(self, bins: Cells) -> "Density | None":
        """For a Gibbs step's data, quickly; None if that has changed too much."""
        return self.given(bins)

    def rebuilt(self, bins: Cells, *, adapt: bool) -> "Density":
        """For a Gibbs step's data, with the parameters' meaning kept.

        Only to `adapt` may it learn anew what its prior has taken from the data.
        """
        return self.given(bins)


Sampled = tuple[list[Draws], Diagnostics]


class Engine(Protocol):
    """Densities in, draws and diagnostics out. It keeps no state."""

    remedy: str  # for a fit that has not converged
    caution: str  # about any of its fits; may be empty

    def most_draws(self, sampler: Sampler) -> int:
        """The draws, over all chains, that `sample` may come to hold."""

    def sample(
        self,
        factors: Sequence[Factor],
        sampler: Sampler,
        streams: Sequence[np.random.Generator],
        task: str,
    ) -> Sampled:
        """Each factor has its own stream of random numbers. `task` names the work in progress."""

    def step(
        self,
        factors: Sequence[Factor],
        before: Sequence[Draws],
        sampler: Sampler,
        rng: np.random.Generator,
    ) -> Sampled:
        """One draw, on from the last of those `before`."""
