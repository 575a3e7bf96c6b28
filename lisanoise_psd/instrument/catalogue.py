"""The noises that a budget sums: the twelve of the links, and any that are added to them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from lisanoise_psd._errors import InputError, check_choice
from lisanoise_psd.instrument.component import KINDS, LINK_NOISES, Component
from lisanoise_psd.instrument.entries import ENTRIES, entry_component, entry_levels
from lisanoise_psd.instrument.noise_model import NoiseModel, further_noises
from lisanoise_psd.tdi.conventions import LINKS

NOT_NOISES = "instrument", "sky", "lines"  # the components of a budget that sum to its whole
SKY_IN_TIME = "sky_power", "sky_asymmetry", "sky_correlation"
BACKLINK = "backlink"


@dataclass(frozen=True)
class Catalogue:
    """The links' noises, and then those in `add`. Every array over noises has this order.

    An arm's two noises of one kind share a level, and a *split* s between −1 and 1 gives them
    `1 ± s` times it. The data measures sums of power, which are then nearly linear in the
    parameters. An added noise has a split of its own, which takes it from nothing to a ceiling.
    """

    add: tuple[str | Component, ...] = ()  # a name is one of `ENTRIES`
    baseline: NoiseModel = field(default_factory=NoiseModel)
    freedom: float | None = None  # None leaves the knees, the break and the backlink open

    def __post_init__(self) -> None:
        for noise in self.add:
            if not isinstance(noise, Component):
                check_choice("What is added, unless it is a Component,", noise, ENTRIES)
        for index, name in enumerate(self.names):
            if name in (*self.names[:index], *KINDS, *NOT_NOISES, *SKY_IN_TIME):
                raise InputError(f"A budget already has a component {name!r}. Give each name once.")

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_open(self) -> bool:
        """Whether no shape is taken on trust."""
        return self.freedom is None

    @cached_property
    def drawn(self) -> Bool[np.ndarray, " noises"]:
        """Which noise is drawn after the fit, and not fitted: an open budget's backlink."""
        return self.members(BACKLINK) & self.is_open & (BACKLINK in self.add)

    @cached_property
    def links(self) -> NoiseModel:
        """The links' baseline. A fit finds any filters' gain and, if it is open, the break."""
        shapes = replace(self.baseline, filters="continuous")
        return replace(shapes, test_mass_break=None) if self.is_open else shapes

    @cached_property
    def added(self) -> tuple[Component, ...]:
        """The noises in `add`."""
        return tuple(
            entry_component(noise, self.baseline) if isinstance(noise, str) else noise
            for noise in self.add
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Those of all noises."""
        return LINK_NOISES + tuple(getattr(noise, "name", str(noise)) for noise in self.add)

    @cached_property
    def amplitudes(self) -> Float[np.ndarray, " noises"]:
        """At which each part is stated: as in `NoiseModel`, or 1 for a user's component."""
        added = [
            np.sqrt(np.mean(np.square(entry_levels(noise, self.baseline))))
            if isinstance(noise, str)
            else 1.0
            for noise in self.add
        ]
        return np.concatenate([self.baseline.oms, self.baseline.test_mass, added])

    @property
    def omission(self) -> str:
        """A sentence on the baseline's further noises that nothing allows for; empty if none."""
        # A reference readout has a link's transfer, and an open budget's excess takes the others.
        allowed = "reference_readout", *(BACKLINK, "test_mass_readout") * self.is_open, *self.names
        names = [noise.name for noise in further_noises(self.baseline) if noise.name not in allowed]
        return bool(names) * (
            f"The baseline has {', '.join(names)}, which this budget does not allow for. If the "
            "data has that too, it can bias the levels or pass for a sky. Name it in add."
        )

    def freedom_of(self, name: str) -> float | None:
        """Return that of a noise or a kind. None lets its shape change if the data asks."""
        own = [noise.freedom for noise in self.added if noise.name == name]
        return self.freedom if own in ([], [None]) else own[0]

    def members(self, name: str) -> Bool[np.ndarray, " noises"]:
        """Say which noises have that name or are of that kind."""
        if name in KINDS:
            return np.arange(len(self)) // len(LINKS) == KINDS.index(name)
        return np.array([name == own for own in self.names])

    @cached_property
    def partners(self) -> Int[np.ndarray, " noises"]:
        """The index of the other one of each noise's arm; an added noise's own."""
        partners = [self.names.index(f"{kind}_{link[::-1]}") for kind in KINDS for link in LINKS]
        return np.append(partners, np.arange(len(partners), len(self)))

    @cached_property
    def pairs(self) -> list[tuple[str, str]]:
        """The names of the partners, in the order of their splits."""
        return [(self.names[i], self.names[j]) for i, j in enumerate(self.partners) if i < j]

    @cached_property
    def sides(self) -> Float[np.ndarray, "splits noises"]:
        """The sign with which each noise takes each split: the pairs', then the added noises'."""
        paired = [1.0 * self.members(one) - self.members(other) for one, other in self.pairs]
        return np.vstack([paired, np.eye(len(self))[len(LINK_NOISES) :]])

    @cached_property
    def levels(self) -> Float[np.ndarray, "pairs noises"]:
        """Which noises have each pair's level."""
        return np.abs(self.sides[: len(self.pairs)])

    @cached_property
    def same_kind(self) -> Bool[np.ndarray, "pairs pairs"]:
        """Which levels are of one kind."""
        of_readouts = self.levels @ self.members("oms")
        return of_readouts[:, None] == of_readouts
