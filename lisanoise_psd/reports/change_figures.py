"""The sheets of time: a fit's surface, what is significant in it, and the whitened data."""

from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from lisanoise_psd._amounts import DAY
from lisanoise_psd.inference.posterior import BAND_DRAWS
from lisanoise_psd.reports.overlay import MESH, SURE_LEVEL
from lisanoise_psd.reports.panels import GREY, Panel, Sheet
from lisanoise_psd.results.simultaneous import draws_needed
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import outside
from lisanoise_psd.series.matrices import complex_coherence, diagonal
from lisanoise_psd.series.significance import FIRM

_LEAST_LIMIT = 0.05  # of the colour scale, so that a change of no account looks faint
_OUTLINE: dict[str, Any] = {"color": "black", "linewidth": 0.9}
_STEP: dict[str, Any] = {"color": "#009E73", "linestyle": "--", "linewidth": 1.2}


@dataclass(frozen=True)
class _Entry:
    """A power, or the real part of a cross-term."""

    row: int
    column: int
    name: str


def surface_sheet(fit: FitState) -> Sheet:
    """Each PSD over its mean in time, and each coherence less its mean."""
    time, frequency = fit.times(MESH), np.geomspace(*fit.frequency_range, MESH)
    frequency = frequency[outside(frequency, fit.excised)]
    chosen = fit.posterior.spaced(BAND_DRAWS)
    # Whitened by the design at each time, so that moving nulls do not pass for a change.
    each = (fit.posterior.during(((t, 1.0),)).spectra(frequency, chosen) for t in time.tolist())
    matrices = np.stack(list(each), 1)
    power, coherence = diagonal(matrices), complex_coherence(matrices).real
    days = (time - fit.time_range[0]) / DAY

    def panel(entry: _Entry) -> Panel:
        if entry.row == entry.column:
            values = np.log(power[..., entry.row] / power[..., entry.row].mean(1, keepdims=True))
        else:
            values = coherence[..., entry.row, entry.column]
            values = values - values.mean(1, keepdims=True)
        mean, limit = values.mean(0), max(float(np.abs(values.mean(0)).max()), _LEAST_LIMIT)
        ends = np.quantile(np.exp(mean) if entry.row == entry.column else mean, [0, 1])
        form = "×{:.3g} to ×{:.3g}" if entry.row == entry.column else "{:+.2g} to {:+.2g}"

        def draw(axes: Axes) -> None:
            style = {"cmap": "PuOr_r", "vmin": -limit, "vmax": limit, "rasterized": True}
            axes.pcolormesh(days, frequency, mean.T, shading="gouraud", **style)  # type: ignore[arg-type]
            if (excess := _significance(values)).max() > 1:
                axes.contour(days, frequency, excess.T, [1.0], colors="black", linewidths=0.9)
            _frame(axes, fit)

        return Panel(f"{entry.name}: {form.format(*ends)}", draw)

    legend = [
        (f"a change, at {SURE_LEVEL:.0%}", _OUTLINE),
        *[("step", _STEP)] * bool(fit.posterior.steps),
    ]
    title = f"{fit.hypothesis}: the noise against its mean over time; purple is less, orange more"
    return Sheet(title, [panel(entry) for entry in _entries(fit)], legend)


def whitened_sheet(fit: FitState) -> Sheet:
    """Each block's sums, whitened by the fit at its time, in standard errors from the identity."""
    history = fit.history
    assert history is not None
    days = (history.spans - fit.time_range[0]) / DAY
    count = np.where(history.count >= 1, history.count, np.nan)

    def draw(entry: _Entry, axes: Axes) -> None:
        mean = history.white[..., entry.row, entry.column].real / count
        # The cube root of a gamma variate is nearly normal.
        power = (np.cbrt(mean) - 1 + 1 / (9 * count)) * 3 * np.sqrt(count)
        cells = np.full((2 * len(history.bands) - 1, 2 * len(days) - 1), np.nan)
        cells[::2, ::2] = (power if entry.row == entry.column else mean * np.sqrt(2 * count)).T
        edges = np.maximum.accumulate(days.ravel()), history.bands.ravel()
        mesh = axes.pcolormesh(*edges, cells, cmap="PuOr_r", rasterized=True)
        mesh.set_clim(-FIRM, FIRM)
        axes.set_facecolor(GREY)
        _frame(axes, fit)

    title = f"{fit.hypothesis}: whitened data, from −4 (purple) to +4 (orange) standard errors"
    panels = [Panel(entry.name, partial(draw, entry)) for entry in _entries(fit)]
    return Sheet(title, panels, [("no data", {"color": GREY, "linewidth": 6})])


def _significance(values: Float[np.ndarray, "draws nt nf"]) -> Float[np.ndarray, "nt nf"]:
    """Above 1 where a band that holds `SURE_LEVEL` of the whole draws excludes zero."""
    mean, deviation = values.mean(0), values.std(0) + 1e-9
    if len(values) < draws_needed(SURE_LEVEL):
        return 0 * mean
    reach = np.quantile(np.abs((values - mean) / deviation).max((1, 2)), SURE_LEVEL)
    return np.abs(mean) / deviation / max(reach, 1.0)


def _entries(fit: FitState) -> list[_Entry]:
    names = fit.channels.names
    powers = [_Entry(i, i, f"power of {name}") for i, name in enumerate(names)]
    pairs = combinations(range(len(names)), 2)
    return powers + [_Entry(i, j, f"coherence of {names[j]} and {names[i]}") for j, i in pairs]


def _frame(axes: Axes, fit: FitState) -> None:
    start, stop = fit.time_range
    for step in fit.posterior.steps:
        axes.axvline((step - start) / DAY, **_STEP)
    axes.set(xlim=(0, (stop - start) / DAY), xlabel="days from the start")
    axes.set(yscale="log", ylim=fit.frequency_range, ylabel="frequency (Hz)")
