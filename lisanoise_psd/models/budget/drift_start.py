"""The steady budget from which the search for a drift starts."""

import numpy as np

from lisanoise_psd.models.budget.drift_data import DriftData
from lisanoise_psd.models.budget.steady_density import BudgetData, SteadyDensity
from lisanoise_psd.wishart.timed_bins import TimedBins


def before_any_drift(data: BudgetData) -> SteadyDensity:
    """Fit a provisional budget or, if the noise jumps, the mean of one for each stretch.

    In all of the data at once, a jump would pass for a modulated sky, or for a merger.
    """
    bins = data.bins
    if not (isinstance(bins, TimedBins) and bins.exposure.jumps):
        return data.provisional()
    stretches, count = bins.exposure.stretches, bins.cells.count.sum(1)
    longest = data.given(bins.alone(stretches[np.argmax(stretches @ count)])).provisional()
    matrices = np.zeros(bins.cells.total.shape, complex)
    for blocks in stretches:
        mode = longest.given(bins.alone(blocks)).mode
        # One gain for the whole stretch, so that any modulation of the sky stays in the data.
        matrices[blocks] = DriftData(bins, longest.data.parts, mode).matrices[blocks].mean(0)
    mean, roots = map(np.linalg.cholesky, (np.average(matrices, 0, count), matrices))
    return longest.given(bins.transform(mean @ np.linalg.inv(roots)))
