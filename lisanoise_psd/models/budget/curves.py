"""From a budget's terms and their weights to its curves, and from those to its parts' powers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg

from lisanoise_psd.instrument.catalogue import Catalogue
from lisanoise_psd.models.budget.parts import white_displacements
from lisanoise_psd.models.budget.terms import SKY_CURVES, Filter, Patch, Sky, Term, Year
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
    bent: Bool[AnyArray, " weights"]  # `curves` holds for these only after `about`
    white: Float[AnyArray, "nf instrument"]  # a white displacement, over each part's baseline
    displaces: Float[AnyArray, "weights instrument"]
    filters: Float[AnyArray, " weights"]  # 1 for those whose curve is that displacement's gain

    def about(self, weights: Float[np.ndarray, " weights"]) -> "Bases":
        """Put its tangent at these weights in place of each bent term's `log(1 − h + h exp β)`."""
        share, own = self.frequency[:, self.bent], weights[self.bent]
        red = share * np.exp(own)
        factor, frequency = 1 - share + red, self.frequency.copy()
        frequency[:, self.bent] = slope = red / factor
        added = (np.log(factor) - slope * own) @ self.loads[_IN_FREQUENCY, self.bent].T
        return self._replace(frequency=frequency, offset=self.offset + added)

    def unit(self, weights: Float[AnyArray, "*n weights"]) -> Float[AnyArray, "*n nf instrument"]:
        """Return `white`, times the filters' gain."""
        log_gain = (weights * self.filters) @ self.frequency.T
        return log_gain.__array_namespace__().exp(log_gain)[..., None] * self.white

    def excess(self, weights: Float[AnyArray, "*n weights"]) -> Float[AnyArray, "*n nf instrument"]:
        """Return what the white displacements add to each part's power."""
        return self.unit(weights) * (weights @ self.displaces)[..., None, :]

    def power_slopes(
        self, weights: Float[np.ndarray, " weights"], sides: Float[np.ndarray, "splits noises"]
    ) -> Float[np.ndarray, "nf instrument weights"]:
        """Return the derivatives of the instrument's powers, with their `excess`."""
        powers = np.exp(self.curves(weights)[0])
        links = link_powers(powers, weights[: len(sides)], sides)
        slopes = links[..., None] * self.loads[: links.shape[1]]
        slopes += self.excess(weights)[..., None] * self.filters
        slopes *= self.frequency[:, None]
        slopes += self.unit(weights)[..., None] * self.displaces.T
        slopes[:, : sides.shape[1], : len(sides)] = powers[:, : sides.shape[1], None] * sides.T
        return slopes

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

    def find(self, form: type[Term], owner: str | None = None) -> tuple[Term, slice]:
        """Return the first such term, and where its weights are."""
        pairs = zip(self.each, self.slices, strict=True)
        return next((t, s) for t, s in pairs if isinstance(t, form) and owner in (None, t.owner))

    def are(self, form: Any) -> Bool[np.ndarray, " weights"]:
        """Say which weights are of such terms."""
        return np.concatenate([[isinstance(term, form)] * term.size for term in self.each])

    @cached_property
    def slices(self) -> list[slice]:
        """Where each term's weights are."""
        ends = np.cumsum([0, *(term.size for term in self.each)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @property
    def n_splits(self) -> int:
        """The number of pairs and of added noises."""
        return len(self.catalogue.sides)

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
            np.concatenate([[term.bent] * term.size for term in self.each]),
            white_displacements(self.catalogue, frequency),
            np.pad(np.vstack([t.displaces(self.catalogue) for t in self.each]), ((0, 0), (0, 1))),
            1.0 * self.are(Filter),
        )


class Expansion(NamedTuple):
    """The parts' powers near the mode, in the form that the engines draw from."""

    bases: Bases  # about the mode
    centre: Float[AnyArray, "nf powers"]  # the curves at the mode
    powers: Float[AnyArray, "nf powers"]  # their exponentials
    sides: Float[AnyArray, "splits noises"]
    # How the other weights follow each added noise's split, and how the powers do.
    added: Float[AnyArray, " added"]  # those splits at the mode
    ridges: Float[AnyArray, "added weights"]
    along: Float[AnyArray, "added nf instrument"]

    @classmethod
    def of(
        cls,
        bases: Bases,
        sides: Float[np.ndarray, "splits noises"],
        mode: Float[np.ndarray, " weights"],
        ridges: Float[np.ndarray, "added weights"],
    ) -> "Expansion":
        """From bases that are `about` the `mode`."""
        centre, along = bases.curves(mode)[0].clip(-700), np.zeros((0, *bases.white.shape))
        if len(ridges):
            along = np.moveaxis(bases.power_slopes(mode, sides) @ ridges.T, -1, 0)
        added = mode[len(sides) - len(ridges) : len(sides)]
        return cls(bases, centre, np.exp(centre), sides, added, ridges, along)

    def amplitudes(
        self, weights: Float[AnyArray, "*n weights"]
    ) -> tuple[
        Float[AnyArray, "*n nf instrument"], Float[AnyArray, "*n nf"], Float[AnyArray, "*n nt 4"]
    ]:
        """Return the instrument's powers without their `excess`, the sky's, and its modulation.

        Along a ridge the links trade power with an added noise while their sum stays the same to a
        part in a thousand. So that move is taken exactly linearly.
        """
        xp, n_splits = weights.__array_namespace__(), len(self.sides)
        moves = weights[..., n_splits - len(self.added) : n_splits] - self.added
        weights = weights - moves @ self.ridges
        in_frequency, in_time = self.bases.curves(weights)
        powers = self.powers * linearised(in_frequency - self.centre)
        links = link_powers(powers, weights[..., :n_splits], self.sides)
        if len(self.added):
            links = links + xp.tensordot(moves, self.along, axes=1)
        return links, powers[..., -1], sky_powers(in_time)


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
