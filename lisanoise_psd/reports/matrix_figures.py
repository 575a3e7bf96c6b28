"""The sheets that show the fitted matrices."""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from matplotlib.axes import Axes

from lisanoise_psd.evaluation.metrics import snr_factors
from lisanoise_psd.reports.overlay import Curves, Overlay
from lisanoise_psd.reports.panels import GREY, Panel, Sheet, line_styles
from lisanoise_psd.results.display import POWER_UNITS, draw_band, with_breaks
from lisanoise_psd.series.matrices import diagonal

Matrices = Complex[np.ndarray, "... p p"]

_TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.8}
_WELCH: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 0}
_SURE: dict[str, Any] = {"color": "#555555", "linewidth": 3.0, "solid_capstyle": "butt"}
_WIDE = 3.0  # a ratio beyond which its axis is logarithmic


def styles(overlay: Overlay) -> dict[str, dict[str, Any]]:
    """The line style of each fit."""
    return line_styles(list(overlay.fits))


def matrix_sheet(overlay: Overlay) -> Sheet:
    """PSDs on the diagonal; each cross-spectrum's real part below it and imaginary part above.

    A cross-spectrum is divided by the baseline's PSDs, as it spans too many decades to see.
    """
    welch = overlay.welch()
    scale = np.sqrt(diagonal(overlay.curves[overlay.baseline].matrix[0]))
    welch_scale = np.sqrt(diagonal(welch[1]))

    def panel(row: int, column: int) -> Panel:
        pair = overlay.basis[row] + overlay.basis[column]
        part = np.real if row >= column else np.imag

        def shown(matrices: Matrices, deviation: Float[np.ndarray, "nf p"] = scale) -> np.ndarray:
            norm = 1 if row == column else deviation[:, row] * deviation[:, column]
            return part(matrices[..., row, column]) / norm

        def draw(axes: Axes) -> None:
            axes.plot(welch[0], shown(welch[1], welch_scale), **_WELCH)
            _draw_fits(axes, overlay, lambda curves: shown(curves.matrix), shown)
            if row == column:
                axes.set(yscale="log", ylabel=POWER_UNITS[overlay.units])

        name = f"{'Re' if row > column else 'Im'} S_{pair} / √(S_{pair[0] * 2} S_{pair[1] * 2})"
        return Panel(f"S_{pair}" if row == column else name, draw)

    size, legend = len(overlay.basis), [*_legend(overlay), ("Welch", _WELCH)]
    panels = [panel(row, column) for row, column in np.ndindex(size, size)]
    return Sheet(_titled(overlay, "noise matrix"), panels, legend, size)


def ratio_sheet(overlay: Overlay) -> Sheet:
    """Each PSD over the reference's or, without one, the baseline's."""
    truth = overlay.truth
    level = diagonal(overlay.curves[overlay.baseline].matrix[0] if truth is None else truth)

    def draw(channel: int, axes: Axes) -> None:
        def ratio(matrices: Matrices) -> np.ndarray:
            return matrices[..., channel, channel].real / level[:, channel]

        _draw_fits(axes, overlay, lambda curves: ratio(curves.matrix), ratio)
        if axes.get_ylim()[1] > _WIDE:
            axes.set(yscale="log")

    against = overlay.baseline if truth is None else "the reference"
    panels = [
        Panel(f"S_{name * 2}, ratio", partial(draw, i)) for i, name in enumerate(overlay.basis)
    ]
    return Sheet(_titled(overlay, f"ratio to {against}"), panels, _legend(overlay))


def coherence_sheet(overlay: Overlay) -> Sheet:
    """The magnitudes, in XYZ and then in AET; or that of A and E."""

    def draw(basis: str, row: int, column: int, axes: Axes) -> None:
        _draw_fits(
            axes,
            overlay,
            lambda curves: curves.coherence[basis][..., row, column],
            lambda truth: overlay.coherence_in(truth, basis)[:, row, column],
        )
        if basis == overlay.coherence_bases[-1] and overlay.surely_coherent is not None:
            # Along the top, whatever the panel's range.
            place = np.where(overlay.surely_coherent[:, row, column], 0.975, np.nan)
            axes.plot(overlay.frequency, place, transform=axes.get_xaxis_transform(), **_SURE)
            axes.margins(y=0.1)

    panels = [
        Panel(f"coherence of {basis[i]} and {basis[j]}", partial(draw, basis, i, j))
        for basis in overlay.coherence_bases
        for i, j in combinations(range(len(basis)), 2)
    ]
    bars = [] if overlay.surely_coherent is None else [("surely not zero", _SURE)]
    return Sheet(_titled(overlay, "coherences"), panels, [*_legend(overlay), *bars])


def cost_sheet(overlay: Overlay) -> Sheet:
    """For each fit but the baseline, the range of factors by which it misstates an SNR²."""
    others = [label for label in overlay.fits if label != overlay.baseline]
    panels = [
        Panel(label[-36:], partial(draw_cost, overlay, label), verbatim=True) for label in others
    ]
    return Sheet(
        _titled(overlay, f"SNR² over that under {overlay.baseline}", bands=False), panels, []
    )


def draw_cost(overlay: Overlay, label: str, axes: Axes) -> None:
    """The range of one fit's factors."""
    simple, full = (overlay.curves[name].matrix[0] for name in (label, overlay.baseline))
    frequency = with_breaks(overlay.fits[overlay.baseline], overlay.frequency)
    least, most = snr_factors(simple, full).T
    colour = styles(overlay)[label]["color"]
    axes.fill_between(frequency, least, most, color=colour, alpha=0.5, linewidth=0, label=label)
    axes.axhline(1.0, color="black", linewidth=0.8)
    axes.set(yscale="log" if most.max() > _WIDE else "linear", ylabel="factor on SNR²")
    frequency_axis(axes, overlay)


def frequency_axis(axes: Axes, overlay: Overlay) -> None:
    """Logarithmic, over the common band."""
    axes.set(xscale="log", xlim=overlay.band, xlabel="frequency (Hz)")


def _draw_fits(
    axes: Axes,
    overlay: Overlay,
    of_fit: Callable[[Curves], Float[np.ndarray, "3 nf"]],
    of_truth: Callable[[Matrices], Float[np.ndarray, " nf"]],
) -> None:
    for label, style in styles(overlay).items():
        frequency = with_breaks(overlay.fits[label], overlay.frequency)
        draw_band(axes, frequency, of_fit(overlay.curves[label]), **style)
    if overlay.truth is not None:
        axes.plot(frequency, of_truth(overlay.truth), **_TRUTH)
    frequency_axis(axes, overlay)


def _legend(overlay: Overlay) -> list[tuple[str, dict[str, Any]]]:
    return [*styles(overlay).items(), *([("reference", _TRUTH)] if overlay.reference else [])]


def _titled(overlay: Overlay, what: str, bands: bool = True) -> str:
    names = {Path(fit.observation.name).name for fit in overlay.fits.values()}
    approximate = any(fit.diagnostics.approximate for fit in overlay.fits.values())
    suffix = f", with {'approximate ' * approximate}90% bands" * bands
    return (names.pop()[-60:] if len(names) == 1 else f"{len(names)} records") + f": {what}{suffix}"
