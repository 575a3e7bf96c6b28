"""The sheets of a comparison: the changes from the first estimate, and the sensitivities."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from lisanoise_psd._errors import check_choice
from lisanoise_psd.comparisons.assessment import Assessment
from lisanoise_psd.comparisons.contrast import Contrast
from lisanoise_psd.inference.posterior import BAND_QUANTILES
from lisanoise_psd.instrument.sensitivity import scird_psd
from lisanoise_psd.reports.panels import GREY, Panel, Sheet, line_styles
from lisanoise_psd.results.display import draw_band

_REQUIRED: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.1}
_FORMULA: dict[str, Any] = {"color": GREY, "linewidth": 0.9, "zorder": 1}
_BAR: dict[str, Any] = {"linewidth": 3.0, "solid_capstyle": "butt", "linestyle": "-"}
_BAR_SPACING = 0.03  # of a panel's height


def comparison_sheets(assessment: Assessment) -> dict[str, Sheet]:
    """Return them by name."""
    styles = _styles(list(assessment.estimates))
    sheets = {"difference": _difference_sheet(assessment, styles)} if assessment.contrasts else {}
    return sheets | {"sensitivity": _sensitivity_sheet(assessment, styles)}


def plot_contrast(contrast: Contrast, entry: str | None, axes: Axes | None) -> Axes:
    """Draw one entry's change, or each channel's power's."""
    if entry is not None:
        entry = entry[0] if len(set(str(entry))) == 1 else entry  # as "AA" for "A"
        check_choice("entry", entry, contrast.sizes.entries)
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots()[1]
    names = [entry] if entry else list(contrast.sizes.a.frame.holds.channels)
    for rank, (name, style) in enumerate(_styles(names).items()):
        _draw_change(axes, contrast, name, rank, style | {"label": name})
    axes.set_ylabel(f"change from {contrast.a.label} to {contrast.b.label} (%)", parse_math=False)
    axes.legend()
    return axes


def _styles(labels: list[str]) -> dict[str, dict[str, Any]]:
    """Dots would be lost in a band."""
    styles = line_styles(labels)
    return {
        k: v | {"linestyle": v["linestyle"].replace(":", "--"), "linewidth": 1.4}
        for k, v in styles.items()
    }


def _difference_sheet(assessment: Assessment, styles: Mapping[str, dict[str, Any]]) -> Sheet:
    contrasts = assessment.contrasts

    def draw(entry: str, axes: Axes) -> None:
        for rank, (label, contrast) in enumerate(contrasts.items()):
            if entry in contrast.sizes.entries:
                _draw_change(axes, contrast, entry, rank, styles[label])
        axes.set(ylabel="change (%)")

    entries = dict.fromkeys(entry for each in contrasts.values() for entry in each.sizes.entries)
    titles = {name: f"power of {name}" if len(name) == 1 else name for name in entries}
    return Sheet(
        f"Change from {next(iter(assessment.estimates))[-60:]}, with 90% bands",
        [Panel(titles[name], partial(draw, name)) for name in entries],
        [(label, styles[label]) for label in contrasts],
    )


def _draw_change(axes: Axes, contrast: Contrast, entry: str, rank: int, style: Any) -> None:
    sizes, table = contrast.sizes, contrast.table
    changes = 100 * sizes.changes[..., list(sizes.entries).index(entry)]
    draw_band(axes, np.where(sizes.kept, sizes.frequency, np.nan), _with_edges(changes), **style)
    for row in table[table.differs & (table.entry == entry)].itertuples():
        height = [1 - _BAR_SPACING * (rank + 1)] * 2
        place = {"transform": axes.get_xaxis_transform(), "color": style["color"]}
        axes.plot([row.f_min, row.f_max], height, **place, **_BAR)
    axes.axhline(0.0, color="black", linewidth=0.8)
    axes.margins(y=0.15)
    axes.set(xscale="log", xlim=sizes.a.frame.band, xlabel="frequency (Hz)")


def _sensitivity_sheet(assessment: Assessment, styles: Mapping[str, dict[str, Any]]) -> Sheet:
    def draw(relative: bool, axes: Axes) -> None:
        for label, (frequency, psd, required) in assessment.curves.items():
            shown = np.sqrt(psd / required if relative else psd)
            draw_band(axes, frequency, _with_edges(shown), **styles[label])
        frequency, _, required = next(iter(assessment.curves.values()))
        axes.plot(frequency, required ** (0.0 if relative else 0.5), **_REQUIRED)
        axes.set(xscale="log", xlim=assessment.band, xlabel="frequency (Hz)")
        if not relative:
            axes.plot(frequency, np.sqrt(scird_psd(frequency)), **_FORMULA)
            axes.set(yscale="log", ylabel="1/√Hz")

    return Sheet(
        f"Sky-averaged strain sensitivity of {', '.join(assessment.channels)}, with 90% bands",
        [
            Panel("amplitude", partial(draw, False)),
            Panel("over the requirement", partial(draw, True)),
        ],
        [*styles.items(), ("requirement", _REQUIRED), ("SciRD formula", _FORMULA)],
        2,
    )


def _with_edges(values: Float[np.ndarray, "draws nf"]) -> Float[np.ndarray, "3 nf"]:
    """The first is the estimate, and any others are draws."""
    return np.vstack(
        [values[:1], np.quantile(values[min(len(values) - 1, 1) :], BAND_QUANTILES[1:], 0)]
    )
