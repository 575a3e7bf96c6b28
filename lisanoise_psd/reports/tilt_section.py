"""The report's section on the tilt-to-length noise that the loader subtracted."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes

from lisanoise_psd.reports.markup import escaped, figure, paragraph, table_html
from lisanoise_psd.reports.overlay import Overlay
from lisanoise_psd.reports.panels import COLOURS, DASHES, Drawn, Panel, Sheet
from lisanoise_psd.tdi.conventions import LINKS
from lisanoise_psd.tdi.tilt import Tilt, coupling_cells, findings


def tilt_sheets(overlay: Overlay) -> dict[str, Sheet]:
    """Return a sheet of the power removed, for each record that had any removed."""
    return {name: _sheet(tilt) for name, (_, tilt) in _tilts(overlay).items() if tilt.octaves}


def tilt_section(overlay: Overlay, sheets: Mapping[str, Drawn]) -> Iterator[str]:
    """Yield the findings, the couplings and the power removed."""
    tilts = _tilts(overlay)
    if tilts:
        yield "<h2>Tilt-to-length noise</h2>"
    mixed = len({fit.observation.tilt for fit in overlay.fits.values()}) > 1
    for name, (label, tilt) in tilts.items():
        yield f"<h3>{escaped(label)}</h3>" * mixed
        yield paragraph(" ".join(f"{line[0].upper()}{line[1:]}." for line in findings(tilt)))
        if len(tilt.open) < len(tilt.names):
            cells = {kind.replace("_", " "): row for kind, row in coupling_cells(tilt).items()}
            yield table_html(pd.DataFrame({"MOSA": LINKS, **cells}))
            yield paragraph(
                "The couplings are in mm/rad, with standard errors. Phi is yaw and eta is pitch. "
                "A local coupling acts on the beam received, and a distant one on the beam sent."
            )
        if name in sheets:
            yield figure(
                sheets[name],
                "The lowest octaves hold few frequencies, so their shares scatter by a few per "
                "cent, also below zero.",
            )


def _tilts(overlay: Overlay) -> dict[str, tuple[str, Tilt]]:
    """Return each distinct result with the label of a fit that has it, by its sheet's name."""
    labels = {f.observation.tilt: label for label, f in overlay.fits.items() if f.observation.tilt}
    return {
        "tilt" + f"_{index + 1}" * bool(index): (label, tilt)
        for index, (tilt, label) in enumerate(labels.items())
    }


def _sheet(tilt: Tilt) -> Sheet:
    edges = np.append([low for low, _ in tilt.octaves], tilt.octaves[-1][1])
    shares = np.transpose(tilt.removed)
    styles: list[dict[str, Any]] = [{"color": COLOURS[i], "linestyle": DASHES[i]} for i in range(3)]

    def draw(values: Float[np.ndarray, "3 octaves"], label: str, scale: str, axes: Axes) -> None:
        for channel, style in zip(values, styles, strict=True):
            axes.stairs(channel, edges, baseline=None, linewidth=1.5, **style)
        axes.set(xscale="log", yscale=scale, xlim=edges[[0, -1]])
        axes.set(xlabel="frequency (Hz)", ylabel=label)

    panels = [
        Panel("share of the power removed", partial(draw, 100 * shares, "per cent", "linear")),
        Panel("power before, over power after", partial(draw, 1 / (1 - shares), "ratio", "log")),
    ]
    legend = list(zip("AET", styles, strict=True))
    return Sheet("Tilt-to-length noise removed, by octave", panels, legend, len(panels))
