"""The sheets that show how a fit misses its data, and how the noise changes with time."""

from functools import partial
from itertools import combinations

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from lisanoise_psd._amounts import DAY
from lisanoise_psd.inference.posterior import BAND_DRAWS, quantiles
from lisanoise_psd.reports.matrix_figures import frequency_axis, styles
from lisanoise_psd.reports.overlay import MESH, Overlay
from lisanoise_psd.reports.panels import COLOURS, DASHES, Panel, Sheet
from lisanoise_psd.results.display import draw_band
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import outside
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.series.significance import MIN_COUNT
from lisanoise_psd.wishart.cells import Cells

_POINTS = 48  # of residuals
_DRIFT_BANDS = 3


def residual_sheet(overlay: Overlay) -> Sheet:
    """The whitened periodograms' departures from the unit matrix, in standard errors."""
    residuals = {label: _whitened(fit) for label, fit in overlay.fits.items()}

    def draw(row: int, column: int, axes: Axes) -> None:
        for label, style in styles(overlay).items():
            bins = residuals[label]
            entry = bins.total[:, row, column]
            excess = entry.real - bins.count if row == column else np.abs(entry)
            axes.plot(
                bins.frequency,
                excess / np.sqrt(bins.count),
                **style,
                marker=".",
                markersize=3,
                linewidth=0.7,
            )
        # 99% of a normal, or of the magnitude of a complex one.
        axes.axhspan(*((-2.58, 2.58) if row == column else (0, 2.15)), color="0.9", zorder=0)
        axes.set_ylabel("standard errors")
        frequency_axis(axes, overlay)

    basis = overlay.fits[overlay.baseline].channels.names
    if overlay.basis == "AE":  # a fit that has T has it last
        basis = tuple(overlay.basis)
    panels = [Panel(f"power of {basis[i]}", partial(draw, i, i)) for i in range(len(basis))]
    panels += [
        Panel(f"correlation of {basis[j]} and {basis[i]}", partial(draw, i, j))
        for j, i in combinations(range(len(basis)), 2)
    ]
    return Sheet(
        "Whitened residuals; 99% should lie in the grey", panels, list(styles(overlay).items())
    )


def drift_sheet(fit: FitState) -> Sheet:
    """Each PSD over its mean: against time and frequency, and against time in a few bands."""
    state = fit
    frequency = np.geomspace(*fit.frequency_range, MESH)
    frequency = frequency[
        outside(frequency, [*fit.excised, *(s.region.extent for s in state.lines)])
    ]
    edges = np.array([*(start for start, _ in fit.spans), fit.spans[-1][1]])
    centres = np.array([segment.centre for segment in state.segments])
    days, day_edges = ((times - fit.time_range[0]) / DAY for times in (centres, edges))
    names, draws = fit.channels.asked().names, []
    unit = np.tile(np.eye(len(names)), (len(frequency), 1, 1))
    for centre in centres:
        evaluator = Evaluator(state, t=centre)
        # Over the design at that time, so that moving nulls do not pass for a change of level.
        design = diagonal(evaluator.coloured(frequency, unit))
        draws.append(diagonal(evaluator.over_draws(frequency, BAND_DRAWS, lambda d: d)) / design)
    ratio = np.array(draws) / np.mean(draws, (0, 1))  # (segments, draws, nf, p)
    change = 100 * (ratio.mean(1) - 1)
    limit = max(float(np.abs(change).max()), 1.0)
    bands = np.array_split(np.arange(len(frequency)), _DRIFT_BANDS)
    lines = [
        (
            "{:.2g} to {:.2g} Hz".format(*frequency[band[[0, -1]]]),
            {"color": COLOURS[i], "linestyle": DASHES[i]},
        )
        for i, band in enumerate(bands)
    ]

    def chart(channel: int, axes: Axes) -> None:
        heights = np.concatenate(
            [frequency[:1], np.sqrt(frequency[1:] * frequency[:-1]), frequency[-1:]]
        )
        mesh = axes.pcolormesh(
            day_edges, heights, change[..., channel].T, cmap="PuOr_r", rasterized=True
        )
        mesh.set_clim(-limit, limit)
        axes.set(yscale="log", xlabel="days", ylabel="frequency (Hz)")

    def traces(channel: int, axes: Axes) -> None:
        for band, (_, style) in zip(bands, lines, strict=True):
            level: Float[np.ndarray, "draws segments"] = ratio[:, :, band, channel].mean(2).T
            draw_band(axes, days, quantiles(level, [0.5, 0.05, 0.95]), **style)
        axes.set(xlabel="days", ylabel="ratio to its mean", xlim=day_edges[[0, -1]])

    key = f"purple −{limit:.0f}%, orange +{limit:.0f}%"
    panels = [Panel(f"S_{name * 2}: {key}", partial(chart, i)) for i, name in enumerate(names)]
    panels += [
        Panel(f"S_{name * 2} against time", partial(traces, i)) for i, name in enumerate(names)
    ]
    title = f"{fit.hypothesis}: change of the noise with time, with 90% bands"
    return Sheet(title, panels, lines, len(names))


def _whitened(fit: FitState) -> Cells:
    """The bins whitened by the fit, summed over segments and to a few dozen points."""
    bins = Cells.concatenate(
        [s.bins.whitened(s.posterior.steady.central_root(s.bins.frequency)) for s in fit.segments]
    )
    place = fit.posterior.axis.position(bins.frequency)
    starts = np.searchsorted(place, np.arange(_POINTS) / _POINTS)
    before = np.append(0.0, np.cumsum(bins.count))[starts]
    points = bins.sum_frequency(starts[np.unique(before // MIN_COUNT, return_index=True)[1]])
    return points.select(points.count > 0)
