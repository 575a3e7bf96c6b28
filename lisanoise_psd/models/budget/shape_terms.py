"""The terms that let the links' shapes be other than the baseline's, and that are always there."""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from lisanoise_psd.instrument.catalogue import SKY_IN_TIME, Catalogue
from lisanoise_psd.instrument.entries import SPACECRAFT
from lisanoise_psd.models.budget.terms import Basis, Frequencies, Square, Term
from lisanoise_psd.series.significance import LEVEL
from lisanoise_psd.tdi.conventions import LINKS
from lisanoise_psd.wishart.bins import FrequencyAxis

BREAK = 8e-3  # Hz, above which the mission's requirement lets test masses be noisier
KNEE_POWERS = {"oms": 4, "test_mass": 2}  # of 1 / f, by which a kind rises below its knee
_SCATTER = 0.3  # of links about their mean, over the deviation of that mean


class ShapeTerm(Term):
    """Its prior shrinks it towards the baseline, as `shrinkage` describes."""

    by_owner = True
    usual: ClassVar[float] = 1.0  # the deviation of a group that is free
    odds: ClassVar[float] = 0.3  # for its being so

    @classmethod
    def of(cls, owner: str, size: int, scale: float = 1.0) -> Self:
        """Make one that is free."""
        return cls(owner=owner, deviation=np.full(size, cls.usual), scale=scale)

    @property
    def groups(self) -> Int[np.ndarray, " size"]:
        """Innovations with one number are zero or free together."""
        return np.zeros(self.size, int)

    def prior_odds(self, has_sky: bool) -> float:
        """Return those for each of its groups to be free."""
        return self.odds


class Knee(ShapeTerm):
    """Each link's red part, which is the share h of its baseline, times `exp β`."""

    form, bent = "knee", True

    def loads(self, catalogue: Catalogue) -> Float[np.ndarray, "curves size"]:
        """Each weight has its own link."""
        return np.eye(len(catalogue) + 1 + len(SKY_IN_TIME))[
            :, np.flatnonzero(catalogue.members(self.owner))
        ]

    def in_frequency(self, frequency: Frequencies, axis: FrequencyAxis) -> Basis:
        """Return `h = 1 / [1 + (f / f_k)ⁿ]`. The knee f_k is its `scale`."""
        share = 1 / (1 + (frequency / self.scale) ** KNEE_POWERS[self.owner])
        return np.repeat(share[:, None], self.size, 1)

    def innovations(self, catalogue: Catalogue) -> Square:
        """They are the mean of the weights, and five differences between them."""
        return _mean_and_differences(self.size)

    @property
    def groups(self) -> Int[np.ndarray, " size"]:
        """The mean, and the differences."""
        return np.arange(self.size).clip(max=1)

    def prior_odds(self, has_sky: bool) -> float:
        """Beside a sky, the test masses' knee needs firm evidence.

        It would otherwise move to wherever the sky's curve is smoothest, and bias both.
        """
        return self.odds * (LEVEL if has_sky and self.owner == "test_mass" else 1.0)


class Flattening(ShapeTerm):
    """The levelling off of a simulator's red noises: a factor `exp β` for each integration."""

    form, bent, by_owner = "flattening", True, False
    odds = ShapeTerm.odds / 2  # as only one sign of it occurs

    def loads(self, catalogue: Catalogue) -> Float[np.ndarray, "curves size"]:
        """A readout's red noise has one integration, and a test mass's has two."""
        counts = catalogue.members("oms") + 2.0 * catalogue.members("test_mass")
        return np.pad(counts, (0, 1 + len(SKY_IN_TIME)))[:, None]

    def in_frequency(self, frequency: Frequencies, axis: FrequencyAxis) -> Basis:
        """Return `h = (f_min / f)²`."""
        return np.minimum(axis.f_min / frequency[:, None], 1) ** 2


