"""A budget's link levels and drifts, and in words what the data does and does not separate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.inference.posterior import BAND_QUANTILES, SUMMARY_DRAWS
from lisanoise_psd.instrument.catalogue import Catalogue
from lisanoise_psd.instrument.component import KINDS
from lisanoise_psd.instrument.entries import ENTRIES
from lisanoise_psd.instrument.shapes import ACCELERATION
from lisanoise_psd.models.budget.budget_posterior import BudgetPosterior, segment_mean
from lisanoise_psd.models.budget.findings import on_separation, on_shapes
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
        return self.fit.segments[0].posterior

    @property
    def catalogue(self) -> Catalogue:
        """Its noises."""
        return self.posterior.terms.catalogue

    def ratios(
        self, frequency: Float[np.ndarray, " nf"], n: int
    ) -> Float[np.ndarray, "n nf noises"]:
        """Return `n` draws of each noise's power over its baseline, averaged over any segments."""
        n = min(n, self.fit.n_draws)
        return self.mean_of(lambda each: each.noise_powers(frequency, each.spaced(n)))[..., :-1]

    def estimate(self, frequency: Float[np.ndarray, " nf"]) -> Float[np.ndarray, "nf noises"]:
        """Return the same for the estimate."""
        return self.mean_of(lambda each: each.noise_powers(frequency, None))[0, :, :-1]

    def mean_of(self, value: Callable[[BudgetPosterior], np.ndarray]) -> np.ndarray:
        """Average it over any segments."""
        return segment_mean(self.fit, value)

    @cached_property
    def members(self) -> Float[np.ndarray, "rows noises"]:
        """Which noises each column of `powers` sums."""
        catalogue = self.catalogue
        return np.vstack([np.eye(len(catalogue)), catalogue.levels, *map(catalogue.members, KINDS)])

    @cached_property
    def powers(self) -> pd.DataFrame:
        """Draws of the squared level of each noise, of each arm's two, and of each kind."""
        catalogue, names = self.catalogue, self.catalogue.names
        frequency, index = np.unique([self._stated(name)[0] for name in names], return_inverse=True)
        ratios = self.ratios(frequency, self.fit.n_draws)[:, index, np.arange(len(names))]
        rows = [*names, *map(" + ".join, catalogue.pairs), *KINDS]
        return pd.DataFrame(ratios * catalogue.amplitudes**2 @ self.members.T, columns=rows)

    @cached_property
    def confused(self) -> dict[str, tuple[str, float]]:
        """For each added noise whose interval is wider than its power, what takes its place.

        That is the row with which it is most anticorrelated, if the other noises' powers together
        explain half of its variance.
        """
        powers, found = self.powers, {}
        for name in (noise.name for noise in self.catalogue.added if len(powers) > 1):
            median, lower, upper = powers[name].quantile(BAND_QUANTILES)
            correlations = (powers / powers.mean()).corr().fillna(0.0)
            own, others = correlations[name], [n for n in self.catalogue.names if n != name]
            slopes = np.linalg.lstsq(correlations.loc[others, others], own[others])[0]
            if upper - lower > median and own[others] @ slopes > 1 / 2:
                found[name] = str(own.idxmin()), float(own.min())
        return found

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """A row for each noise; and a row for the two links of each arm, and for each kind."""
        powers, levels, n_noises = self.powers, self._levels(self.powers), len(self.catalogue)
        links = levels[:n_noises].rename_axis("link").assign(separated=True)
        for index, (one, other) in enumerate(self.catalogue.pairs):
            share = powers[one] / powers[f"{one} + {other}"]
            width = np.diff(share.quantile(BAND_QUANTILES[1:])).item()
            if one.startswith("test_mass"):  # a backlink's gift to both would narrow their shares
                split = np.quantile(self.posterior.weights[:, index], BAND_QUANTILES[1:])
                width = max(width, np.ptp(split) / 2)
            links.loc[[one, other], "separated"] = bool(len(share) > 1 and width < _SEPARATED)
        drawn = links.index[self.catalogue.drawn]
        links.loc[[*self.confused, *drawn], "separated"] = False
        if self.confused:  # so are the links that trade their power with those
            links.loc[links.upper**2 - links.lower**2 > links.level**2, "separated"] = False
        if not self.posterior.choices:
            links.loc[drawn, ["level", "lower", "upper"]] = np.nan
        tables = {"budget": links, "budget_sums": levels[n_noises:].rename_axis("sum").copy()}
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

    @cached_property
    def findings(self) -> list[str]:
        """Sentences on what cannot be separated, on drifts, the sky and the links' shapes."""
        posterior, fit, notes = self.posterior, self.fit, [*on_separation(self), *on_shapes(self)]
        for name, draws in self.drifts.items():
            amplitude, is_sum = np.sqrt(np.median(draws, 0)), " + " in name or name in KINDS
            notes.append(
                f"{name} drifts, from {amplitude.min():.3g} to {amplitude.max():.3g} times its "
                "mean amplitude." + " The data cannot tell which of them does." * is_sum
            )
        notes += ["No link is seen to drift."] * (fit.recipe.evolving and not self.drifts)
        if posterior.terms.has_sky or not posterior.ambiguous:
            notes.append(self._sky())
        if posterior.ambiguous:
            notes.append(
                "A sky and a change in the links' shapes explain this data about equally well. "
                f"The budget takes the {'sky' if posterior.terms.has_sky else 'links'}."
            )
        if not all(
            fit.checks[name].passed for name in fit.checks.keys() & {"white", "uncorrelated"}
        ):
            notes.append(
                "The residuals are not those of noise, so the levels and the sky may be far off. "
                "Sources would do that, and so would a noise that the budget lacks."
            )
        if beyond := posterior.beyond_links:
            notes.append(f"{beyond} The budget allows for it.")
        if "clock" in fit.observation.cleaned:
            notes.append(
                "The clock correction leaves noise of the sidebands' own, which no link has. With "
                "lisainstrument's defaults it adds about a tenth to A and E from 2 to 16 mHz, and "
                "can pass for a sky or for the test masses' shape."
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
            own = self.members[self.powers.columns.get_loc(name)]
            if not any(own @ self.members[self.powers.columns.get_loc(part)] for part in kept):
                kept[name] = draws
        return kept

    def sky_ratio(self) -> tuple[Float[np.ndarray, " nf"], Float[np.ndarray, " nf"]]:
        """Return frequencies in Hz, and the sky's mean power in A and E over the instrument's."""
        frequency = np.geomspace(self.posterior.axis.f_min, self.posterior.axis.f_max, 200)

        def power(name: str) -> Float[np.ndarray, " nf"]:
            white = self.mean_of(lambda posterior: posterior.of(name).central(frequency))
            return diagonal(sandwich(self.posterior.design.root(frequency), white))[:, :2].sum(1)

        return frequency, power("sky") / power("instrument")

    @cached_property
    def _drifting(self) -> dict[str, Float[np.ndarray, "draws nt"]]:
        posterior, catalogue, time = self.posterior, self.catalogue, self.fit.times()
        if not posterior.drift:
            return {}
        draws = posterior.spaced(SUMMARY_DRAWS)
        gains = posterior.link_gains(time, draws)
        levels = self.powers.to_numpy()[draws, None, : len(catalogue)] / catalogue.amplitudes**2
        groups = [*((name,) for name in catalogue.names), *catalogue.pairs]
        members = {" + ".join(group): np.isin(catalogue.names, group) for group in groups}
        members |= {kind: catalogue.members(kind) for kind in KINDS}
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
        added, axis = {noise.name: noise for noise in self.catalogue.added}, self.posterior.axis
        if row in added:
            kind = "test_mass" if added[row].unit == ACCELERATION else "oms"
            own = "× its asd" if added[row].enters else "× its amplitude"
            unit = ENTRIES[row].stated if row in self.catalogue.add else own
        else:
            kind = next(kind for kind in KINDS if row.startswith(kind))
            unit = _UNITS[kind]
        return float(np.clip(_STATED[kind], axis.f_min, axis.f_max)), unit

    def _levels(self, powers: pd.DataFrame) -> pd.DataFrame:
        table = (powers.quantile(BAND_QUANTILES) ** 0.5).set_axis(["level", "lower", "upper"]).T
        frequency, unit = zip(*map(self._stated, table.index), strict=True)
        return table.assign(frequency=frequency, unit=unit)


def has_budget(fit: Fitted) -> bool:
    """Say whether `budget_of` can answer."""
    return isinstance(fit.posterior, BudgetPosterior)


def budget_of(fit: Fitted) -> BudgetSummary:
    """Return what only a fit of a budget can give."""
    if not has_budget(fit):
        raise InputError(f'This is a fit of {fit.hypothesis}, which has no budget. Fit "budget".')
    return BudgetSummary(fit)
