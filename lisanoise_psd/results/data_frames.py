"""A fit's cuts and lines as data frames, in the input's units."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.wishart.line_profiles import Line
from lisanoise_psd.wishart.line_search import LineRegion


def cut_table(state: FitState) -> pd.DataFrame:
    """The start and stop, in seconds, of each stretch that was left out, with its reason."""
    time = state.observation.time
    rows = [(time(cut.start), time(cut.stop), cut.reason) for cut in state.cuts]
    return pd.DataFrame(rows, columns=["start", "stop", "reason"])


def line_table(state: FitState) -> pd.DataFrame:
    """Each line's frequency, width and power; the last in all channels together, and in each."""
    channels = state.channels.asked().names
    columns = ["frequency", "width", "power", "power_error", *(f"power_{c}" for c in channels)]
    records: dict[LineRegion, list[int]] = {}
    for index, line in enumerate(state.lines):
        records.setdefault(line.region, []).append(index)
    rows = []
    if records:
        powers, variances = _powers(state)
        for own in records.values():
            low, middle, high = _quartiles([state.lines[index] for index in own])
            power = powers[own].sum(0)
            rows.append([middle, high - low, power.sum(), np.sqrt(variances[own].sum()), *power])
    return pd.DataFrame(rows, columns=columns, dtype=float).sort_values(
        "frequency", ignore_index=True
    )


def _powers(state: FitState) -> tuple[Float[np.ndarray, "lines p"], Float[np.ndarray, " lines"]]:
    """Each record's power in each channel, and the variance of their sum."""
    lines, smooth = state.lines, Evaluator(replace(state, lines=()))
    width = np.concatenate([np.diff(line.edges) for line in lines])
    frequency = np.concatenate([line.edges[:-1] for line in lines]) + width / 2
    frequency = frequency.clip(*state.frequency_range)
    excess = np.concatenate([line.height[:, None, None] * line.matrix for line in lines])
    excess = smooth.coloured(frequency, excess)
    # The trace of a mean of n periodograms has a variance of ‖S‖² / n.
    scatter = np.linalg.norm(smooth.spectrum(frequency) + excess, axis=(1, 2)) * width
    variance = scatter**2 / np.concatenate([line.count for line in lines])
    starts = np.cumsum([0, *(len(line.height) for line in lines[:-1])])
    power = width[:, None] * diagonal(excess)
    return np.add.reduceat(power, starts), np.add.reduceat(variance, starts)


def _quartiles(records: Sequence[Line]) -> Float[np.ndarray, " 3"]:
    """The frequencies, in Hz, that cut a line's power in the fitted channels into quarters."""
    edges = np.unique(np.concatenate([line.edges for line in records]))
    below = np.zeros(len(edges))
    for line in records:
        power = line.height * np.diff(line.edges) * np.trace(line.matrix).real
        below += np.interp(edges, line.edges, np.append(0.0, np.cumsum(power)))
    return np.interp(np.array([0.25, 0.5, 0.75]) * below[-1], below, edges)
