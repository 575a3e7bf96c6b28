"""A warning that a fit is far from its data."""

import logging

import numpy as np

from lisanoise_psd.results.state import FitState
from lisanoise_psd.series import intervals
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.wishart.bins import select, whiten
from lisanoise_psd.wishart.misfit import misfit

_LOGGER = logging.getLogger(__name__)

_TOLERANCE, _SURE = 0.25, 5.0  # of the power, that a fit must miss; standard errors
_OF_SPLINES = (
    "A filter's edge or notch, aliasing or a sharp peak is more than its splines can follow. "
    "Narrow the band, or raise n_bins and n_basis."
)
_OF_A_BUDGET = (
    "Sources, or noise that no link explains, would do that. For the whole power, fit H2."
)


def warn_of_misfit(state: FitState) -> bool:
    """The checks say whether a fit is off at all, and this whether it is far off."""
    for segment in state.segments:
        bins = select(segment.bins, segment.bins.count > 0)
        white = whiten(bins, segment.posterior.steady.central_root(bins.frequency))
        ratio = misfit(diagonal(white.total), bins.count, _TOLERANCE, _SURE)
        if np.any(ratio != 1):
            wrong = intervals.runs((ratio != 1).any(1)) - np.array([0, 1])
            _LOGGER.warning(
                "%s misses the data's power by a factor of up to %.3g, from %s Hz. %s",
                state.hypothesis,
                np.exp(np.abs(np.log(ratio)).max()),
                intervals.described(bins.frequency[wrong].tolist()),
                _OF_A_BUDGET if state.model.kind == "budget" else _OF_SPLINES,
            )
            return True
    return False
