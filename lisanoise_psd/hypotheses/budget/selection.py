"""Which terms the data asks for.

A link is a multiple of its baseline until the evidence says otherwise. Each optional term must pay
a cost in log evidence, which stands for the number of others like it that were tried.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse

from lisanoise_psd.hypotheses.budget.parts import KINDS, LINK_NOISES, SKY, to_reals
from lisanoise_psd.hypotheses.budget.scoring import Guess, climbed, guess_of
from lisanoise_psd.hypotheses.budget.terms import (
    N_SPLITS,
    Term,
    Terms,
    cubic_b_spline,
    patch_term,
    rigid_terms,
    sky_term,
    smooth_term,
    year_terms,
)
from lisanoise_psd.hypotheses.budget.tiles import Tiles
from lisanoise_psd.hypotheses.budget.trust import trust_for
from lisanoise_psd.wishart.axis import FrequencyAxis

_COSTS = {"smooth": 4.0, "patch": 7.0, "year": 0.0, "sky": 3.0}
_SKY_HINT = 3.5  # standard errors of an excess in A and E, for which a sky is tried
_CLEAR = 3.0  # a difference in log evidence
_PLAINLY_SKY = 50.0  # the log evidence of a yearly swing, which no link is allowed
_DOUBTED, _CROWDED = 0.5, 0.005  # sources show if that share of the tiles has less trust than that
_ROUNDS, _MAX_OPTIONAL = 8, 20
_SPACINGS = 2.0 ** -np.arange(3, 10.5, 0.5)  # of the B-splines that look for narrow features
_DEVIATIONS = np.geomspace(1e-3, 2, 24)
_MAX_HEIGHT = 2.0


class Selected(NamedTuple):
    """The budget at its mode."""

    guess: Guess
    # Whether a sky and a change in the links' shapes would explain the data about equally well.
    ambiguous: bool


class _Offer(NamedTuple):
    profit: float  # the gain in log evidence, less the cost
    term: Term


def select(tiles: Tiles, axis: FrequencyAxis) -> Selected:
    """Explain the data with a sky and without one, and take the better."""
    rigid = _rigid(tiles, axis)
    with_sky = _with_sky(rigid) if _sky_hint(rigid) > _SKY_HINT else None
    if with_sky is None:
        return Selected(_completed(rigid), False)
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
    profit = max((offer.profit for offer in _offers(guess)), default=0.0)
    return profit > _COSTS["patch"] and _n_optional(guess) < _MAX_OPTIONAL


def _rigid(tiles: Tiles, axis: FrequencyAxis) -> Guess:
    terms = Terms(axis, rigid_terms())
    weights, sums = np.zeros(terms.slices[-1].stop), tiles.summed
    unit = to_reals(np.eye(round(sums.total.shape[-1] ** 0.5)))
    filled = sums.count > 0
    level = np.median(sums.total[filled] @ unit / sums.count[filled]) / unit.sum()
    weights[terms.slices[1]][:N_SPLITS] = np.log(level)
    return climbed(guess_of(tiles, terms, weights))


def _with_sky(rigid: Guess) -> Guess:
    time, start = rigid.tiles.block_time, rigid.with_terms([*rigid.terms.each, sky_term()])
    guess = climbed(climbed(start, learn=False, steps=6))
    if len(rigid.tiles.count) > 1:
        guess = climbed(guess.with_terms([*guess.terms.each, *year_terms(time)]))
    return _pruned(_retrusted(guess))


def _completed(guess: Guess) -> Guess:
    return _retrusted(_grown(_retrusted(guess)))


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


def _grown(guess: Guess) -> Guess:
    for _ in range(_ROUNDS):
        chosen: list[Term] = []
        for profit, term in sorted(_offers(guess), key=lambda offer: -offer.profit):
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
        profits = [_worth(guess, term) - _COSTS[term.form] / 2 for term in optional]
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
    costs = sum(_COSTS.get(term.form, 0.0) for term in guess.terms.each)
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
    return all(
        a.first < b.first + (b.size + 1) * b.spacing for a, b in ((one, other), (other, one))
    )


def _offers(guess: Guess) -> Iterator[_Offer]:
    """For each curve, its smooth term and its best patches.

    Among sources, A and E would bend the links, so T must bear a link's term out by itself. A
    narrow feature in a test mass looks like one source, so that always needs T.
    """
    tiles, each = guess.tiles, guess.terms.each
    centre, spacing, _ = _probes(guess.terms.axis.position(tiles.frequency).tobytes())
    witness = guess.with_terms(each, tiles.trusting(0 * tiles.trust))
    crowded = np.mean(tiles.trust < _DOUBTED) > _CROWDED
    taken = {"sky", *(term.owner for term in each if term.form == "smooth")}
    for owner in (*KINDS, *LINK_NOISES, *["sky"] * guess.terms.has_sky):
        smooth, patches, height = _gains(guess, owner)
        if owner != "sky" and (crowded or patches.max(initial=0.0) > _COSTS["patch"]):
            alone = _gains(witness, owner)
            if crowded:
                smooth *= alone[0].max() > _COSTS["smooth"] / 2
            if crowded or guess.terms.has_sky or owner.startswith("test_mass"):
                patches *= alone[1] > _COSTS["patch"] / 2
        if owner not in taken:
            term = smooth_term(owner).scaled(_DEVIATIONS[smooth.argmax()])
            yield _Offer(smooth.max() - _COSTS["smooth"], term)
        profit = patches - _COSTS["patch"]
        while profit.max(initial=0.0) > 0:
            best = profit.argmax()
            yield _Offer(profit[best], patch_term(owner, centre[best], spacing[best], height[best]))
            profit[np.abs(centre - centre[best]) < 2 * (spacing + spacing[best])] = 0


def _gains(
    guess: Guess, owner: str
) -> tuple[
    Float[np.ndarray, " deviations"], Float[np.ndarray, " probes"], Float[np.ndarray, " probes"]
]:
    """In log evidence: of a smooth term at each deviation, and of each probe at its best height."""
    axis, frequency, term = guess.terms.axis, guess.tiles.frequency, smooth_term(owner)
    score, information, explained = _unexplained(guess, term.loads[:, 0])
    basis = term.in_frequency(frequency, axis) @ np.linalg.inv(term.innovations)
    shared = basis.T @ explained
    precision, modes = np.linalg.eigh((basis.T * information) @ basis - shared @ shared.T)
    smooth = _gain(_DEVIATIONS[:, None], score @ basis @ modes, precision.clip(0)).sum(1)
    probes = _probes(axis.position(frequency).tobytes())[2]
    slope, precision = _probed(probes, score, information, explained)
    height = np.minimum(np.abs(slope) / precision, _MAX_HEIGHT)
    return smooth, _gain(height, slope, precision), height


def _gain(
    deviation: Float[np.ndarray, "..."],
    slope: Float[np.ndarray, " n"],
    precision: Float[np.ndarray, " n"],
) -> Float[np.ndarray, "... n"]:
    """Of a weight whose prior has that deviation, and whose log-likelihood is a parabola."""
    ratio = 1 + deviation**2 * precision
    return ((deviation * slope) ** 2 / ratio - np.log(ratio)) / 2


def _sky_hint(rigid: Guess) -> float:
    """The most standard errors by which any band has an excess that a sky would give."""
    probes = _probes(rigid.terms.axis.position(rigid.tiles.frequency).tobytes())[2]
    slope, precision = _probed(probes, *_unexplained(rigid, np.eye(len(rigid.bases.loads))[SKY]))
    return float(np.max(slope / np.sqrt(precision)))


def _unexplained(
    guess: Guess, loads: Float[np.ndarray, " 16"]
) -> tuple[Float[np.ndarray, " nf"], Float[np.ndarray, " nf"], Float[np.ndarray, "nf weights"]]:
    """A curve's score and information in each bin, and the root of what other terms take of it."""
    slopes = guess.slopes
    explained = linalg.solve_triangular(guess.root, (loads @ slopes.coupling).T, lower=True).T
    pending = linalg.solve_triangular(guess.root, guess.gradient, lower=True)
    return slopes.score @ loads - explained @ pending, slopes.by_bin @ loads @ loads, explained


