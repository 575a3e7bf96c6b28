"""From a budget's terms and their weights to its curves, and from those to its parts' powers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from lisanoise_psd.instrument.component import Catalogue
from lisanoise_psd.models.budget.terms import SKY_CURVES, Patch, Sky, Term, Year
from lisanoise_psd.series.matrices import AnyArray
from lisanoise_psd.wishart.bins import FrequencyAxis

_IN_FREQUENCY = slice(SKY_CURVES.start + 1)  # the instrument's curves, and last the sky's power
_CORNER = 0.2  # of the pilot's power, where a link's line would cross zero


class Bases(NamedTuple):
    """All terms' basis functions side by side, at some frequencies and times."""

    frequency: Float[AnyArray, "nf weights"]
    time: Float[AnyArray, "nt weights"]
    loads: Float[AnyArray, "curves weights"]
    offset: Float[AnyArray, "nf powers"]  # the curves in frequency where all weights are zero

    def curves(
        self, weights: Float[AnyArray, "*n weights"]
    ) -> tuple[Float[AnyArray, "*n nf powers"], Float[AnyArray, "*n nt 3"]]:
        """Return those in frequency, and those in time."""
        loaded = weights[..., :, None] * self.loads.T
        in_frequency = self.offset + self.frequency @ loaded[..., _IN_FREQUENCY]
        return in_frequency, self.time @ loaded[..., SKY_CURVES]


@dataclass(frozen=True)
class Terms:
    """A budget's terms. Their weights stand end to end, and the splits come first."""

    axis: FrequencyAxis
    catalogue: Catalogue
    each: Sequence[Term]

    def having(self, each: Sequence[Term]) -> "Terms":
        """Return other terms for the same noises."""
        return replace(self, each=each)

    def has(self, form: type[Term]) -> bool:
        """Say whether there is such a term."""
        return any(isinstance(term, form) for term in self.each)

    @cached_property
    def slices(self) -> list[slice]:
        """Where each term's weights are."""
        ends = np.cumsum([0, *(term.size for term in self.each)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @property
    def n_splits(self) -> int:
        """The number of pairs."""
        return len(self.catalogue.pairs)

    @property
    def names(self) -> list[str]:
        """Such as "levels", "smooth_oms" and "patch_oms_12_2": an owner may have many patches."""
        plain = [term.name for term in self.each]
        return [
            f"{name}_{plain[: index + 1].count(name)}" if isinstance(term, Patch) else name
            for index, (name, term) in enumerate(zip(plain, self.each, strict=True))
        ]

    @property
    def has_sky(self) -> bool:
        """Without a term for it, the sky is exactly zero."""
        return self.has(Sky)

    @property
    def follow_time(self) -> bool:
        """Whether the sky changes."""
        return self.has(Year)

    @cached_property
    def zones(self) -> Int[np.ndarray, " weights"]:
        """Innovations with one number share a deviation, which is learned unless that is −1."""
        pairs = zip(self.each, self.slices, strict=True)
        return np.concatenate([np.where(t.zones < 0, -1, own.start + t.zones) for t, own in pairs])

    @cached_property
    def standardising(self) -> Float[np.ndarray, "weights weights"]:
        """From the weights to unit normals of the prior; zero for the splits."""
        blocks = (term.innovations(self.catalogue) / term.deviation[:, None] for term in self.each)
        return linalg.block_diag(*blocks)

    def bases(self, frequency: Float[np.ndarray, " nf"], time: Float[np.ndarray, " nt"]) -> Bases:
        """Evaluate them at frequencies in Hz, and at times in seconds."""
        loads = [term.loads(self.catalogue) for term in self.each]
        offsets = np.transpose([term.offset(frequency) for term in self.each])
        return Bases(
            np.hstack([term.in_frequency(frequency, self.axis) for term in self.each]),
            np.hstack([term.in_time(time) for term in self.each]),
            np.hstack(loads),
            offsets @ [own[_IN_FREQUENCY, 0] for own in loads],
        )


def linearised(departure: Float[AnyArray, "*n powers"]) -> Float[AnyArray, "*n powers"]:
    """Return each power over the pilot's: `u = 1 + departure` of its curve, the tangent of exp.

    The likelihood is Gaussian in power. Where a part is faint its log is loose, and the exponential
    would put a wall above it that no Gaussian describes. The smooth map `(u + √(u² + 4c²)) / 2`
    keeps the instrument's powers positive, and u is rescaled so that the map keeps the tangent's
    value and slope at the centre. The sky's may fall below zero, where it is too faint to be seen.
    """
    xp = departure.__array_namespace__()
    corner = np.append(np.full(departure.shape[-1] - 1, _CORNER**2), 0.0)
    line = 1 - corner + (1 + corner) * departure
    return xp.where(corner > 0, (line + xp.sqrt(line * line + 4 * _CORNER**2)) / 2, line)


def link_powers(
    powers: Float[AnyArray, "*n nf powers"],
    splits: Float[AnyArray, "*n splits"],
    sides: Float[AnyArray, "splits noises"],
) -> Float[AnyArray, "*n nf instrument"]:
    """Return the power of each of the instrument's parts: its curve's, times `1 ± split`."""
    xp = sides.__array_namespace__()
    with_other = xp.concat([sides, 0 * sides[:, :1]], axis=1)
    return powers[..., :-1] * (1 + splits @ with_other)[..., None, :]


def sky_powers(in_time: Float[AnyArray, "*n nt 3"]) -> Float[AnyArray, "*n nt 4"]:
    """The factors of the sky's four parts, from its curves in time."""
    xp = in_time.__array_namespace__()
    power, asymmetry = xp.exp(in_time[..., 0]), xp.exp(in_time[..., 1])
    factors = power * asymmetry, power / asymmetry, power * xp.tanh(in_time[..., 2]), power
    return xp.stack(factors, axis=-1)
