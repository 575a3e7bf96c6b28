"""The annual modulation of a sky that is crowded with sources.

Each source is modulated in its own way, so no one pattern suits all frequencies, and a joint fit
would move power between the sky and the test masses to make up for that. So the rest of the budget
is fitted to the data summed over time, and the joint fit's modulation is laid over it afterwards.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lisanoise_psd.models.budget.curves import Terms
from lisanoise_psd.models.budget.mode import Mode
from lisanoise_psd.models.budget.terms import Year
from lisanoise_psd.wishart.exposure import Epochs


@dataclass(frozen=True)
class AnnualModulation:
    """A term for each of `SKY_IN_TIME`, and a normal distribution of their weights."""

    terms: Terms
    mean: Float[np.ndarray, " weights"]
    covariance: Float[np.ndarray, "weights weights"]

    def draws(
        self, shape: tuple[int, ...], epochs: Epochs, rng: np.random.Generator
    ) -> list[Float[np.ndarray, "chains draws _"]]:
        """Each term's weights, with constants that leave the sky's mean over `epochs` as it was."""
        weights = rng.multivariate_normal(self.mean, self.covariance, shape, method="eigh")
        time, share = np.transpose(epochs)
        bases = self.terms.bases(np.zeros(0), time)
        power, asymmetry, correlation = np.moveaxis(bases.curves(weights)[1], -1, 0)
        in_a, in_e, both = (np.exp(power + side * asymmetry) @ share for side in (1, -1, 0))
        shifts = (
            np.log(in_a * in_e) / 2,
            np.log(in_a / in_e) / 2,
            np.exp(power) * correlation @ share / both,
        )
        for own, shift in zip(self.terms.slices, shifts, strict=True):
            weights[..., own.start] -= shift
        return [weights[..., own] for own in self.terms.slices]


def modulation_of(mode: Mode) -> AnnualModulation | None:
    """That of a joint fit which has all three terms; None if it has only one time."""
    terms = mode.terms
    chosen = [index for index, term in enumerate(terms.each) if isinstance(term, Year)]
    if not chosen:
        return None
    own = np.concatenate([np.arange(len(mode.weights))[terms.slices[index]] for index in chosen])
    year = terms.having([terms.each[index] for index in chosen])
    return AnnualModulation(year, mode.weights[own], mode.covariance[np.ix_(own, own)])
