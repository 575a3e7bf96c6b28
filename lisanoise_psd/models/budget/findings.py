"""In words, what a budget's data does and does not separate. Each sentence rests on a test."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from lisanoise_psd.inference.posterior import BAND_QUANTILES, SUMMARY_DRAWS
from lisanoise_psd.instrument.catalogue import BACKLINK
from lisanoise_psd.instrument.component import KINDS
from lisanoise_psd.models.budget.break_or_backlink import WhiteLevels
from lisanoise_psd.models.budget.separation import Separation
from lisanoise_psd.models.budget.shape_terms import KNEE_POWERS, Flattening, Knee, Relaxation
from lisanoise_psd.models.budget.terms import Term
from lisanoise_psd.series.intervals import runs
from lisanoise_psd.series.significance import LIKELY, NOTABLE
from lisanoise_psd.tdi.conventions import LINKS

if TYPE_CHECKING:
    from lisanoise_psd.models.budget.summary import BudgetSummary

WORDS = {"oms": "readouts", "test_mass": "test masses"}


def on_separation(budget: "BudgetSummary") -> Iterator[str]:
    """Say what is measured whatever the shapes, what rests on them, and what on the prior."""
    catalogue, separation = budget.catalogue, Separation(budget.fit)
    groups = {}
    for kind, words in WORDS.items():
        pairs = [pair for pair in catalogue.pairs if pair[0].startswith(kind)]
        groups[f"the sum of all {words}"] = [kind]
        groups[f"the sum of each arm's {words}"] = list(map(" + ".join, pairs))
        groups[f"single {words}"] = [name for pair in pairs for name in pair]
    groups |= {noise.name: [noise.name] for noise in catalogue.added}
    rows = list(budget.powers)
    ends, errors = separation.shape_free_errors(budget.members * catalogue.amplitudes**2)
    deviations = budget.powers.std(ddof=0) / budget.powers.mean()
    measured, by_shape = [], []
    for words, names in groups.items():
        octaves = errors[:, [rows.index(name) for name in names]].max(1) < NOTABLE
        if octaves.any():
            spans = [1e3 * ends[low:high].ravel()[[0, -1]] for low, high in runs(octaves)]
            listed = " and ".join(f"from {low:.2g} to {high:.3g}" for low, high in spans)
            measured.append(f"{words}, {listed} mHz")
        elif 0 < deviations[names].max() < NOTABLE:
            by_shape.append(words)
    if measured:
        yield (
            f"With no shape assumed, an octave of this data measures to {NOTABLE:.0%} in power: "
            f"{'; '.join(measured)}."
        )
    if by_shape:
        yield (
            f"These are known to {NOTABLE:.0%} in power only through their assumed shapes: "
            f"{'; '.join(by_shape)}."
        )
    separated = budget.tables["budget"].separated
    if loose := [f"{a} and {b}" for a, b in catalogue.pairs if not separated[a]]:
        yield (
            f"This data does not separate {'; '.join(loose)}. Their intervals are partly the "
            "prior's, so use the sums."
        )
    for name, (other, correlation) in budget.confused.items():
        yield (
            f"{name} cannot be told apart from {other}: their powers have a correlation of "
            f"{correlation:.2f}, and their intervals are partly the prior's."
        )
    yield (
        "No TDI data can tell the test masses of {} from those of {}: power may move from each "
        "link of one set to its partner in the other without changing the matrix."
    ).format(" + ".join(LINKS[:3]), " + ".join(LINKS[3:]))
    if "correlated_test_masses" not in catalogue.add:
        error = separation.correlation_error()
        seen = f"show its coefficient only to ±{error:.2g}" if error < 1 else "not show it"
        yield (
            "A spacecraft's two test masses are taken to be independent. A correlation would pass "
            f"for a change in their level, and this data could {seen}."
        )
    if budget.posterior.n_channels < 3:
        yield (
            "Without T, two of the three differences between an arm's readouts are lost too, "
            "and only its shape tells the sky from the instrument."
        )


def on_shapes(budget: "BudgetSummary") -> Iterator[str]:
    """Say where the knees are not the baseline's, and what break and backlink leave open."""
    posterior, catalogue = budget.posterior, budget.catalogue
    if catalogue.omission:
        yield catalogue.omission
    if not catalogue.is_open:
        held = (
            f"kept within {catalogue.freedom:g} in log power of" if catalogue.freedom else "held to"
        )
        yield f"The shapes are {held} the baseline's, and every band assumes that."
    elif not posterior.choices:
        yield "This fit allows for no backlink, so the test masses' band may be far too narrow."
    if not posterior.choices or posterior.n_draws == 1:
        return
    terms, axis = posterior.terms, posterior.axis
    weights, choices = posterior.chosen(posterior.spaced(SUMMARY_DRAWS))

    def factors(form: type[Term], kind: str | None = None) -> Float[np.ndarray, " n"]:
        """The engines draw each weight as the tangent of its exponential."""
        own = terms.find(form, kind)[1]
        mode = posterior.mode[own]
        return np.mean(np.exp(mode) * (1 + weights[:, own] - mode), 1)

    for kind in KINDS:
        if _departs(red := factors(Knee, kind)) and np.any(
            getattr(catalogue.baseline, f"{kind}_knee")
        ):
            knee = terms.find(Knee, kind)[0].scale
            low, high = _interval(1e3 * knee * red.clip(0) ** (1 / KNEE_POWERS[kind]))
            yield f"The knee of the {WORDS[kind]} lies between {low:.3g} and {high:.3g} mHz."
    flattening = factors(Flattening)
    for kind, end in zip(KINDS, (flattening, flattening**2 * factors(Relaxation)), strict=True):
        if _departs(end):
            low, high = _interval(end.clip(0))
            yield (
                f"At {1e3 * axis.f_min:.2g} mHz the {WORDS[kind]} have {low:.2g} to {high:.2g} "
                "times the power that their knee would give."
            )
    frequency = np.geomspace(axis.f_min, axis.f_max, 100)
    masses = catalogue.members("test_mass") * catalogue.amplitudes**2
    lower, upper = _interval(budget.ratios(frequency, SUMMARY_DRAWS) @ masses)
    if upper[-1] > 2 * lower[-1]:
        edge = frequency[np.flatnonzero(upper < 2 * lower).max(initial=0)]
        yield (
            f"Above {1e3 * edge:.2g} mHz, the test masses' power is not known to a factor of two. "
            "A break adds to it there, a backlink seems to take from it, and no TDI data can tell "
            "the two apart. The band is partly the prior's, unless a Budget declares the break "
            "and its freedom."
        )
    if posterior.choices.has_backlink[-1] and BACKLINK not in catalogue.add:
        assert choices
        backlinks = WhiteLevels.of(terms, weights).backlinks(choices).mean(1)
        low, high = _interval(
            np.sqrt(backlinks.clip(0) * np.mean(np.square(catalogue.baseline.oms)))
        )
        yield (
            f"The links alone do not explain the white noise. A backlink of {low:.3g} to "
            f"{high:.3g} m/√Hz would, and the estimate has one. The readouts' levels include it. "
            "It cancels some of the test masses' power, so the links sum to more than the whole."
        )


def _interval(draws: Float[np.ndarray, "n ..."]) -> Float[np.ndarray, "2 ..."]:
    return np.quantile(draws, BAND_QUANTILES[1:], axis=0)


def _departs(factors: Float[np.ndarray, "n ..."]) -> bool:
    return bool(abs(factors.mean() - 1) > LIKELY * factors.std())
