"""How far A and E are trusted, where sources make them scatter more than noise would."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, special

from lisanoise_psd.models.budget.mode import Mode, standardised
from lisanoise_psd.pspline.residual_runs import run_sums
from lisanoise_psd.series.significance import CERTAIN, GROSS, HINT

_WINDOW = 25  # bins, over which the scatter is measured
_RUNS = (2, 8, 32, 128)  # bins, in which one time is held against the fit
_DOUBTED, _CROWDED = 0.7, 0.08  # a trust, and the share of the bins that have less


def is_crowded(trust: Float[np.ndarray, "nt nf"]) -> bool:
    """Whether sources make A and E scatter, over more than a few bins."""
    return bool(np.mean(trust.max(0) < _DOUBTED) > _CROWDED)


def has_sources(trust: Float[np.ndarray, "nt nf"]) -> bool:
    """Whether the sky is crowded, or a transient has been set aside."""
    return is_crowded(trust) or not trust.all()


def trust_for(mode: Mode) -> Float[np.ndarray, "nt nf"]:
    """Zero for a transient, such as a merger's inspiral; elsewhere the inverse of the scatter.

    A crowded sky is fitted without its modulation, against which no transient could be told. Those
    that were found before then stay.
    """
    whole = mode.tiles.trusting(np.ones(mode.tiles.count.shape)).by_time
    size = round(whole.total.shape[-1] ** 0.5)
    matrices = np.broadcast_to(mode.matrices(whole), whole.total.shape)
    residual = standardised(whole, matrices)[1] * np.sqrt(whole.count)[..., None]
    of_a_and_e = residual[..., [1, 2, 5, 8] if size == 3 else [0, 1, 2, 3]]
    scatter = np.ones(whole.count.shape[1])
    if mode.terms.has_sky:
        steady = mode.tiles.trust > 0
        scatter = _scatter((of_a_and_e * steady[..., None]).sum(0), (whole.count * steady).sum(0))
        if is_crowded(mode.tiles.trust) and not mode.terms.follow_time:
            return steady / scatter
    return ~_transients(of_a_and_e[..., :2].sum(-1), 2 * whole.count) / scatter


def _scatter(
    excess: Float[np.ndarray, "nf 4"], count: Float[np.ndarray, " nf"]
) -> Float[np.ndarray, " nf"]:
    """The variance of the residuals near each bin, over that of noise. It is 1 or more.

    It is taken from their steps, which a smooth misfit leaves as they are.
    """
    filled, squares = np.flatnonzero(count), np.zeros(len(count))
    steps = np.diff(excess[filled] / np.sqrt(count[filled, None]), axis=0, prepend=0.0)
    squares[filled] = np.sum(steps**2, 1) / 2
    total, freedom = (
        ndimage.correlate1d(values, np.ones(_WINDOW), mode="constant")
        for values in (squares, 4.0 * (count > 0))
    )
    freedom = freedom.clip(1)
    ratio, chance = total / freedom, HINT * np.sqrt(3 / freedom)
    return np.where(ratio > 1 + chance, ratio, 1.0)


def _transients(
    excess: Float[np.ndarray, "nt nf"], count: Float[np.ndarray, "nt nf"]
) -> Bool[np.ndarray, "nt nf"]:
    """Runs of bins in which one time is surely far louder than the fit, and than most others."""
    found = np.zeros(count.shape, bool)
    for run in (run for run in _RUNS if run <= count.shape[1] and len(count) > 1):
        counts = run_sums(count * ~found, run)
        level = 1 + run_sums(excess * ~found, run) / counts.clip(1e-9)
        ratio = level / np.maximum(np.sort(level, 0)[(len(level) - 1) // 2], 1.0)
        chance = special.gammaincc(counts.clip(1e-9), counts * ratio.clip(0))
        loud = (ratio > 1 + GROSS) & (counts >= 1) & (chance < special.ndtr(-CERTAIN))
        found |= run_sums(np.pad(1.0 * loud, ((0, 0), (run - 1, run - 1))), run) > 0
    return found
