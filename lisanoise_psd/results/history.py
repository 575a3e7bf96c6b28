"""The data through time, in a few bands: what a fit keeps to say whether its noise changes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.wishart.change_search import Changes, find_changes


@dataclass(frozen=True)
class History:
    """Wishart sums of the fitted channels, for each block that holds data."""

    spans: Float[np.ndarray, "nt 2"]  # s
    bands: Float[np.ndarray, "bands 2"]  # Hz
    count: Float[np.ndarray, "nt bands"]
    relative: Complex[np.ndarray, "nt bands p p"]  # whitened by the fit's average over time
    white: Complex[np.ndarray, "nt bands p p"]  # by the fit at their own time

    @cached_property
    def changes(self) -> Changes:
        """Of the noise, whether the fit follows them or not."""
        return find_changes(self.relative, self.count)
