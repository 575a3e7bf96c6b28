"""How each link's power changes in time.

A link's power is that of its arm times `1 ± split + drift(t)`. A drift has a mean of zero over the
data, so the budget's levels stay the means, and a block that holds a step is averaged exactly.
After the noises' drifts come those of the sky's curves in time, which are only allowed for.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from lisanoise_psd.instrument.catalogue import Catalogue
from lisanoise_psd.models.evolving.time_basis import TimeBasis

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
    factors = 1 + (splits @ catalogue.sides)[..., None, :] + drifts[..., : len(catalogue)]
    lacking = np.maximum(_LEAST - factors, 0.0)
    return np.maximum(factors + lacking - lacking[..., catalogue.partners], _LEAST)
