"""Add knots where the pilot fit's residuals ask for them."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from lisanoise_psd.pspline.density import RowDensity, row_density
from lisanoise_psd.wishart.bins import WishartBins

_SIGMAS = 4.0  # of a run of residuals, for its knots to be tried at half the spacing
_RUNS = (2, 4, 8, 16, 32)  # bins
_MIN_COUNT = 16  # periodograms in a run, for its residual to be close to normal
_MIN_GAIN = 4.0  # in the predictive score, for the new knots to stay
_MAX_ROUNDS = 6
_MAX_ADDED = 120  # basis functions
_MIN_BINS = 1.5  # between knots


def refine(density: RowDensity, bins: WishartBins) -> RowDensity:
    """Bisect the spans that misfit, for as long as that predicts the data clearly better."""
    splines, position = density.splines, density.axis.position(bins.frequency)
    for _ in range(_MAX_ROUNDS):
        knots = density.bases[0][0].knots
        span = np.searchsorted(knots[1:-1], position, "right")
        asked = np.bincount(span, _misfit(density), len(knots) - 1) > 0
        # With both neighbours, since a spline spreads a misfit over them.
        asked = np.convolve(asked, np.ones(3))[1:-1] > 0
        asked &= np.bincount(span, bins.count > 0, len(asked)) >= 2 * _MIN_BINS
        if not asked.any() or density.bases[0][0].size + asked.sum() > splines.size + _MAX_ADDED:
            break
        finer = np.sort(np.append(knots, (knots[:-1] + knots[1:])[asked] / 2))
        trial = row_density(bins, density.axis, replace(splines, knots=tuple(finer)))
        if trial.score < density.score + _MIN_GAIN:
            break
        density = trial
    return density


def _misfit(density: RowDensity) -> Bool[np.ndarray, " bins"]:
    """The bins in a run over which some curve of full size is off to one side."""
    size, count = density.bases[0][0].size, density.rows[0].data.count
    found = np.zeros(len(count), bool)
    for bases, pilot in zip(density.bases, density.pilots, strict=True):
        for curve in (index for index, basis in enumerate(bases) if basis.size == size):
            for run in (run for run in _RUNS if run < len(count)):
                enough = np.flatnonzero(_sums(count, run) >= _MIN_COUNT)
                fisher = _sums(pilot.fisher[curve], run)[enough]
                step = _sums(pilot.gradient[curve], run)[enough] / fisher
                # A variance's residual is skewed, and its deviance is not.
                deviance = step**2 if curve else 2 * (step - np.log1p(step.clip(-0.999)))
                for start in enough[fisher * deviance > _SIGMAS**2]:
                    found[start : start + run] = True
    return found


def _sums(values: Float[np.ndarray, " bins"], run: int) -> Float[np.ndarray, " runs"]:
    return np.convolve(values, np.ones(run), "valid")
