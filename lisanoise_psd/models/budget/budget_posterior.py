"""The budget's posterior, for any component and time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Complex, Float, Int

from lisanoise_psd._amounts import DOUBLE_ROUNDING
from lisanoise_psd._errors import check_choice
from lisanoise_psd._tree import CHAINS, Group, Tree, as_facts, of_chains
from lisanoise_psd.inference.posterior import Draws, Posterior
from lisanoise_psd.instrument.catalogue import NOT_NOISES, Catalogue
from lisanoise_psd.instrument.component import KINDS
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.models.budget.break_or_backlink import Choices, WhiteLevels, per_break, resolved
from lisanoise_psd.models.budget.curves import Expansion, Terms
from lisanoise_psd.models.budget.drift import Drift, link_factors, readout_shares
from lisanoise_psd.models.budget.parts import (
    OF_INSTRUMENT,
    OF_NOISES,
    OF_SKY,
    parts_of,
    to_matrices,
    whitened_parts,
)
from lisanoise_psd.models.budget.shape_terms import Excess
from lisanoise_psd.models.budget.terms import Explained, Term
from lisanoise_psd.models.evolving.stored_change import CONSTANTS, change_in, change_tree
from lisanoise_psd.models.model import Fitted
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.exposure import Epochs

Chosen: TypeAlias = Int[np.ndarray, " n"] | None  # some draws, or else the estimate


@dataclass(frozen=True)
class BudgetPosterior(Posterior):
    """Its matrices are means over `epochs`, each whitened by the design for that time's arms."""

    terms: Terms
    mode: Float[np.ndarray, " weights"]  # the pilot's, about which the curves are `linearised`
    ridges: Float[np.ndarray, "added weights"]  # as in `Expansion`
    choices: Choices | None  # of an open budget: for each draw, and last for the estimate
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
        return *NOT_NOISES, *KINDS, *self.terms.catalogue.names

    @property
    def beyond_links(self) -> str:
        """A sentence on any noise that it takes from the design; empty if none."""
        return "" if self.terms.has(Explained) else self.design.beyond_links

    def of(self, component: str) -> "BudgetPosterior":
        """For one of its `components`."""
        check_choice("component", component, self.components)
        return replace(self, component=component)

    def spectra(
        self, frequency: Float[np.ndarray, " nf"], draws: Int[np.ndarray, " n"]
    ) -> Complex[np.ndarray, "n nf p p"]:
        """The matrix of each of `draws`, which count through chain after chain."""
        return self._matrices(frequency, draws)

    def central(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """At the mean of the weights, so that the components sum to the whole."""
        return self._matrices(frequency, None)[0]

    def central_root(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """Of the sum of all components."""
        return np.linalg.cholesky(replace(self, component=None).central(frequency))

    @cached_property
    def weights(self) -> Float[np.ndarray, "draws weights"]:
        """Of all terms, end to end."""
        return np.concatenate(self.factors[0].weights, -1).reshape(self.n_draws, -1)

    def chosen(self, draws: Chosen) -> tuple[Float[np.ndarray, "n weights"], Choices | None]:
        """Return the weights of these draws, and what they take for the break and the backlink."""
        if draws is not None or self.n_draws == 1:
            draws = np.zeros(1, int) if draws is None else draws
            return self.weights[draws], self.choices and self.choices.taken(draws)
        weights = self.weights.mean(0, keepdims=True)
        choices = self.choices and self.choices.taken(np.array([-1]))
        if choices and not choices.has_backlink.any():  # so that the links sum to the whole
            weights = self._without_backlink[None]
        return weights, choices

    @cached_property
    def _without_backlink(self) -> Float[np.ndarray, " weights"]:
        """The mean of the weights, given that no w is below zero."""
        mean, own = self.weights.mean(0), self.terms.are(Excess)
        apart, held, found = self.weights - mean, np.zeros(len(mean), bool), mean
        while (negative := own & ~held & (found < 0)).any():
            held |= negative
            found = mean - mean[held] @ np.linalg.lstsq(apart[:, held], apart)[0]
        # Splits that the data leaves open would follow the chance correlations of few draws.
        inside = 1 - DOUBLE_ROUNDING
        found[: self.terms.n_splits] = found[: self.terms.n_splits].clip(-inside, inside)
        return np.where(held, 0.0, found)

    def expansion(
        self, frequency: Float[np.ndarray, " nf"], time: Float[np.ndarray, " nt"]
    ) -> Expansion:
        """At frequencies in Hz, and at times in seconds."""
        bases = self.terms.bases(frequency, time).about(self.mode)
        return Expansion.of(bases, self.terms.catalogue.sides, self.mode, self.ridges)

    def noise_powers(
        self, frequency: Float[np.ndarray, " nf"], draws: Chosen
    ) -> Float[np.ndarray, "n nf instrument"]:
        """Return each noise's own power over its baseline, as a mean over time."""
        expansion, (weights, choices) = self.expansion(frequency, np.zeros(1)), self.chosen(draws)
        links = expansion.amplitudes(weights)[0] * np.append(~self.terms.catalogue.drawn, True)
        if choices:
            levels, unit = WhiteLevels.of(self.terms, weights), expansion.bases.unit(weights)
            links = links + resolved(self.terms, levels, choices, frequency, unit)
        return links.clip(0)

    def link_gains(
        self, time: Float[np.ndarray, " nt"], draws: Chosen
    ) -> Float[np.ndarray, "n nt noises"]:
        """Each link's power over its mean."""
        splits, catalogue = self.chosen(draws)[0][:, : self.terms.n_splits], self.terms.catalogue
        if not self.drift:
            return np.ones((len(splits), len(time), len(catalogue)))
        amplitudes = self.factors[1].weights[0].reshape(self.n_draws, -1)
        amplitudes = amplitudes.mean(0, keepdims=True) if draws is None else amplitudes[draws]
        drifts = self.drift.values(amplitudes, self.drift.time.evaluate(time))
        drifts[..., np.flatnonzero(catalogue.drawn)] = 0.0
        means = (1 + splits @ catalogue.sides).clip(DOUBLE_ROUNDING)
        return link_factors(catalogue, splits, drifts) / means[:, None]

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
        if len(self.ridges):
            constants["ridges"] = ("added", "weight"), self.ridges
        if self.choices:
            constants["choices"] = ("choice", "draw_or_estimate"), np.array(self.choices)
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
        mode = np.concatenate([constants[f"mode_{name}"] for name in names])
        return cls(
            axis,
            factors,
            drift=drift,
            terms=Terms(axis, catalogue, each),
            mode=mode,
            ridges=constants["ridges"] if catalogue.add else np.zeros((0, len(mode))),
            choices=Choices(*constants["choices"]) if "choices" in constants else None,
            design=design,
            geometry=geometry,
            epochs=constants.fact("epochs"),
            ambiguous=constants.fact("ambiguous"),
        )

    def _matrices(
        self, frequency: Float[np.ndarray, " nf"], draws: Chosen
    ) -> Complex[np.ndarray, "n nf p p"]:
        (time, share), weights = np.transpose(self.epochs), self.chosen(draws)[0]
        gains, expansion = self.link_gains(time, draws), self.expansion(frequency, time)
        links, sky, modulation = expansion.amplitudes(weights)
        catalogue, rest = self.terms.catalogue, np.zeros(links.shape)
        shares = readout_shares(catalogue, links[..., :-1]) if self.drift else None
        if self.component not in (None, *NOT_NOISES):
            moving = links = self.noise_powers(frequency, draws)
        else:
            moving, bases = links, expansion.bases
            links = links + bases.excess(weights)
            if self.drift and self.choices:
                breaks = self.choices.strength[-1] * per_break(self.terms, weights)
                moving = moving + breaks[:, None] * bases.unit(weights)
                rest = links - moving
        modulation, share = modulation * (share / share.sum())[:, None], share / share.sum()
        counted = parts_of(self.component, catalogue)
        arms = [self.geometry.at(t) for t in time.tolist()]
        instrument = np.zeros((len(frequency), links.shape[-1], self.n_channels**2))
        reals = np.zeros((len(frequency), len(weights), self.n_channels**2))
        for own in dict.fromkeys(arms):
            at = [own == other for other in arms]
            parts = whitened_parts(self.design.at(own), frequency, catalogue) * counted[:, None]
            instrument += share[at].sum() * parts[:, OF_INSTRUMENT]
            if shares is not None:
                change = (share[at] @ (gains[:, at] - 1))[:, None]
                drifted = moving[..., :-1] * change + rest[..., :-1] * (shares @ change.mT)
                reals += drifted.swapaxes(0, 1) @ parts[:, OF_NOISES]
            if self.terms.has_sky:
                reals += sky.clip(0).T[..., None] * (modulation[:, at].sum(1) @ parts[:, OF_SKY])
        reals += links.swapaxes(0, 1) @ instrument
        return to_matrices(reals).swapaxes(0, 1)


def segment_mean(fit: Fitted, value: Callable[[BudgetPosterior], np.ndarray]) -> np.ndarray:
    """Average a `value` of each segment's posterior, by the segments' counts."""
    counts = [segment.bins.count.sum() for segment in fit.segments]
    return np.average([value(segment.posterior) for segment in fit.segments], 0, counts)
