"""One figure of the XYZ spectral matrix, with its bands."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lisanoise_psd._files import write_bytes
from lisanoise_psd.evaluation.reference import Reference
from lisanoise_psd.hypotheses.result import Fit, complex_coherence
from lisanoise_psd.pspline.axis import FrequencyAxis
from lisanoise_psd.references import nulls

_COLOURS = {"H0": "#E69F00", "H1": "#009E73", "H2": "#0072B2"}  # Okabe and Ito's
_POWER_UNITS = {"Hz": "Hz²/Hz", "fractional": "1/Hz"}
_N_POINTS = 600
_LEVEL = 0.9


def matrix_figure(fits: Sequence[Fit], reference: Reference | None) -> Figure:
    """PSDs on the diagonal; the coherence's real part below it and its imaginary part above.

    The bands are too narrow to see on a PSD's logarithmic scale, so each PSD has a second panel
    with its ratio to the reference or, without one, to the last fit.
    """
    last = fits[-1]
    dense = np.geomspace(*last.frequency_range, 20 * _N_POINTS)
    position = FrequencyAxis(*last.frequency_range, 0.5).position(dense)
    frequency = np.interp(np.linspace(0, 1, _N_POINTS), position, dense)
    baseline = reference.spectrum(frequency, last) if reference else last.spectrum(frequency)
    # Lines break where no data was used.
    shown = np.where(nulls.outside(frequency, last.excised), frequency, np.nan)

    figure = Figure(figsize=(13, 10.5), layout="constrained")
    panels, ratios = _panels(figure, last, "reference" if reference else last.hypothesis)
    for fit in fits:
        values = [fit.spectrum(frequency), *fit.band(frequency, _LEVEL)]
        coherence = [
            complex_coherence(values[0]),
            *fit._band_of(complex_coherence, frequency, _LEVEL),
        ]
        for (row, column), axes in panels.items():
            if row == column:
                psd = np.array([matrices[:, row, row].real for matrices in values])
                _draw(axes, shown, psd, fit.hypothesis)
                _draw(ratios[row], shown, psd / baseline[:, row, row].real, fit.hypothesis)
            else:
                parts = np.array([_part(matrices, row, column) for matrices in coherence])
                _draw(axes, shown, parts, fit.hypothesis)
    if reference:
        truth = complex_coherence(baseline)
        for (row, column), axes in panels.items():
            line = _part(baseline if row == column else truth, row, column)
            axes.plot(shown, line, "k--", linewidth=0.9, label="reference")
    for axes in ratios:
        axes.axhline(1.0, color="k", linestyle="--", linewidth=0.9)
    panels[0, 0].legend(loc="upper left", frameon=False)
    name = Path(last._state.observation.name).name.encode(errors="replace").decode()
    bands = f"{'approximate ' if last.diagnostics.approximate else ''}{_LEVEL:.0%} bands"
    figure.suptitle(f"{name}: noise spectral matrix with {bands}", parse_math=False)
    return figure


def write_png(path: Path, figure: Figure) -> None:
    """Save the figure atomically."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    write_bytes(path, buffer.getbuffer())


def _panels(
    figure: Figure, fit: Fit, baseline: str
) -> tuple[dict[tuple[int, int], Axes], list[Axes]]:
    grid = figure.add_gridspec(6, 3)
    panels, ratios = {}, []
    for row, column in np.ndindex(3, 3):
        pair = "XYZ"[row] + "XYZ"[column]
        if row == column:
            axes = figure.add_subplot(grid[2 * row, column], yscale="log")
            axes.set_ylabel(f"$S_{{{pair}}}$ ({_POWER_UNITS[fit.units or 'Hz']})")
            axes.tick_params(labelbottom=False)
            ratios.append(
                figure.add_subplot(grid[2 * row + 1, column], ylabel=f"ratio to {baseline}")
            )
        else:
            axes = figure.add_subplot(grid[2 * row : 2 * row + 2, column])
            axes.set_ylabel(f"{'Re' if row > column else 'Im'} coherence $C_{{{pair}}}$")
        panels[row, column] = axes
    for axes in figure.axes:
        axes.set(xscale="log", xlim=fit.frequency_range)
        axes.grid(alpha=0.25)
    for axes in (panels[2, 0], panels[2, 1], ratios[2]):
        axes.set_xlabel("frequency (Hz)")
    return panels, ratios


def _part(matrices: np.ndarray, row: int, column: int) -> Float[np.ndarray, " nf"]:
    entry = matrices[:, row, column]
    return entry.real if row >= column else entry.imag


def _draw(
    axes: Axes, frequency: Float[np.ndarray, " nf"], curves: Float[np.ndarray, "3 nf"], name: str
) -> None:
    centre, lower, upper = curves
    axes.fill_between(frequency, lower, upper, color=_COLOURS[name], alpha=0.3, linewidth=0)
    axes.plot(frequency, centre, color=_COLOURS[name], linewidth=1.0, label=name)
