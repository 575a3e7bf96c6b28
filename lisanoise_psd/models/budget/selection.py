"""Which terms the data asks for.

A link has no shape of its own, beyond its knees, until the evidence says otherwise. Each optional
term must pay a cost in log evidence.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from lisanoise_psd._amounts import PASSES
from lisanoise_psd.inference.laplace import MAX_STEPS, ROUNDS
from lisanoise_psd.instrument.component import LINK_NOISES
from lisanoise_psd.models.budget.annual_modulation import AnnualModulation, modulation_of
from lisanoise_psd.models.budget.break_or_backlink import WhiteLevels
from lisanoise_psd.models.budget.candidates import candidates, sky_hint
from lisanoise_psd.models.budget.ceilings import data_ceilings, with_ceilings
from lisanoise_psd.models.budget.curves import Terms
from lisanoise_psd.models.budget.mode import Mode, starting_at
from lisanoise_psd.models.budget.parts import to_reals
from lisanoise_psd.models.budget.shape_terms import Excess, ShapeTerm, shape_terms
from lisanoise_psd.models.budget.terms import (
    OWN_LEVEL,
    Explained,
    Factor,
    Levels,
    Patch,
    Polarisation,
    Sky,
    Smooth,
    Term,
    Year,
    rigid_terms,
)
from lisanoise_psd.models.budget.tiles import Tiles, has_inverse
from lisanoise_psd.models.budget.trust import has_sources, is_crowded, trust_for
from lisanoise_psd.series.significance import (
    CERTAIN,
    FIRM,
    LEVEL,
    LIKELY,
    PLAIN,
    STRICT,
    SURE,
    TOLERATED_BIAS,
    log_gain,
)
from lisanoise_psd.tdi.conventions import LINKS
from lisanoise_psd.wishart.bins import FrequencyAxis

# Terms, so at most 400 weights. Data that no budget suits would ask for ever more.
_MAX_OPTIONAL = 20
# Fisher's steps for links that may be straining to stand in for a sky. Those that suit their data
# need fewer, and the others hundreds.
_TRIAL = 8
_FAINT = -0.9  # the split at which an added noise starts, so that the links can still take the rest


class Selected(NamedTuple):
    """The budget at its mode."""

    mode: Mode
    # Whether a sky and a change in the links' shapes would explain the data about equally well.
    ambiguous: bool
    drifting: bool = False  # the links change with time, and it is their mean
    modulation: AnnualModulation | None = None  # of a crowded sky, which `mode` takes to be steady


def select(tiles: Tiles, axis: FrequencyAxis) -> Selected:
    """With a sky, with transients set aside, or with links that drift."""
    rigid = _rigid(tiles, axis)
    mode, ambiguous, _, modulation = _unchanging(rigid)
    if (mode.terms.has_sky or not mode.tiles.trust.all()) and links_drift(tiles, axis, rigid):
        return Selected(_grown(rigid).fitted(), False, True)
    # With only one time, nothing shows whether one test mass's excess is an inspiral.
    own = (type(t) is Smooth and t.owner in LINK_NOISES[len(LINKS) :] for t in mode.terms.each)
    return Selected(mode, ambiguous or (len(tiles.count) == 1 and any(own)), modulation=modulation)


def provisional(tiles: Tiles, axis: FrequencyAxis) -> Mode:
    """Rigid links and, only if it is plain, a sky. A drift cannot pass for any other term."""
    rigid = _rigid(tiles, axis)
    if sky_hint(rigid) < PLAIN:
        return rigid
    return _with_modulation(_with_steady_sky(rigid))


def links_drift(tiles: Tiles, axis: FrequencyAxis, rigid: Mode | None = None) -> bool:
    """Whether the times differ, though each by itself is the noise of links alone.

    Such a change would otherwise pass for a modulated sky, or for a transient.
    """
    pooled = rigid or _rigid(tiles.trusting(np.ones(tiles.count.shape)), axis)
    each = []
    for time in np.flatnonzero(tiles.count.sum(1)).tolist():
        alone = pooled.with_terms(pooled.terms.each, tiles.at(time))
        each.append(alone.fitted(learning=False, steps=MAX_STEPS if pooled.converged else _TRIAL))
        if sky_hint(each[-1]) > SURE:
            return False
    apart = sum(mode.sums.log_likelihood(mode.matrices(mode.sums)) for mode in each)
    gain = apart - pooled.tiles.by_time.log_likelihood(pooled.matrices(pooled.tiles.by_time))
    size = np.sum(~pooled.terms.are(ShapeTerm)) + pooled.edf(ShapeTerm)
    chance = special.chdtrc(size * (len(each) - 1), 2 * gain)
    return bool(chance < STRICT and sky_hint(*each) < SURE)


def _unchanging(rigid: Mode) -> Selected:
    """Explain the data with a sky and without one, and take the better."""
    with_sky = _with_sky(rigid) if sky_hint(rigid) > FIRM else None
    if with_sky is None:
        return Selected(_completed(rigid), False)
    if is_crowded(with_sky.tiles.trust):
        steady = [term for term in with_sky.terms.each if not isinstance(term, Year)]
        mode = _completed(with_sky.with_terms([*steady, *Polarisation.each()]).fitted())
        return Selected(mode, False, modulation=modulation_of(with_sky))
    with_sky = _pruned(with_sky)
    evidences = (
        with_sky.log_bayes_factor(t) for t in with_sky.terms.each if t.owner == "sky_power"
    )
    if next(evidences, 0.0) > log_gain(PLAIN):  # no link is allowed an annual modulation
        return Selected(_completed(with_sky), False)
    without = _grown(
        rigid.with_terms(rigid.terms.each, with_sky.tiles).fitted(steps=_TRIAL), _TRIAL
    )
    alone, with_sky = _standing(with_sky), _grown(with_sky)
    lead = _standing(with_sky) - _standing(without)
    reshaped = any(term.optional for term in without.terms.each)
    ambiguous = reshaped and bool(max(lead, _standing(without) - alone) < -np.log(LEVEL))
    # A sky is a claim of waves, so it needs firm evidence wherever the links could do as well.
    return Selected(_completed(with_sky if lead > 0 and not ambiguous else rigid), ambiguous)


def wants_more(mode: Mode) -> bool:
    """Whether the data plainly asks for a term that it lacks."""
    if not mode.terms.has_sky and sky_hint(mode) > 2 * FIRM:
        return True
    net_gain = max((candidate.net_gain for candidate in candidates(mode)), default=0.0)
    return net_gain > Patch.cost and _n_optional(mode) < _MAX_OPTIONAL


def kept_positive(mode: Mode) -> Mode:
    """Drop the excess if it could turn the links' own matrix negative.

    Noise that is known may hide that from the likelihood. Otherwise only draws are at risk, where
    readouts are dead, and an excess that the data needs stays.
    """
    if not mode.terms.has(Excess):
        return mode
    needed = mode.log_bayes_factor(mode.terms.find(Excess)[0]) > log_gain(CERTAIN)
    if (needed or not mode.converged) and not mode.tiles.known.any():
        return mode
    lowest = mode.moved(-CERTAIN * np.sqrt(mode.covariance.diagonal()) * mode.terms.are(Excess))
    if has_inverse(lowest.matrices(mode.sums) - mode.sums.known):
        return mode
    others = [term for term in mode.terms.each if not isinstance(term, Excess)]
    return mode.with_terms(others).fitted(learning=mode.learning)


def _rigid(tiles: Tiles, axis: FrequencyAxis) -> Mode:
    sums, catalogue = tiles.summed, tiles.catalogue
    unit, filled = to_reals(np.eye(round(sums.total.shape[-1] ** 0.5))), sums.count > 0
    baseline = sums.instrument[..., : len(LINK_NOISES), :].sum(2) + sums.instrument[..., -1, :]
    level = np.median(sums.total[filled] @ unit / (baseline[filled] @ unit) / sums.count[filled])
    *each, filters = rigid_terms(catalogue, data_ceilings(tiles))
    each += shape_terms(catalogue, axis, float(level)) if catalogue.is_open else []
    terms = Terms(axis, catalogue, [*each, filters])
    weights = _FAINT * terms.are(Factor)
    weights[terms.find(Levels)[1]][:-1] = np.log(level)
    starts = [starting_at(tiles, terms, weights)]
    # The whitening knows nothing of an added noise, and may have taken it for a floor of its own.
    if catalogue.add and np.abs(sums.instrument[..., -1, :]).max() > TOLERATED_BIAS:
        explained = Explained(owner="instrument", deviation=np.ones(1))
        starts.append(starts[0].with_terms([*terms.each, explained]))
    mode, *others = (with_ceilings(start).fitted(steps=_TRIAL) for start in starts)
    mode = next((each for each in others if each.evidence > mode.evidence + np.log(LEVEL)), mode)
    mode = kept_positive(_leaning(mode))
    return mode if mode.converged or sky_hint(mode) > PLAIN else mode.fitted()


def _with_sky(rigid: Mode) -> Mode:
    mode = _with_steady_sky(rigid)
    # If it has not converged, it is straining to stand in for a link's shape.
    mode = _retrusted(_with_modulation(mode if mode.converged else _grown(mode)))
    if has_sources(mode.tiles.trust):  # the test masses' shape may have bent to them
        return _afresh(mode, lambda term: term.bent and term.owner == "test_mass").fitted()
    return mode


def _with_steady_sky(rigid: Mode) -> Mode:
    """The shapes and the test masses' levels start afresh, as they have stood in for the sky."""
    start = rigid.with_terms([*rigid.terms.each, Sky.usual_one()])
    start = _afresh(start, lambda term: isinstance(term, ShapeTerm))
    weights, catalogue = start.weights.copy(), start.terms.catalogue
    levels = weights[start.terms.find(Levels)[1]][:-1]
    of_readouts = catalogue.levels @ catalogue.members("oms") > 0
    levels[~of_readouts] = np.median(levels[of_readouts])
    return replace(start, weights=weights).fitted(learning=False, steps=6).fitted()


