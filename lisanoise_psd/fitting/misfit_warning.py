"""Warnings that a fit, or the noise that it was told of, is far from its data."""

import logging

import numpy as np

from lisanoise_psd.results.state import FitState
from lisanoise_psd.series import intervals
from lisanoise_psd.series.matrices import decorrelating, diagonal, sandwich
from lisanoise_psd.series.significance import CERTAIN, GROSS
from lisanoise_psd.wishart.bins import sum_by_bin
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.misfit import misfit
from lisanoise_psd.wishart.timed_bins import TimedBins

_LOGGER = logging.getLogger(__name__)


def warn_of_known(bins: Cells) -> bool:
    """Warn if the known noise alone surely exceeds the data, in any combination of channels.

    In runs of bins, the largest eigenvalue of the known noise over the data is held against
    Davidson and Szarek's bound on the least singular value of a Gaussian matrix.
    """
    if not isinstance(bins, TimedBins) or bins.known is None:
        return False
    known = bins.binned(np.sum(bins.cells.count[..., None, None] * bins.known, 0))
    filled = np.flatnonzero(bins.count)
    margin, factor = np.sqrt(known.shape[-1]) + CERTAIN / np.sqrt(2), np.zeros(len(filled))
    for run in 4 ** np.arange(np.log2(len(filled)) // 2 + 1, dtype=int):
        starts = np.arange(0, len(filled), run)
        sums = [sum_by_bin(each[filled], starts) for each in (known, bins.total, bins.count)]
        enough, excess = sums[2] > margin**2, np.zeros(len(starts))
        relative = sandwich(decorrelating(sums[1][enough]), sums[0][enough])
        excess[enough] = np.linalg.eigvalsh(relative)[:, -1]
        sure = excess * (1 - margin / np.sqrt(sums[2])) ** 2 > 1
        factor = np.maximum(factor, (excess * sure).repeat(run)[: len(filled)])
    if not factor.any():
        return False
    _LOGGER.warning(
        "known is up to %.3g times as loud as all of the data, within %.3g to %.3g Hz, and leaves "
        "the budget nothing there. Check its level and units, and that the data still holds it.",
        *(factor.max(), *bins.frequency[filled[factor > 0][[0, -1]]]),
    )
    return True


def warn_of_misfit(state: FitState) -> bool:
    """The checks say whether a fit is off at all, and this whether it is far off."""
    for segment in state.segments:
        bins = segment.bins.select(segment.bins.count > 0)
        white = bins.whitened(segment.posterior.steady.central_root(bins.frequency))
        ratio = misfit(diagonal(white.total), bins.count, GROSS, CERTAIN)
        if np.any(ratio != 1):
            wrong = intervals.runs((ratio != 1).any(1)) - np.array([0, 1])
            _LOGGER.warning(
                "%s misses the data's power by a factor of up to %.3g, from %s Hz. %s",
                state.hypothesis,
                np.exp(np.abs(np.log(ratio)).max()),
                intervals.described(bins.frequency[wrong].tolist()),
                state.model.misfit_advice,
            )
            return True
    return False
