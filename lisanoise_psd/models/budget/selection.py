"""Which terms the data asks for.

A link is a multiple of its baseline until the evidence says otherwise. Each optional term must pay
a cost in log evidence.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from lisanoise_psd.models.budget.curves import Terms
from lisanoise_psd.models.budget.offers import offers, sky_hint
from lisanoise_psd.models.budget.parts import to_reals
from lisanoise_psd.models.budget.scoring import Guess, climbed, guess_of
from lisanoise_psd.models.budget.swing import Swing, swing_of
from lisanoise_psd.models.budget.terms import (
    OWN_LEVEL,
    Break,
    Patch,
    Polarisation,
    Sky,
    Smooth,
    Term,
    Year,
    rigid_terms,
)
from lisanoise_psd.models.budget.tiles import Tiles
from lisanoise_psd.models.budget.trust import is_crowded, trust_for
from lisanoise_psd.wishart.axis import FrequencyAxis

_SKY_HINT = 3.5  # standard errors of an excess in A and E, for which a sky is tried
_PLAIN_HINT = 10.0  # the same, beyond which no drift would give it
_OUTLIER = 3.0  # deviations of a prior, where widening it first gains `_CLEAR` in log evidence
_CLEAR = 3.0  # a difference in log evidence
_PLAINLY_SKY = 50.0  # the log evidence of a yearly swing, which no link is allowed
_DRIFT_CHANCE = 1e-3
_TRIAL_STEPS = 12
_ROUNDS, _MAX_OPTIONAL = 8, 20


class Selected(NamedTuple):
    """The budget at its mode."""

    guess: Guess
    # Whether a sky and a change in the links' shapes would explain the data about equally well.
    ambiguous: bool
    drifting: bool = False  # the links change with time, and it is their mean
    swing: Swing | None = None  # of a crowded sky, which `guess` takes to be steady


def select(tiles: Tiles, axis: FrequencyAxis) -> Selected:
    """With a sky, with transients set aside, or with links that drift."""
    rigid = _rigid(tiles, axis)
    guess, ambiguous, _, swing = _unchanging(rigid)
    if (guess.terms.has_sky or not guess.tiles.trust.all()) and links_drift(tiles, axis):
        return Selected(climbed(_grown(rigid)), False, True)
    # With only one time, nothing shows whether one test mass's excess is an inspiral.
    own = (isinstance(t, Smooth) and t.owner.startswith("test_mass_") for t in guess.terms.each)
    return Selected(guess, ambiguous or (len(tiles.count) == 1 and any(own)), swing=swing)


def provisional(tiles: Tiles, axis: FrequencyAxis) -> Guess:
    """Rigid links and, only if it is plain, a sky. A drift cannot pass for any other term."""
    rigid = _with_better_break(_rigid(tiles, axis))
    if sky_hint(rigid) < _PLAIN_HINT:
        return rigid
    return _with_swing(_with_steady_sky(rigid), _TRIAL_STEPS)


def links_drift(tiles: Tiles, axis: FrequencyAxis) -> bool:
    """Whether the times differ, though each by itself is the noise of links alone.

    Such a change would otherwise pass for a sky that swings, or for a transient.
    """
    pooled = _with_better_break(_rigid(tiles.trusting(np.ones(tiles.count.shape)), axis))
    each = []
    for time in np.flatnonzero(tiles.count.sum(1)).tolist():
        each.append(climbed(pooled.with_terms(pooled.terms.each, tiles.at(time)), learn=False))
        if sky_hint(each[-1]) > _SKY_HINT + 1:
            return False
    apart = sum(guess.sums.log_likelihood(guess.matrices(guess.sums)) for guess in each)
    gain = apart - pooled.tiles.by_time.log_likelihood(pooled.matrices(pooled.tiles.by_time))
    chance = special.chdtrc(len(pooled.weights) * (len(each) - 1), 2 * gain)
    return bool(chance < _DRIFT_CHANCE and sky_hint(*each) < _SKY_HINT + 1)


def _unchanging(rigid: Guess) -> Selected:
    """Explain the data with a sky and without one, and take the better."""
    with_sky = _with_sky(rigid) if sky_hint(rigid) > _SKY_HINT else None
    if with_sky is None:
        return Selected(_completed(rigid), False)
    if is_crowded(with_sky.tiles.trust):
        steady = [term for term in with_sky.terms.each if not isinstance(term, Year)]
        guess = _completed(climbed(with_sky.with_terms([*steady, *Polarisation.each()])))
        return Selected(guess, False, swing=swing_of(with_sky))
    with_sky = _pruned(with_sky)
    swings = (_worth(with_sky, t) for t in with_sky.terms.each if t.owner == "sky_power")
    if next(swings, 0.0) > _PLAINLY_SKY:
        return Selected(_completed(with_sky), False)
    without = _grown(climbed(rigid.with_terms(rigid.terms.each, with_sky.tiles)))
    alone, with_sky = _standing(with_sky), _grown(with_sky)
    lead = _standing(with_sky) - _standing(without)
    reshaped = any(term.optional for term in without.terms.each)
    ambiguous = reshaped and lead < _CLEAR and alone - _standing(without) > -_CLEAR
    return Selected(_completed(with_sky if lead > 0 else rigid), ambiguous)


def wants_more(guess: Guess) -> bool:
    """Whether the data plainly asks for a term that it lacks."""
    if not guess.terms.has_sky and sky_hint(guess) > 2 * _SKY_HINT:
        return True
    profit = max((offer.profit for offer in offers(guess)), default=0.0)
    return profit > Patch.cost and _n_optional(guess) < _MAX_OPTIONAL


def _rigid(tiles: Tiles, axis: FrequencyAxis) -> Guess:
    terms = Terms(axis, tiles.catalogue, rigid_terms(tiles.catalogue))
    weights, sums = np.zeros(terms.slices[-1].stop), tiles.summed
    unit = to_reals(np.eye(round(sums.total.shape[-1] ** 0.5)))
    filled = sums.count > 0
    level = np.median(sums.total[filled] @ unit / sums.count[filled]) / unit.sum()
    weights[terms.slices[1]][:-1] = np.log(level)
    return climbed(guess_of(tiles, terms, weights))


def _with_sky(rigid: Guess) -> Guess:
    guess = _with_steady_sky(rigid)
    # If it has not converged, it is straining to stand in for a link's shape.
    return _retrusted(_with_swing(guess if guess.converged else _grown(guess)))


def _with_steady_sky(rigid: Guess) -> Guess:
    start = rigid.with_terms([*rigid.terms.each, Sky.usual_one()])
    return climbed(climbed(start, learn=False, steps=6))


def _with_swing(guess: Guess, steps: int | None = None) -> Guess:
    if len(guess.tiles.count) == 1:
        return guess
    swinging = guess.with_terms([*guess.terms.each, *Year.each(guess.tiles.block_time)])
    return climbed(swinging, steps=steps) if steps else climbed(swinging)


def _completed(guess: Guess) -> Guess:
    guess = _retrusted(_grown(_retrusted(guess)))
    return guess if guess.converged else climbed(guess)


def _retrusted(guess: Guess) -> Guess:
    """A transient raises the fit, and so hides others until it is set aside."""
    for _ in range(4):
        trust = trust_for(guess)
        if np.abs(trust - guess.tiles.trust).mean() < 1e-3 and np.array_equal(
            trust > 0, guess.tiles.trust > 0
        ):
            break
        guess = climbed(guess.with_terms(guess.terms.each, guess.tiles.trusting(trust)))
    return guess


def _with_better_break(guess: Guess) -> Guess:
    """With the break or without it. It is too steep for an offer, so it is tried in full."""
    others = [term for term in guess.terms.each if not isinstance(term, Break)]
    others += [Break.usual_one()] * (not guess.terms.has(Break))
    return max(guess, climbed(guess.with_terms(others), steps=_TRIAL_STEPS), key=_standing)


def _with_odd_levels(guess: Guess) -> Guess:
    """Widen the prior of each level that lies too far above the quietest of its kind.

    Otherwise a spline would carry a very loud link, and leave its level and split on a ridge.
    """
    splits, levels, *others = guess.terms.each
    level = guess.weights[guess.terms.slices[1]][:-1]
    quietest = np.where(guess.terms.catalogue.same_kind, level, np.inf).min(1)
    excess = np.append(level - quietest, 0.0) / (np.sqrt(2) * OWN_LEVEL)
    if not (odd := excess > _OUTLIER * levels.deviation).any():
        return guess
    levels = replace(levels, deviation=np.where(odd, excess, levels.deviation))
    terms = guess.terms.having([splits, levels, *others])
    return climbed(guess_of(guess.tiles, terms, guess.weights))


def _grown(guess: Guess) -> Guess:
    """Add the terms that pay. A break that needs further terms may only stand in for those."""
    guess = _with_odd_levels(guess)
    toggled = _with_better_break(guess)
    grown = _with_offers(toggled)
    if len(guess.terms.each) < len(toggled.terms.each) < len(grown.terms.each):
        return max(grown, _with_offers(guess), key=_standing)
    return grown


def _with_offers(guess: Guess) -> Guess:
    for _ in range(_ROUNDS):
        chosen: list[Term] = []
        for profit, term in sorted(offers(guess), key=lambda offer: -offer.profit):
            room = _n_optional(guess) + len(chosen) < _MAX_OPTIONAL
            if profit > 0 and room and not any(_overlap(term, other) for other in chosen):
                chosen.append(term)
        if not chosen:
            break
        grown = _pruned(climbed(guess.with_terms([*guess.terms.each, *chosen])))
        if not _standing(grown) > _standing(guess):
            break
        guess = grown
    return guess


def _pruned(guess: Guess) -> Guess:
    """Without the terms that others have made needless."""
    while optional := [term for term in guess.terms.each if term.optional]:
        profits = [_worth(guess, term) - term.cost / 2 for term in optional]
        if min(profits) > 0:
            break
        worst = optional[int(np.argmin(profits))]
        guess = climbed(guess.with_terms([term for term in guess.terms.each if term is not worst]))
    return guess


def _n_optional(guess: Guess) -> int:
    return sum(term.optional for term in guess.terms.each)


def _standing(guess: Guess) -> float:
    """The evidence less the costs. The likelihood is by time, so that any two compare."""
    by_time, own = (s.log_likelihood(guess.matrices(s)) for s in (guess.tiles.by_time, guess.sums))
    costs = sum(term.cost for term in guess.terms.each)
    return float(guess.evidence + by_time - own - costs)


def _worth(guess: Guess, term: Term) -> float:
    """The log evidence that would be lost with it, by the Savage–Dickey ratio."""
    own = next(s for t, s in zip(guess.terms.each, guess.terms.slices, strict=True) if t is term)
    standardising = guess.terms.standardising[own, own]
    values = standardising @ guess.weights[own]
    covariance = standardising @ guess.covariance[own, own] @ standardising.T
    return (
        float(values @ np.linalg.solve(covariance, values) + np.linalg.slogdet(covariance)[1]) / 2
    )


def _overlap(one: Term, other: Term) -> bool:
    if not (isinstance(one, Patch) and isinstance(other, Patch)):
        return True
    return all(
        a.first < b.first + (b.size + 1) * b.spacing for a, b in ((one, other), (other, one))
    )
