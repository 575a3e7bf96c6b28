"""Each channel's power once the others have been regressed out of it.

Where channels are coherent this is far below their PSDs, so it shows lines that those hide. It is
the periodogram of one combination of channels, and has a channel's statistics.
"""

import numpy as np
from jaxtyping import Bool, Float

from lisanoise_psd.series.matrices import decorrelating, diagonal
from lisanoise_psd.wishart.cells import Cells

_COUNT_PER_CHANNEL = 32  # periodograms in a run, which has one regression
_MIN_GAIN = 2.0  # of some channel's power over its own part, for that part to be worth a search
_MAX_DRIFT = 0.5  # of the own part: what the next run's regression may add to it


def own_power(fine: Cells) -> tuple[Float[np.ndarray, "p nf"], Bool[np.ndarray, " nf"]]:
    """The summed own power, and where it both differs from the PSDs and can be trusted."""
    used, n_channels = np.flatnonzero(fine.count > 0), fine.total.shape[-1]
    power, usable = np.zeros((n_channels, len(fine.count))), np.zeros(len(fine.count), bool)
    length = max(
        int(_COUNT_PER_CHANNEL * n_channels * len(used) / fine.count.sum()), _COUNT_PER_CHANNEL
    )
    n_runs = len(used) // length
    if n_channels < 2 or n_runs < 2:
        return power, usable
    starts = np.arange(n_runs) * len(used) // n_runs
    run = np.searchsorted(starts, np.arange(len(used)), "right") - 1
    total = fine.total[used]
    # Every frequency gets the same weight, or a line would be regressed out of itself.
    whole = above_rounding(diagonal(total))
    level = np.exp(np.add.reduceat(np.log(whole), starts) / np.bincount(run)[:, None])
    loudness = np.sum(whole / level[run], 1)
    mean = np.add.reduceat(total / loudness[:, None, None], starts)

    root = decorrelating(mean)
    inverse = root.conj().swapaxes(1, 2) @ root
    probes, own = inverse / diagonal(inverse)[:, :, None], 1 / diagonal(inverse)
    step = np.diff(probes, axis=0)
    drift = (_power(step, mean[1:]) / np.minimum(own[1:], own[:-1])).max(1)
    steady = np.maximum(np.append(drift, 0), np.append(0, drift)) < _MAX_DRIFT
    usable[used] = (steady & np.any(diagonal(mean) > _MIN_GAIN * own, 1))[run]
    if usable.any():
        power[:, used] = _power(probes[run], total).T
    usable &= np.all(power > 0, 0)  # rounding can leave none
    return power * usable, usable


def above_rounding(power: Float[np.ndarray, "nf p"]) -> Float[np.ndarray, "nf p"]:
    """Raise each channel's power to the rounding of its transform, which may have left zeros."""
    return np.maximum(power, np.finfo(float).eps ** 2 * power.mean(0) / len(power))


def _power(probes: np.ndarray, matrices: np.ndarray) -> Float[np.ndarray, "n p"]:
    """That of each row of `probes`, as a combination of channels."""
    return np.sum(probes @ matrices * probes.conj(), -1).real