def _afresh(mode: Mode, chosen: Callable[[Term], bool]) -> Mode:
    """Start some terms again from zero, under a narrow prior."""
    return mode.with_terms([t.scaled(TOLERATED_BIAS) if chosen(t) else t for t in mode.terms.each])


def _with_modulation(mode: Mode) -> Mode:
    if len(mode.tiles.count) == 1:
        return mode
    return mode.with_terms([*mode.terms.each, *Year.each(mode.tiles.block_time)]).fitted()


def _completed(mode: Mode) -> Mode:
    mode = _retrusted(_grown(_retrusted(mode)))
    return kept_positive(mode if mode.converged else mode.fitted())


def _retrusted(mode: Mode) -> Mode:
    """A transient raises the fit, and so hides others until it is set aside."""
    for _ in range(4):
        trust = trust_for(mode)
        if np.abs(trust - mode.tiles.trust).mean() < 1e-3 and np.array_equal(
            trust > 0, mode.tiles.trust > 0
        ):
            break
        mode = mode.with_terms(mode.terms.each, mode.tiles.trusting(trust)).fitted()
    return mode


def _leaning(mode: Mode) -> Mode:
    """Share out each spacecraft's excess as a break would, for as long as that helps."""
    for _ in range(ROUNDS if mode.terms.has(Excess) else 0):
        excess, levels = mode.terms.find(Excess)[0], WhiteLevels.of(mode.terms, mode.weights[None])
        assert isinstance(excess, Excess)
        moved = 2 * levels.excess * (levels.lean - excess.lean)  # from one readout to another
        if np.abs(moved).max() < TOLERATED_BIAS * levels.readouts.min():
            break
        each = [replace(excess, lean=levels.lean[0]) if t is excess else t for t in mode.terms.each]
        before, start = mode, np.where(mode.terms.are(Excess), mode.weights.clip(0), mode.weights)
        mode = starting_at(mode.tiles, mode.terms.having(each), start).fitted(steps=_TRIAL)
        if not _standing(mode) > _standing(before) + 1:
            return mode if mode.converged else before
    return mode


