"""A fit's lines as a table, in the input's units."""

import numpy as np
import pandas as pd

from lisanoise_psd.hypotheses.evaluator import Evaluator
from lisanoise_psd.hypotheses.state import FitState
from lisanoise_psd.pspline.bins import diagonal


def line_table(state: FitState) -> pd.DataFrame:
    """Each line's frequency, width and power; the last in all channels together, and in each."""
    evaluator, is_tdi = Evaluator(state), state.observation.units is not None
    channels = "XYZ" if is_tdi else range(len(state.posterior.scale))
    rows = []
    for line in state.lines:
        width = np.diff(line.edges)
        frequency = (line.edges[:-1] + width / 2).clip(*state.recipe._band)
        excess = line.height[:, None, None] * line.matrix
        power = width @ diagonal(evaluator.coloured(frequency, excess) if is_tdi else excess)
        # The trace of a mean of n periodograms has a variance of ‖S‖² / n.
        scatter = np.linalg.norm(evaluator.spectrum(frequency), axis=(1, 2)) * width
        error = np.linalg.norm(scatter / np.sqrt(line.count))
        low, middle, high = map(line.quantile, (0.25, 0.5, 0.75))
        rows.append([middle, high - low, power.sum(), error, *power])
    columns = ["frequency", "width", "power", "power_error", *(f"power_{c}" for c in channels)]
    return pd.DataFrame(rows, columns=columns, dtype=float).sort_values(
        "frequency", ignore_index=True
    )
