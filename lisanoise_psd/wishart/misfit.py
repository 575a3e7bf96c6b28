"""Where a fit is wrong by enough to matter, and not merely by enough to be seen."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

RUNS = (1, 2, 4, 8, 16, 32)  # bins


def misfit(
    total: Float[np.ndarray, "bins p"],
    count: Float[np.ndarray, " bins"],
    tolerance: float,
    sigmas: float | Float[np.ndarray, "bins 1"],
) -> Float[np.ndarray, "bins p"]:
    """The data's power over the fit's where that surely differs from 1 by more than `tolerance`.

    `total` sums `count` periodograms, each divided by the fit. Elsewhere the result is 1.
    """
    found = np.ones(total.shape)
    for run in RUNS:
        left = found == 1
        sums, counts = (
            ndimage.correlate1d(values * left, np.ones(run), axis=0, mode="constant")
            for values in (total, count[:, None])
        )
        ratio = np.divide(sums, counts, out=np.ones(total.shape), where=counts > 0).clip(1e-300)
        beyond = ratio / ratio.clip(1 / (1 + tolerance), 1 + tolerance)
        sure = left & ~(2 * counts * (beyond - 1 - np.log(beyond)) < sigmas**2)
        found[sure] = ratio[sure]
    return found
