"""How loud an added noise can be. Its split takes it from nothing to that ceiling.

Where the links could stand in for it, its posterior is a ridge along which they give up power to
it. The ridge ends where one of them has none left.
"""

import numpy as np
from jaxtyping import Float

from lisanoise_psd.instrument.component import LINK_NOISES
from lisanoise_psd.models.budget.curves import Expansion
from lisanoise_psd.models.budget.mode import Mode, starting_at
from lisanoise_psd.models.budget.terms import Factor
from lisanoise_psd.models.budget.tiles import Tiles
from lisanoise_psd.series.significance import CERTAIN

_UNFITTED = 1e-100  # the ceiling of an open budget's backlink, which is drawn after the fit
_STEPS = 2, 4, 8  # of Fisher scoring, each followed by new ceilings


def data_ceilings(tiles: Tiles) -> Float[np.ndarray, " added"]:
    """Return twice the most that the data allows of each, over its baseline.

    If a noise is γQ, then `tr(Q Y) ≥ N γ tr(Q²)` on average, in each octave. The factor of two
    keeps a noise that is all of the data clear of its ceiling.
    """
    sums, catalogue = tiles.summed, tiles.catalogue
    parts = sums.instrument[0][:, len(LINK_NOISES) : len(catalogue)]
    octave = np.log2(tiles.frequency).round()
    within = 1.0 * (octave == np.unique(octave)[:, None])
    seen = within @ np.einsum("fck,fk->fc", parts, sums.total[0])
    each = np.sum(parts**2, 2)
    unit = within @ (sums.count[0, :, None] * each)
    with np.errstate(divide="ignore", invalid="ignore"):
        count = unit**2 / (within @ (sums.count[0, :, None] * each**2))
        most = np.where(seen > 0, seen / unit * (1 + CERTAIN / np.sqrt(count)), np.inf)
    most = np.nan_to_num(most, nan=np.inf, posinf=np.inf).min(0, initial=1 / _UNFITTED)
    return np.where(catalogue.drawn[len(LINK_NOISES) :], _UNFITTED, 2 * most)


def with_ceilings(mode: Mode, *, learning: bool = True) -> Mode:
    """Move towards the mode, and bring each ceiling to the end of its ridge on the way."""
    terms = mode.terms
    if not terms.has(Factor):
        return mode
    own, highest = slice(len(terms.catalogue.pairs), terms.n_splits), data_ceilings(mode.tiles)
    for steps in _STEPS:
        mode = mode.fitted(learning=learning, steps=steps)
        each, weights = list(mode.terms.each), mode.weights.copy()
        factors = [index for index, term in enumerate(each) if isinstance(term, Factor)]
        half = np.array([each[index].deviation.item() for index in factors])
        along = Expansion.of(mode.bases, terms.catalogue.sides, weights, mode.ridges).along
        links = slice(len(LINK_NOISES))
        falls = -along[..., links] / mode.amplitudes[0][:, links]
        room = half / falls.max((1, 2)).clip(_UNFITTED)
        power = half * (1 + weights[own])
        ceilings = np.minimum(power + room, np.maximum(highest, 2 * power))
        ceilings[highest == _UNFITTED] = _UNFITTED
        for index, ceiling in zip(factors, ceilings, strict=True):
            each[index] = Factor.of(each[index].owner, ceiling)
        weights[own] = 2 * power / ceilings - 1
        mode = starting_at(mode.tiles, mode.terms.having(each), weights)
    return mode