def _probed(
    probes: sparse.csr_array,
    score: Float[np.ndarray, " nf"],
    information: Float[np.ndarray, " nf"],
    explained: Float[np.ndarray, "nf weights"],
) -> tuple[Float[np.ndarray, " probes"], Float[np.ndarray, " probes"]]:
    """The log evidence's slope and curvature in the weight of each probe."""
    whole, taken = probes.power(2) @ information, probes @ explained
    left = whole - np.einsum("pw,pw->p", taken, taken)
    return probes @ score, np.maximum(left, 1e-9 * whole + 1e-30)


@lru_cache(maxsize=2)
def _probes(
    position: bytes,
) -> tuple[Float[np.ndarray, " probes"], Float[np.ndarray, " probes"], sparse.csr_array]:
    """B-splines of every width that the bins resolve: their centres, spacings and values."""
    places, found = np.frombuffer(position), []
    for spacing in _SPACINGS:
        centre = np.arange(0, 1 + spacing / 2, spacing / 1.5)
        low, high = np.searchsorted(places, [centre - 1.5 * spacing, centre + 1.5 * spacing])
        centre = centre[high - low >= 3]
        values = sparse.csr_array(cubic_b_spline((places - centre[:, None]) / spacing))
        found.append((centre, np.full(len(centre), spacing), values))
    centres, spacings, rows = zip(*found, strict=True)
    return np.concatenate(centres), np.concatenate(spacings), sparse.vstack(rows, "csr")
