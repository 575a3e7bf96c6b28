"""How each link's power changes in time.

A link's power is that of its arm times `1 ± split + drift(t)`. A drift has a mean of zero over the
data, so the budget's levels stay the means, and a block that holds a step is averaged exactly.
After the noises' drifts come those of the sky's curves in time, which are only allowed for.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from lisanoise_psd._amounts import DOUBLE_ROUNDING
from lisanoise_psd.instrument.catalogue import Catalogue
from lisanoise_psd.models.evolving.time_basis import TimeBasis
from lisanoise_psd.series.significance import NOTABLE

_LEAST = 1e-3  # of its arm's mean power


@dataclass(frozen=True)
class Drift:
    """A sum of terms: each an amplitude, of unit normal prior, times a pattern and some weights."""

    time: TimeBasis
    pattern: Int[np.ndarray, " terms"]
    weights: Float[np.ndarray, "terms drifts"]

    def values(
        self, amplitudes: Float[np.ndarray, "*n terms"], patterns: Float[np.ndarray, "nt size"]
    ) -> Float[np.ndarray, "*n nt drifts"]:
        """For these values of the time basis."""
        return (amplitudes[..., None, :] * patterns[:, self.pattern]) @ self.weights


def link_factors(
    catalogue: Catalogue,
    splits: Float[np.ndarray, "*n splits"],
    drifts: Float[np.ndarray, "*n nt drifts"],
) -> Float[np.ndarray, "*n nt noises"]:
    """Each link's power over its arm's mean.

    The data may fix only an arm's sum, so what one link would have below zero goes to the other.
    """
    sides = (splits @ catalogue.sides)[..., None, :]
    factors = 1 + sides + drifts[..., : len(catalogue)]
    # The floor must stay well below a very loud link's partner, and below an arm that has fallen.
    arms = np.abs(factors + factors[..., catalogue.partners]) / 2
    least = np.clip(NOTABLE * np.minimum(1 - np.abs(sides), arms), DOUBLE_ROUNDING, _LEAST)
    lacking = np.maximum(least - factors, 0.0)
    return np.maximum(factors + lacking - lacking[..., catalogue.partners], least)


def readout_shares(
    catalogue: Catalogue, powers: Float[np.ndarray, "*n noises"]
) -> Float[np.ndarray, "*n noises"]:
    """Return each readout's share of their sum, given the `powers` over their baselines.

    The part of the excess that is no break drifts as that sum does, since the readouts hold the
    backlink. Were it constant, it would turn the matrix negative once the links had fallen.
    """
    readouts = powers * catalogue.members("oms") * catalogue.amplitudes**2
    return readouts / readouts.sum(-1, keepdims=True)
