"""Priors for terms that are always there, and are often not needed.

Each group of such a term's innovations is either zero or free. All combinations of the groups are
weighed by their evidence, so that nothing rests on a choice between them. A normal prior then
stands in for the mixture: the one that leaves each group as many effective parameters as it has on
average. A group that the data rules out costs the fit almost nothing, and one on which the data is
silent keeps its prior's variance.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from lisanoise_psd.series.significance import STRICT

_GRID = np.geomspace(1e-12, 1, 100)  # of a group's variance, over that which it has when free
_SWEEPS = 2  # over the groups, which mostly have little bearing on each other


def shrunk_deviations(
    precision: Float[np.ndarray, "n n"],
    linear_term: Float[np.ndarray, " n"],
    groups: Int[np.ndarray, " n"],
    odds: Float[np.ndarray, " n"],
) -> Float[np.ndarray, " n"]:
    """Return each innovation's deviation, for the log-likelihood `hᵀ x − xᵀ F x / 2`.

    The innovations x are in units of the deviation that they have when free, for which each one's
    group has those prior `odds`. A combination with the diagonal matrix D of ones and zeros has the
    log evidence `(hᵀ D C D h + log det C) / 2`, with `C = (1 + D F D)⁻¹`, and `1 − C_kk` effective
    parameters in each innovation.
    """
    members, unit = groups == np.unique(groups)[:, None], np.eye(len(groups))
    free = (np.arange(2 ** len(members))[:, None] >> np.arange(len(members)) & 1) @ members
    posterior = unit + precision * free[:, None] * free[:, :, None]
    covariance, pull = np.linalg.inv(posterior), free * linear_term
    fitted = np.einsum("ci,cij,cj->c", pull, covariance, pull)
    prior = free @ (np.log(odds) / (members.sum(1) @ members))
    chance = special.softmax(prior + (fitted - np.linalg.slogdet(posterior)[1]) / 2)
    wanted = members @ (1 - chance @ np.einsum("cii->ci", covariance))

    deviation = np.sqrt(chance @ free)
    for own, edf in [*zip(members, wanted, strict=True)] * _SWEEPS:
        others = deviation * ~own
        shared = precision[own] * others
        taken = shared @ np.linalg.solve(unit + precision * np.outer(others, others), shared.T)
        gains = np.outer(_GRID, np.linalg.eigvalsh(precision[np.ix_(own, own)] - taken).clip(1e-9))
        curve = np.sum(gains / (1 + gains), 1)
        # With none at all, the next step could not tell the data's information from rounding.
        edf = max(edf, STRICT * curve[-1])
        deviation[own] = np.exp(np.interp(np.log(edf), np.log(curve), np.log(_GRID)) / 2)
    return deviation
