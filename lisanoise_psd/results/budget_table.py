"""A budget's link levels as data frames, and in words what the data does and does not separate."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.instrument.component import KINDS, Catalogue
from lisanoise_psd.models.budget.budget_posterior import BudgetPosterior
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.link_drifts import drift_findings, drifting
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import described, runs
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.tdi.conventions import LINKS

# Hz: where each kind dominates, and where no simulator's filter has set in yet.
_STATED = {"oms": 4e-3, "test_mass": 1e-3}
_UNITS = {"oms": "m/√Hz", "test_mass": "m/s²/√Hz"}
_QUANTILES = 0.5, 0.05, 0.95
_SEPARATED = 0.2  # the widest 90% interval of a link's share of its arm's power
_VISIBLE = 0.05  # of the instrument's noise, for the sky to be mentioned
_SPECTRAL = "white", "uncorrelated"  # checks


def budget_of(state: FitState) -> BudgetPosterior:
    """The first segment's posterior, if it is a budget's."""
    if not isinstance(state.posterior, BudgetPosterior):
        raise InputError(f'This is a fit of {state.hypothesis}, which has no budget. Fit "budget".')
    return state.posterior


def link_ratios(
    state: FitState, frequency: Float[np.ndarray, " nf"], n: int
) -> Float[np.ndarray, "n nf noises"]:
    """`n` draws of each link's power over its baseline, averaged over any segments."""
    budget_of(state)
    ratios, counts = [], []
    for segment in state.segments:
        posterior = segment.posterior
        assert isinstance(posterior, BudgetPosterior)
        weights = posterior.weights[posterior.spaced(min(n, state.n_draws))]
        ratios.append(posterior.amplitudes(frequency, [segment.centre], weights)[0][..., :-1])
        counts.append(segment.bins.count.sum())
    return np.average(ratios, 0, counts)


def catalogue_of(state: FitState) -> Catalogue:
    """Return a budget's noises."""
    return budget_of(state).terms.catalogue


def baseline_levels(state: FitState) -> Float[np.ndarray, " noises"]:
    """The amplitudes that the ratios are relative to: as in `NoiseModel`, or 1 for added noises."""
    model = budget_of(state).design.model
    return np.concatenate([model.oms, model.test_mass, np.ones(len(catalogue_of(state).added))])


def link_table(state: FitState) -> pd.DataFrame:
    """A row for each link noise."""
    powers = _powers(state)
    table = _summary(state, powers).rename_axis("link").assign(separated=True)
    for one, other in catalogue_of(state).pairs:
        share = powers[one] / (powers[one] + powers[other])
        width = np.diff(np.quantile(share, _QUANTILES[1:])).item()
        table.loc[[one, other], "separated"] = bool(state.n_draws > 1 and width < _SEPARATED)
    return _with_drifts(state, table)


def sum_table(state: FitState) -> pd.DataFrame:
    """A row for the two links of each arm, and one for all six of a kind."""
    powers, pairs = _powers(state), catalogue_of(state).pairs
    sums = {f"{one} + {other}": powers[one] + powers[other] for one, other in pairs}
    sums |= {kind: powers[[f"{kind}_{link}" for link in LINKS]].sum(axis=1) for kind in KINDS}
    return _with_drifts(state, _summary(state, pd.DataFrame(sums)).rename_axis("sum"))


def loudest_links(state: FitState) -> str:
    """The loudest readout and test mass or, where the data cannot tell, their arms."""
    table, sums, names = link_table(state), sum_table(state), []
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
    return "\n".join(names)