class Relaxation(ShapeTerm):
    """A factor on the test masses that is `exp β` at the band's lower edge."""

    form, bent, by_owner = "relaxation", True, False

    def in_frequency(self, frequency: Frequencies, axis: FrequencyAxis) -> Basis:
        """Return `h = (f_min / f)⁴`."""
        return np.minimum(axis.f_min / frequency[:, None], 1) ** 4


@dataclass(frozen=True, kw_only=True)
class Excess(ShapeTerm):
    """A white displacement w, of either sign, in both test masses of each spacecraft.

    It is added to their power, and is no part of their curves. `break_or_backlink` says what it is.
    A weight times `scale` is its mean power over that of the baseline's readouts. The two take the
    shares `1 ± lean` of that. No data measures a lean, as the readouts can make up for any, but a
    wrong one might take their power below zero.
    """

    form, usual = "excess", 0.015  # of the readouts' power: the size of lisainstrument's
    odds = 1.0  # most instruments have a break or a backlink

    lean: Float[np.ndarray, " size"] = field(default_factory=lambda: np.zeros(len(SPACECRAFT)))

    def loads(self, catalogue: Catalogue) -> Float[np.ndarray, "curves size"]:
        """Return zeros."""
        return 0 * super().loads(catalogue)

    def innovations(self, catalogue: Catalogue) -> Square:
        """They are the mean of the weights, and two differences between them."""
        return _mean_and_differences(self.size)

    def displaces(self, catalogue: Catalogue) -> Float[np.ndarray, "size noises"]:
        """Each weight has its spacecraft's."""
        left, right = (
            np.array([catalogue.members(f"test_mass_{link}") for link in links])
            for links in zip(*SPACECRAFT, strict=True)
        )
        return self.scale * ((1 + self.lean[:, None]) * left + (1 - self.lean[:, None]) * right)


def _mean_and_differences(size: int) -> Square:
    return np.vstack([np.full(size, 1 / size), linalg.helmert(size) / _SCATTER])


def shape_terms(catalogue: Catalogue, axis: FrequencyAxis, level: float) -> list[Term]:
    """Make those of an open budget, whose noise is about `level` times the baseline's."""
    terms: list[Term] = []
    for kind in KNEE_POWERS:
        knee = float(np.mean(getattr(catalogue.baseline, f"{kind}_knee"))) or axis.f_min
        terms.append(Knee.of(kind, len(LINKS), knee))
    terms += Flattening.of("instrument", 1), Relaxation.of("test_mass", 1)
    return [*terms, Excess.of("test_mass", len(SPACECRAFT), level)]


class Break(Term):
    """In formats 6 to 8: the test masses' factor `1 + (f / f_b)⁴`, with f_b near `BREAK`."""

    form = "break"

    def offset(self, frequency: Frequencies) -> Frequencies:
        """Return the log of the factor."""
        return np.log1p((frequency / BREAK) ** 4)

    def in_frequency(self, frequency: Frequencies, axis: FrequencyAxis) -> Basis:
        """Return the derivative of that by `log f_b⁻⁴`."""
        return 1 / (1 + (BREAK / frequency[:, None]) ** 4)

    def finding(self, axis: FrequencyAxis) -> str:
        """Say what the bands rest on."""
        return "This fit assumes a break in the test masses, and no backlink. Fit the data again."


class Knees(Term):
    """In formats 6 to 8: a move of a kind's knee f_k."""

    form, optional = "knees", True

    def in_frequency(self, frequency: Frequencies, axis: FrequencyAxis) -> Basis:
        """Return the first three derivatives of `log[1 + (f_k / f)ⁿ]`, by `n log f_k`."""
        knee = {"oms": 2e-3, "test_mass": 4e-4}[self.owner]  # Hz
        red = 1 / (1 + (frequency / knee) ** KNEE_POWERS[self.owner])
        return np.column_stack([red, red * (1 - red), red * (1 - red) * (1 - 2 * red)])

    def finding(self, axis: FrequencyAxis) -> str:
        """Name the kind."""
        return f"The knee of {self.owner} is not the baseline's."
