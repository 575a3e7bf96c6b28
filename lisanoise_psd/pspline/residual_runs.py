"""Runs of bins over which the pilot fits lie to one side of the data."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Real
from scipy import ndimage, special

from lisanoise_psd.pspline.pilot import Pilot, Row
from lisanoise_psd.series.significance import FIRM, RARE
from lisanoise_psd.wishart.misfit import RUNS

_MIN_COUNT = 16  # periodograms in a run, for its residual to be close to normal
# A run of σ standard errors in n periodograms is σ/√n of the power. Below this count, a curve that
# followed a chance run would thus be off by over a half.
_SPARSE_COUNT = (2 * FIRM) ** 2


def misfits(
    rows: Sequence[Row], pilots: Sequence[Pilot], position: Float[np.ndarray, " bins"]
) -> tuple[Float[np.ndarray, " bins"], Float[np.ndarray, " bins"]]:
    """For each bin, the worst run around it: its deviance over the limit, and its width.

    They are 1 and infinite where no run misfits. The curves on the variances' basis are tested one
    by one, and together, since one source of noise moves all of them. Runs that hold
    few periodograms must be far surer, as a false alarm there does much harm.
    """
    basis, count = rows[0].bases[0], rows[0].data.count
    tested = [
        (pilot.fisher[curve], pilot.gradient[curve], curve > 0)
        for row, pilot in zip(rows, pilots, strict=True)
        for curve, own in enumerate(row.bases)
        if own is basis
    ]
    fisher, gradient, is_cross = map(np.array, zip(*tested, strict=True))
    counts = {run: run_sums(count, run) for run in RUNS[1:] if run < len(count)}
    n_sparse = sum(np.sum((n >= _MIN_COUNT) & (n < _SPARSE_COUNT)) for n in counts.values())
    chances = special.chdtrc(1, FIRM**2), RARE / (n_sparse * len(tested) + 1)
    # Beyond three channels' nine curves, false alarms would grow both in number and in cost.
    crowding = np.array([[min(9 / len(tested), 1) ** 2, 1], [1, 1]])
    limits = special.chdtri([[1], [len(tested)]], crowding * chances)
    extent = np.gradient(position)
    worst, width = np.ones(len(count)), np.full(len(count), np.inf)
    for run, held in counts.items():
        enough = np.flatnonzero(held >= _MIN_COUNT)
        alone, together = limits[:, 1 * (held[enough] < _SPARSE_COUNT)]
        information = run_sums(fisher, run)[:, enough]
        step = run_sums(gradient, run)[:, enough] / information
        # A variance's residual is skewed, and its deviance is not.
        skewed = 2 * (step - np.log1p(step.clip(-0.999)))
        deviance = information * np.where(is_cross[:, None], step**2, skewed)
        excess = np.maximum(deviance.max(0) / alone, deviance.sum(0) / together)
        for start, value in zip(enough[excess > 1], excess[excess > 1], strict=True):
            part = slice(start, start + run)
            width[part][value > worst[part]] = extent[part].sum()
            worst[part] = np.maximum(worst[part], value)
    return worst, width


def run_sums(values: Real[np.ndarray, "*rows n"], run: int) -> Real[np.ndarray, "*rows runs"]:
    """Over each `run` successive values."""
    sums = ndimage.correlate1d(values, np.ones(run), mode="constant", origin=-(run // 2))
    return sums[..., : values.shape[-1] - run + 1]