def findings(state: FitState) -> list[str]:
    """Sentences on what cannot be separated, on the sky, and on links with shapes of their own."""
    posterior, table = budget_of(state), link_table(state)
    ways = (" + ".join(LINKS[:3]), " + ".join(LINKS[3:]))
    notes = [
        "No TDI data can tell the test masses of {} from those of {}: power may move from each "
        "link of one set to its partner in the other without changing the matrix.".format(*ways)
    ]
    if state.channels.size < 3:
        notes.append(
            "Without T, two of the three differences between an arm's readouts are lost too, and "
            "only its shape tells the sky from the instrument."
        )
    if loose := [f"{a} and {b}" for a, b in catalogue_of(state).pairs if not table.separated[a]]:
        notes.append(
            f"This data does not separate {'; '.join(loose)}. Their intervals are partly the "
            "prior's, so use the sums."
        )
    notes += [*drift_findings(state), _sky(posterior, state)]
    if any(not check.passed for name, check in state.checks.items() if name in _SPECTRAL):
        notes.append(
            "The residuals are not those of noise. If sources are the cause, the links still hold. "
            "If it is noise that no link explains, the levels and the sky may be far off."
        )
    if beyond := posterior.design.beyond_links:
        notes.append(f"{beyond} The budget allows for it.")
    if posterior.ambiguous:
        notes.append(
            "A sky and a change in the links' shapes explain this data about equally well."
        )
    notes += filter(None, (term.finding(posterior.axis) for term in posterior.terms.each))
    if n_lines := len({line.region for line in state.lines}):
        notes.append(f"{n_lines:,} line(s) are counted as neither instrument nor sky.")
    return notes


def sky_ratio(state: FitState) -> tuple[Float[np.ndarray, " nf"], Float[np.ndarray, " nf"]]:
    """Frequencies in Hz, and there the sky's mean power in A and E over the instrument's."""
    frequency = np.geomspace(*state.frequency_range, 200)
    sky, instrument = (
        diagonal(Evaluator(state.of(name), "AE").spectrum(frequency)).sum(1)
        for name in ("sky", "instrument")
    )
    return frequency, sky / instrument


def _sky(posterior: BudgetPosterior, state: FitState) -> str:
    if not posterior.terms.has_sky:
        return "The data shows no sky, so the budget has none."
    frequency, ratio = sky_ratio(state)
    ends = 1e3 * frequency[runs(ratio > _VISIBLE) - np.array([0, 1])]
    where = (
        f" It is above {_VISIBLE:.0%} of it from {described(ends.tolist())} mHz."
        if len(ends)
        else ""
    )
    return (
        f"In A and E the sky reaches {ratio.max():.2g} times the instrument's noise, at "
        f"{1e3 * frequency[ratio.argmax()]:.2g} mHz.{where}"
    )


def _powers(state: FitState) -> pd.DataFrame:
    """Draws of each squared amplitude, at its kind's frequency."""
    names = catalogue_of(state).names
    frequency, index = np.unique([_stated(state, name)[0] for name in names], return_inverse=True)
    ratios = link_ratios(state, frequency, state.n_draws)[:, index, np.arange(len(names))]
    return pd.DataFrame(ratios * baseline_levels(state) ** 2, columns=names)


def _stated(state: FitState, row: str) -> tuple[float, str]:
    """Return the frequency in Hz at which a row's level holds, and its unit."""
    added = {noise.name: noise.enters[0][0] for noise in catalogue_of(state).added}
    kind = next(kind for kind in KINDS if added.get(row, row).startswith(kind))
    unit = "× its asd" if row in added else _UNITS[kind]
    return float(np.clip(_STATED[kind], *state.frequency_range)), unit


def _with_drifts(state: FitState, table: pd.DataFrame) -> pd.DataFrame:
    if not state.recipe.evolving:
        return table
    return table.assign(drifts=table.index.isin(list(drifting(state))))


def _summary(state: FitState, powers: pd.DataFrame) -> pd.DataFrame:
    table = (powers.quantile(list(_QUANTILES)) ** 0.5).set_axis(["level", "lower", "upper"]).T
    frequency, unit = zip(*(_stated(state, row) for row in table.index), strict=True)
    return table.assign(frequency=frequency, unit=unit)
