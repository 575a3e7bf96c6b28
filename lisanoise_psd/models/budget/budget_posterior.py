"""The budget's posterior, for any component and time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Int

from lisanoise_psd._errors import check_choice
from lisanoise_psd._tree import CHAINS, Group, Tree, as_facts, of_chains
from lisanoise_psd.inference.posterior import Draws, Posterior
from lisanoise_psd.instrument.component import NOT_NOISES, Catalogue
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.models.budget.curves import Terms, linearised, link_powers, sky_powers
from lisanoise_psd.models.budget.drift import Drift, link_factors
from lisanoise_psd.models.budget.parts import (
    OF_INSTRUMENT,
    OF_NOISES,
    OF_SKY,
    parts_of,
    to_matrices,
    whitened_parts,
)
from lisanoise_psd.models.budget.terms import Term
from lisanoise_psd.models.evolving.stored_change import CONSTANTS, change_in, change_tree
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.exposure import Epochs


@dataclass(frozen=True)
class BudgetPosterior(Posterior):
    """Its matrices are means over `epochs`, each whitened by the design for that time's arms."""

    terms: Terms
    mode: Float[np.ndarray, " weights"]  # the pilot's, about which the curves are `linearised`
    design: Design
    geometry: Geometry
    epochs: Epochs
    ambiguous: bool = False  # whether the data would do about as well with the sky as without
    component: str | None = None  # in place of the sum of all
    drift: Drift | None = None  # of the links; its amplitudes are the second factor

    @property
    def n_channels(self) -> int:
        """The size of the matrix."""
        return self.design.n_channels

    @property
    def follows_time(self) -> bool:
        """Whether the sky or the links change, or the arms, and so each part's whitened matrix."""
        return self.evolves or bool(self.geometry.orbits)

    @property
    def evolves(self) -> bool:
        """Whether the sky or the links change."""
        return bool(self.terms.follow_time or self.drift)

    @property
    def steps(self) -> tuple[float, ...]:
        """Their times in seconds."""
        return tuple(sorted(self.drift.time.steps)) if self.drift else ()

    @property
    def steady(self) -> "BudgetPosterior":
        """With each link at its mean."""
        return replace(self, drift=None) if self.drift else self

    def during(self, epochs: Epochs) -> "BudgetPosterior":
        """For those times alone."""
        return replace(self, epochs=tuple(epochs))

    @property
    def components(self) -> tuple[str, ...]:
        """The parts of the whole, the kinds and the noises."""
        return *NOT_NOISES, *self.terms.catalogue.kinds, *self.terms.catalogue.names

    def of(self, component: str) -> "BudgetPosterior":
        """For one of its `components`."""
        check_choice("component", component, self.components)
        return replace(self, component=component)

    def spectra(
        self, frequency: Float[np.ndarray, " nf"], draws: Int[np.ndarray, " n"]
    ) -> Complex[np.ndarray, "n nf p p"]:
        """The matrix of each of `draws`, which count through chain after chain."""
        return self._matrices(frequency, lambda values: values[draws])

    def central(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """At the mean of the weights, so that the components sum to the whole."""
        return self._matrices(frequency, lambda values: values.mean(0, keepdims=True))[0]

    def central_root(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """Of the sum of all components."""
        return np.linalg.cholesky(replace(self, component=None).central(frequency))

    @cached_property
    def weights(self) -> Float[np.ndarray, "draws weights"]:
        """Of all terms, end to end."""
        return np.concatenate(self.factors[0].weights, -1).reshape(self.n_draws, -1)

    def amplitudes(
        self,
        frequency: Float[np.ndarray, " nf"],
        time: Sequence[float],
        weights: Float[np.ndarray, "n weights"],
    ) -> tuple[
        Float[np.ndarray, "n nf instrument"], Float[np.ndarray, "n nf"], Float[np.ndarray, "n nt 4"]
    ]:
        """Over their baselines: the instrument's parts, the sky, and its parts' factors in time."""
        bases = self.terms.bases(frequency, np.array(time))
        in_frequency, in_time = bases.curves(weights)
        centre = bases.curves(self.mode)[0].clip(-700)
        powers = np.exp(centre) * linearised(in_frequency - centre)
        sky = powers[..., -1].clip(0) * self.terms.has_sky
        splits, sides = weights[:, : self.terms.n_splits], self.terms.catalogue.sides
        return link_powers(powers, splits, sides), sky, sky_powers(in_time)

    def link_gains(
        self, time: Float[np.ndarray, " nt"], chosen: Callable[[np.ndarray], np.ndarray]
    ) -> Float[np.ndarray, "n nt noises"]:
        """Each link's power over its mean, for what is `chosen` of the draws."""
        splits, catalogue = chosen(self.weights[:, : self.terms.n_splits]), self.terms.catalogue
        if not self.drift:
            return np.ones((len(splits), len(time), len(catalogue)))
        amplitudes = chosen(self.factors[1].weights[0].reshape(self.n_draws, -1))
        drifts = self.drift.values(amplitudes, self.drift.time.evaluate(time))
        return link_factors(catalogue, splits, drifts) / (1 + splits @ catalogue.sides)[:, None]

    def to_tree(self) -> Tree:
        """Return its groups, as ArviZ names them."""
        terms, (chains, *drifts), drift = self.terms, self.factors, self.drift
        draws: dict[str, Any] = {}
        constants: dict[str, Any] = {}
        for name, term, own, weights in zip(
            terms.names, terms.each, terms.slices, chains.weights, strict=True
        ):
            size = f"basis_{term.size}"
            draws[f"weights_{name}"] = (*CHAINS, size), weights
            constants[f"mode_{name}"] = size, self.mode[own], term.attributes
            constants[f"deviation_{name}"] = size, term.deviation
        facts = as_facts(terms=terms.names, epochs=self.epochs, ambiguous=self.ambiguous)
        shape = chains.weights[0].shape
        links = {"links": (drift.pattern, drift.weights)} if drift else {}
        return {
            **(change_tree(drift.time, links, drifts) if drift else {}),
            "posterior": of_chains(draws, shape),
            "sample_stats": of_chains({k: (CHAINS, v) for k, v in chains.stats.items()}, shape),
            "constant_data": Group(constants, attrs=facts),
        }

    @classmethod
    def from_tree(
        cls,
        tree: Tree,
        axis: FrequencyAxis,
        design: Design,
        geometry: Geometry,
        catalogue: Catalogue,
    ) -> "BudgetPosterior":
        """Read what `to_tree` gave."""
        constants, drift = tree["constant_data"], None
        names = constants.fact("terms")
        each = [
            Term.from_attributes(constants.attrs_of(f"mode_{name}"), constants[f"deviation_{name}"])
            for name in names
        ]
        weights = [tree["posterior"][f"weights_{name}"] for name in names]
        factors = [Draws(weights, [], tree["sample_stats"].arrays())]
        if CONSTANTS in tree:
            time, changing, drifts = change_in(tree)
            drift, factors = Drift(time, *changing["links"]), factors + drifts
        return cls(
            axis,
            factors,
            drift=drift,
            terms=Terms(axis, catalogue, each),
            mode=np.concatenate([constants[f"mode_{name}"] for name in names]),
            design=design,
            geometry=geometry,
            epochs=constants.fact("epochs"),
            ambiguous=constants.fact("ambiguous"),
        )

    def _matrices(
        self, frequency: Float[np.ndarray, " nf"], chosen: Callable[[np.ndarray], np.ndarray]
    ) -> Complex[np.ndarray, "n nf p p"]:
        (time, share), weights = np.transpose(self.epochs), chosen(self.weights)
        gains = self.link_gains(time, chosen)
        links, sky, modulation = self.amplitudes(frequency, time.tolist(), weights)
        modulation, share = modulation * (share / share.sum())[:, None], share / share.sum()
        catalogue = self.terms.catalogue
        counted = parts_of(self.component, catalogue)
        arms = [self.geometry.at(t) for t in time.tolist()]
        instrument = np.zeros((len(frequency), links.shape[-1], self.n_channels**2))
        reals = np.zeros((len(frequency), len(weights), self.n_channels**2))
        for own in dict.fromkeys(arms):
            at = [own == other for other in arms]
            parts = whitened_parts(self.design.at(own), frequency, catalogue) * counted[:, None]
            instrument += share[at].sum() * parts[:, OF_INSTRUMENT]
            if self.drift:
                drifted = links[..., : len(catalogue)] * (share[at] @ (gains[:, at] - 1))[:, None]
                reals += drifted.swapaxes(0, 1) @ parts[:, OF_NOISES]
            if self.terms.has_sky:
                reals += sky.T[..., None] * (modulation[:, at].sum(1) @ parts[:, OF_SKY])
        reals += links.swapaxes(0, 1) @ instrument
        return to_matrices(reals).swapaxes(0, 1)
