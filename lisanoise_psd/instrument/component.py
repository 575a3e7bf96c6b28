"""The noises that a budget sums: the twelve of the links, and any that are added to them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from lisanoise_psd._errors import InputError, check_choice
from lisanoise_psd.instrument.noise_model import NoiseModel, link_spectra
from lisanoise_psd.tdi.conventions import LINKS

KINDS = "oms", "test_mass"
LINK_NOISES = tuple(f"{kind}_{link}" for kind in KINDS for link in LINKS)
NOT_NOISES = "instrument", "sky", "lines"  # the components of a budget that sum to its whole


@dataclass(frozen=True)
class Component:
    """One noise. It is plain data, so that a saved fit opens without the code that made it.

    Args:
        name: by which a fit's methods and tables know it.
        enters: the link noises whose place it takes in the measurements, each with its factor. It
            is one noise, so it is coherent between them.
        asd: its amplitude spectral density against frequency in Hz, in the unit of those link
            noises. A function is tabulated. A link's own noise has None, and the design's shape.
        kind: noises of one kind share a prior level and may change their shape together.
        partner: the noise with which it shares a level, as the data may show only their sum.
    """

    name: str
    enters: Any  # kept as pairs of a name and a factor
    asd: Any = None  # kept as frequencies and amplitudes
    kind: str = ""
    partner: str = ""

    def __post_init__(self) -> None:
        enters = tuple((name, float(factor)) for name, factor in dict(self.enters).items())
        for name, _ in enters:
            check_choice(f"What {self.name} enters", name, LINK_NOISES)
        if len({name.rpartition("_")[0] for name, _ in enters}) != 1:
            raise InputError(
                f"{self.name} must enter readouts or test masses, whose units differ. "
                "Give it link noises of one kind."
            )
        object.__setattr__(self, "enters", enters)
        object.__setattr__(self, "kind", self.kind or self.name)
        if callable(self.asd):
            frequency = np.geomspace(1e-6, 10, 701)  # Hz: any band of TDI, in steps of 2.3%
            amplitude = np.broadcast_to(self.asd(frequency), frequency.shape)
            if not np.all(np.isfinite(amplitude) & (amplitude > 0)):
                raise InputError(
                    f"The asd of {self.name} is not positive and finite from 1e-06 to 10 Hz. "
                    "Give it a small floor."
                )
            table = tuple(frequency.tolist()), tuple(amplitude.tolist())
            object.__setattr__(self, "asd", table)

    def amplitudes(
        self, model: NoiseModel, frequency: Float[np.ndarray, " nf"]
    ) -> Float[np.ndarray, "nf 12"]:
        """Return its amplitude in the place of each of `LINK_NOISES`, in Hz/√Hz."""
        factors = np.array([dict(self.enters).get(name, 0.0) for name in LINK_NOISES])
        if self.asd is None:
            return factors * np.sqrt(link_spectra(model, frequency))
        flat = replace(
            model, oms=1, test_mass=1, oms_knee=0, test_mass_knee=0, test_mass_break=None
        )
        own = np.exp(np.interp(np.log(frequency), *np.log(self.asd)))
        return np.outer(own, factors) * np.sqrt(link_spectra(flat, frequency))


_LINKS = tuple(
    Component(f"{kind}_{link}", {f"{kind}_{link}": 1}, kind=kind, partner=f"{kind}_{link[::-1]}")
    for kind in KINDS
    for link in LINKS
)


@dataclass(frozen=True)
class Catalogue:
    """The links' noises, and then those that are `added`. Every array over noises has this order.

    Two partners share a level, and a *split* s between −1 and 1 gives them `1 ± s` times it. The
    data measures sums of power, which are then nearly linear in the parameters.
    """

    added: tuple[Component, ...] = ()

    def __post_init__(self) -> None:
        for index, name in enumerate(self.names):
            if name in (*self.names[:index], *KINDS, *NOT_NOISES):
                raise InputError(f"A budget already has a component {name!r}. Choose another name.")

    def __len__(self) -> int:
        return len(self.noises)

    @property
    def noises(self) -> tuple[Component, ...]:
        """All of them."""
        return _LINKS + self.added

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Those of the noises."""
        return tuple(noise.name for noise in self.noises)

    @cached_property
    def kinds(self) -> tuple[str, ...]:
        """The kinds that are more than one noise's own name."""
        return tuple(dict.fromkeys(n.kind for n in self.noises if n.kind != n.name))

    def members(self, name: str) -> Bool[np.ndarray, " noises"]:
        """Say which noises have that name or are of that kind."""
        return np.array([name in (noise.name, noise.kind) for noise in self.noises])

    @cached_property
    def partners(self) -> Int[np.ndarray, " noises"]:
        """The index of each one's partner, or its own if it has none."""
        return np.array([self.names.index(noise.partner or noise.name) for noise in self.noises])

    @cached_property
    def pairs(self) -> list[tuple[str, str]]:
        """The names of the partners, in the order of their splits."""
        return [(self.names[i], self.names[j]) for i, j in enumerate(self.partners) if i < j]

    @cached_property
    def sides(self) -> Float[np.ndarray, "splits noises"]:
        """The sign with which each noise takes each split."""
        return np.array(
            [1.0 * self.members(one) - self.members(other) for one, other in self.pairs]
        )

    @cached_property
    def levels(self) -> Float[np.ndarray, "levels noises"]:
        """Which noises have each level: the pairs, and then each noise that has no partner."""
        paired = np.abs(self.sides)
        return np.vstack([paired, np.eye(len(self))[~paired.any(0)]])

    @cached_property
    def same_kind(self) -> Bool[np.ndarray, "levels levels"]:
        """Which levels are of one kind."""
        kinds = np.array([self.noises[index].kind for index in self.levels.argmax(1)])
        return kinds[:, None] == kinds
