"""Which entries of the spectral matrix an estimate gives."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex

from lisanoise_psd.estimates.found import CrossTerms

_ASCENDING: tuple[CrossTerms, ...] = ("none", "real", "complex")


@dataclass(frozen=True)
class Holdings:
    """Some of "XYZ" or of "AET", in that order, and what there is of their cross-terms."""

    channels: str
    cross_terms: CrossTerms

    def __str__(self) -> str:
        *first, last = list(self.channels)
        names = f"{', '.join(first)} and {last}" if first else last
        if self.cross_terms == "none":
            return f"the power{'s' * bool(first)} of {names}"
        return f"the {'real part of the ' * (self.cross_terms == 'real')}matrix of {names}"

    @property
    def turns(self) -> bool:
        """Whether it gives every other channel too."""
        return len(self.channels) == 3 and self.cross_terms != "none"

    @property
    def usable(self) -> str:
        """The channels that can be combined. X, Y and Z are too alike to take as independent."""
        if self.cross_terms == "none" and self.channels[0] in "XYZ":
            return self.channels[0]
        return "AET" if self.turns else self.channels

    def arm_error(self, arms: tuple[float, ...], error: float) -> float:
        """Return the relative `error` of the arms, or their spread if its effect is not held."""
        return max(error, float(np.ptp(arms) / np.mean(arms)) * (self.cross_terms != "complex"))

    def shared_with(self, other: "Holdings") -> "Holdings":
        """Return what both give, which may be no channel at all."""
        if self.turns and other.turns:
            channels = "AET"
        elif self.turns or other.turns:
            channels = other.channels if self.turns else self.channels
        else:
            channels = "".join(name for name in self.channels if name in other.channels)
        cross_terms = min(self.cross_terms, other.cross_terms, key=_ASCENDING.index)
        return Holdings(channels, cross_terms if len(channels) > 1 else "none")

    def of(self, matrices: Complex[np.ndarray, "*n q q"]) -> Complex[np.ndarray, "*n q q"]:
        """Return matrices of its channels with zeros for what it lacks."""
        if self.cross_terms == "complex":
            return matrices
        return (
            matrices.real * (np.eye(len(self.channels)) if self.cross_terms == "none" else 1) + 0j
        )


WHOLE = Holdings("AET", "complex")