def _with_odd_levels(mode: Mode) -> Mode:
    """Widen the prior of each level that lies too far above the quietest of its kind.

    Otherwise a spline would carry a very loud link, and leave its level and split on a ridge.
    """
    levels, own = mode.terms.find(Levels)
    level = mode.weights[own][:-1]
    quietest = np.where(mode.terms.catalogue.same_kind, level, np.inf).min(1)
    excess = np.append(level - quietest, 0.0) / (np.sqrt(2) * OWN_LEVEL)
    if not (odd := excess > LIKELY * levels.deviation).any():
        return mode
    wider = replace(levels, deviation=np.where(odd, excess, levels.deviation))
    terms = mode.terms.having([wider if term is levels else term for term in mode.terms.each])
    return starting_at(mode.tiles, terms, mode.weights).fitted()


def _grown(mode: Mode, steps: int = MAX_STEPS) -> Mode:
    """Add the terms that pay."""
    mode = _leaning(_with_odd_levels(mode))
    for _ in range(PASSES):
        chosen: list[Term] = []
        for net_gain, term in sorted(candidates(mode), key=lambda candidate: -candidate.net_gain):
            room = _n_optional(mode) + len(chosen) < _MAX_OPTIONAL
            if net_gain > 0 and room and not any(_overlap(term, other) for other in chosen):
                chosen.append(term)
        if not chosen:
            break
        grown = _pruned(mode.with_terms([*mode.terms.each, *chosen]).fitted(steps=steps), steps)
        if grown.terms.names == mode.terms.names or not _standing(grown) > _standing(mode):
            break
        mode = grown
    return mode


def _pruned(mode: Mode, steps: int = MAX_STEPS) -> Mode:
    """Without the terms that others have made needless."""
    while optional := [term for term in mode.terms.each if term.optional]:
        net_gains = [mode.log_bayes_factor(term) - term.cost / 2 for term in optional]
        if min(net_gains) > 0:
            break
        worst = optional[int(np.argmin(net_gains))]
        others = [term for term in mode.terms.each if term is not worst]
        mode = mode.with_terms(others).fitted(steps=steps)
    return mode


def _n_optional(mode: Mode) -> int:
    return sum(term.optional for term in mode.terms.each)


def _standing(mode: Mode) -> float:
    """The evidence less the costs. The likelihood is by time, so that any two compare."""
    by_time, own = (s.log_likelihood(mode.matrices(s)) for s in (mode.tiles.by_time, mode.sums))
    costs = sum(term.cost for term in mode.terms.each)
    return float(mode.evidence + by_time - own - costs)


def _overlap(one: Term, other: Term) -> bool:
    if not (isinstance(one, Patch) and isinstance(other, Patch)):
        return True
    return all(
        a.first < b.first + (b.size + 1) * b.spacing for a, b in ((one, other), (other, one))
    )
