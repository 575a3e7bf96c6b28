"""A move that brings a state back from far out, where NUTS would take long."""

from collections.abc import Callable

import numpy as np
from scipy import special

from lisanoise_psd.inference.interface import Point

_CAUCHY_SHARE = 1e-3  # of the proposals; the rest come from the unit normal


def jump(potential: Callable[[Point], float], point: Point, rng: np.random.Generator) -> Point:
    """An independence Metropolis move, proposed from a mixture of the unit normal and a Cauchy.

    The Cauchy's tails are heavier than the posterior's, so a distant state is always left.
    """
    proposal = rng.standard_normal(len(point))
    if rng.random() < _CAUCHY_SHARE:
        proposal /= abs(rng.standard_normal())
    with np.errstate(all="ignore"):
        energies = np.array([potential(x) + _log_proposal(x) for x in (point, proposal)])
        old, new = np.where(np.isfinite(energies), energies, np.inf)
        return proposal if rng.exponential() > new - old else point


def _log_proposal(point: Point) -> float:
    square, half = point @ point, len(point) / 2
    normal = -square / 2 - half * np.log(2 * np.pi)
    cauchy = special.gammaln(half + 0.5) - (half + 0.5) * np.log(np.pi * (1 + square))
    return float(np.logaddexp(np.log1p(-_CAUCHY_SHARE) + normal, np.log(_CAUCHY_SHARE) + cauchy))
