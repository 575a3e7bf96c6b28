"""A budget's link levels and drifts, and in words what the data does and does not separate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.inference.posterior import BAND_QUANTILES, SUMMARY_DRAWS
from lisanoise_psd.instrument.component import KINDS, Catalogue
from lisanoise_psd.models.budget.budget_posterior import BudgetPosterior
from lisanoise_psd.models.model import Fitted
from lisanoise_psd.series.intervals import described, runs
from lisanoise_psd.series.matrices import diagonal, sandwich
from lisanoise_psd.series.significance import SURE
from lisanoise_psd.tdi.conventions import LINKS

# Hz: where each kind dominates, and where no simulator's filter has set in yet.
_STATED = {"oms": 4e-3, "test_mass": 1e-3}
_UNITS = {"oms": "m/√Hz", "test_mass": "m/s²/√Hz"}
_SEPARATED = 0.2  # the widest 90% interval of a link's share of its arm's power
_VISIBLE = 0.05  # of the instrument's noise, for the sky to be mentioned


@dataclass(frozen=True)
class BudgetSummary:
    """What a fit of a budget says of its noises."""

    fit: Fitted

    @property
    def posterior(self) -> BudgetPosterior:
        """The first segment's."""
        return self._posteriors[0]

    @property
    def catalogue(self) -> Catalogue:
        """Its noises."""
        return self.posterior.terms.catalogue

    @property
    def baseline(self) -> Float[np.ndarray, " noises"]:
        """The amplitudes that `ratios` are relative to: as in `NoiseModel`, or 1 if added."""
        model = self.posterior.design.model
        return np.concatenate([model.oms, model.test_mass, np.ones(len(self.catalogue.added))])

    def ratios(
        self, frequency: Float[np.ndarray, " nf"], n: int
    ) -> Float[np.ndarray, "n nf noises"]:
        """Return `n` draws of each noise's power over its baseline, averaged over any segments."""
        ratios = []
        for posterior in self._posteriors:
            weights = posterior.weights[posterior.spaced(min(n, self.fit.n_draws))]
            ratios.append(posterior.amplitudes(frequency, [0.0], weights)[0][..., :-1])
        return np.average(ratios, 0, self._counts)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """A row for each noise; and a row for the two links of each arm, and for each kind."""
        names, pairs = self.catalogue.names, self.catalogue.pairs
        frequency, index = np.unique([self._stated(name)[0] for name in names], return_inverse=True)
        ratios = self.ratios(frequency, self.fit.n_draws)[:, index, np.arange(len(names))]
        powers = pd.DataFrame(ratios * self.baseline**2, columns=names)
        links = self._levels(powers).rename_axis("link").assign(separated=True)
        sums = {}
        for one, other in pairs:
            both = sums[f"{one} + {other}"] = powers[one] + powers[other]
            width = np.diff(np.quantile(powers[one] / both, BAND_QUANTILES[1:])).item()
            links.loc[[one, other], "separated"] = bool(len(both) > 1 and width < _SEPARATED)
        sums |= {kind: powers[[f"{kind}_{link}" for link in LINKS]].sum(axis=1) for kind in KINDS}
        tables = {
            "budget": links,
            "budget_sums": self._levels(pd.DataFrame(sums)).rename_axis("sum"),
        }
        for table in tables.values() if self.fit.recipe.evolving else ():
            table["drifts"] = table.index.isin(list(self._drifting))
        return tables

    @property
    def loudest(self) -> list[str]:
        """Name the loudest readout and test mass or, where the data cannot tell, their arms."""
        (table, sums), names = self.tables.values(), []
        for kind, words in zip(KINDS, ("readout", "test mass"), strict=True):
            links = table.loc[[f"{kind}_{link}" for link in LINKS]]
            if not links.separated.all():
                links, words = sums[sums.index.str.startswith(f"{kind}_")], f"pair of {words}"
                words += "es" if words.endswith("s") else "s"
            row = links.loc[links.level.idxmax()]
            error = (row.upper - row.lower) / row.level / 2
            names.append(
                f"The loudest {words} is {row.name}, at {row.level:.2e} {row.unit} ± {error:.1%}."
            )
        return names

    @property
    def findings(self) -> list[str]:
        """Sentences on what cannot be separated, on drifts, the sky and the links' shapes."""
        posterior, fit, separated = self.posterior, self.fit, self.tables["budget"].separated
        ways = (" + ".join(LINKS[:3]), " + ".join(LINKS[3:]))
        notes = [
            "No TDI data can tell the test masses of {} from those of {}: power may move from each "
            "link of one set to its partner in the other without changing the matrix.".format(*ways)
        ]
        if posterior.n_channels < 3:
            notes.append(
                "Without T, two of the three differences between an arm's readouts are lost too, "
                "and only its shape tells the sky from the instrument."
            )
        if loose := [f"{a} and {b}" for a, b in self.catalogue.pairs if not separated[a]]:
            notes.append(
                f"This data does not separate {'; '.join(loose)}. Their intervals are partly the "
                "prior's, so use the sums."
            )
        for name, draws in self.drifts.items():
            amplitude, is_sum = np.sqrt(np.median(draws, 0)), " + " in name or name in KINDS
            notes.append(
                f"{name} drifts, from {amplitude.min():.3g} to {amplitude.max():.3g} times its "
                "mean amplitude." + " The data cannot tell which of them does." * is_sum
            )
        notes += ["No link is seen to drift."] * (fit.recipe.evolving and not self.drifts)
        notes.append(self._sky())
        if not all(
            fit.checks[name].passed for name in fit.checks.keys() & {"white", "uncorrelated"}
        ):
            notes.append(
                "The residuals are not those of noise. If sources are the cause, the links still "
                "hold. If it is noise that no link explains, the levels and the sky may be far off."
            )
        if beyond := posterior.design.beyond_links:
            notes.append(f"{beyond} The budget allows for it.")
        if posterior.ambiguous:
            notes.append(
                "A sky and a change in the links' shapes explain this data about equally well."
            )
        notes += filter(None, (term.finding(posterior.axis) for term in posterior.terms.each))
        if n_lines := len({line.region for line in fit.lines}):
            notes.append(f"{n_lines:,} line(s) are counted as neither instrument nor sky.")
        return notes

    @cached_property
    def drifts(self) -> dict[str, Float[np.ndarray, "draws nt"]]:
        """Draws of the power over its mean at the fit's `times`, for each noise that drifts.

        A sum is named only where no smaller part of it is known to drift.
        """
        kept: dict[str, Float[np.ndarray, "draws nt"]] = {}
        for name, draws in self._drifting.items():
            if not any(part in name or part.startswith(name) for part in kept):
                kept[name] = draws
        return kept

    def sky_ratio(self) -> tuple[Float[np.ndarray, " nf"], Float[np.ndarray, " nf"]]:
        """Return frequencies in Hz, and the sky's mean power in A and E over the instrument's."""
        frequency = np.geomspace(self.posterior.axis.f_min, self.posterior.axis.f_max, 200)

        def power(name: str) -> Float[np.ndarray, " nf"]:
            each = [posterior.of(name).central(frequency) for posterior in self._posteriors]
            root, white = self.posterior.design.root(frequency), np.average(each, 0, self._counts)
            return diagonal(sandwich(root, white))[:, :2].sum(1)

        return frequency, power("sky") / power("instrument")

    @cached_property
    def _drifting(self) -> dict[str, Float[np.ndarray, "draws nt"]]:
        posterior, catalogue, time = self.posterior, self.catalogue, self.fit.times()
        if not posterior.drift:
            return {}
        draws = posterior.spaced(SUMMARY_DRAWS)
        gains = posterior.link_gains(time, lambda values: values[draws])
        # Where in frequency does not matter, as a link drifts as a whole.
        levels = self.ratios(np.array([posterior.axis.f_min]), SUMMARY_DRAWS)
        groups = [*((name,) for name in catalogue.names), *catalogue.pairs]
        members = {" + ".join(group): np.isin(catalogue.names, group) for group in groups}
        members |= {kind: catalogue.members(kind) for kind in catalogue.kinds}
        found = {}
        for name, own in members.items():
            change = ((gains - 1) * levels) @ own
            if np.any(np.abs(change.mean(0)) > SURE * change.std(0) + 1e-9):
                found[name] = 1 + change / (levels @ own)
        return found

    def _sky(self) -> str:
        if not self.posterior.terms.has_sky:
            return "The data shows no sky, so the budget has none."
        frequency, ratio = self.sky_ratio()
        ends = (1e3 * frequency[runs(ratio > _VISIBLE) - np.array([0, 1])]).tolist()
        where = f" It is above {_VISIBLE:.0%} of it from {described(ends)} mHz." if ends else ""
        return (
            f"In A and E the sky reaches {ratio.max():.2g} times the instrument's noise, at "
            f"{1e3 * frequency[ratio.argmax()]:.2g} mHz.{where}"
        )

    def _stated(self, row: str) -> tuple[float, str]:
        """Return the frequency in Hz at which a row's level holds, and its unit."""
        added = {noise.name: noise.enters[0][0] for noise in self.catalogue.added}
        kind = next(kind for kind in KINDS if added.get(row, row).startswith(kind))
        unit, axis = "× its asd" if row in added else _UNITS[kind], self.posterior.axis
        return float(np.clip(_STATED[kind], axis.f_min, axis.f_max)), unit

    def _levels(self, powers: pd.DataFrame) -> pd.DataFrame:
        table = (powers.quantile(BAND_QUANTILES) ** 0.5).set_axis(["level", "lower", "upper"]).T
        frequency, unit = zip(*map(self._stated, table.index), strict=True)
        return table.assign(frequency=frequency, unit=unit)

    @property
    def _posteriors(self) -> list[BudgetPosterior]:
        return [segment.posterior for segment in self.fit.segments]

    @property
    def _counts(self) -> list[float]:
        return [segment.bins.count.sum() for segment in self.fit.segments]


def has_budget(fit: Fitted) -> bool:
    """Say whether `budget_of` can answer."""
    return isinstance(fit.posterior, BudgetPosterior)


def budget_of(fit: Fitted) -> BudgetSummary:
    """Return what only a fit of a budget can give."""
    if not has_budget(fit):
        raise InputError(f'This is a fit of {fit.hypothesis}, which has no budget. Fit "budget".')
    return BudgetSummary(fit)
