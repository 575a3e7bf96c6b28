"""A figure as a grid of equal panels, each complete by itself.

The page reflows the panels, cut from one rendering, to suit the screen. Their places are fixed, as
an automatic layout would take longer than drawing them.
"""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from lisanoise_psd.reports.table_text import printable
from lisanoise_psd.results.display import typeset

# Okabe and Ito's, with a dash for each so that they also differ in grey.
COLOURS = ("#E69F00", "#009E73", "#0072B2", "#D55E00", "#CC79A7", "#56B4E9", "#999933", "#555555")
DASHES = (":", "-.", "-", "--") * 2
GREY = "#b8b8b8"

_HOMES = {"H0": 0, "H1": 1, "H2": 2}  # each keeps its colour from report to report
_CELL = 4.0, 2.8  # inches
_MARGINS = 0.78, 0.5, 0.14, 0.3  # left, bottom, right, top
_HEADER = 0.6
_LETTERS = 120.0  # that fit in an inch, at a size of one point
_DPI = 120
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Panel:
    """A title, which also describes the picture to those who cannot see it, and how to draw it."""

    title: str
    draw: Callable[[Axes], None]
    verbatim: bool = False  # the title is a user's text, in which nothing is typeset


@dataclass(frozen=True)
class Sheet:
    """Panels in rows."""

    title: str
    panels: Sequence[Panel]
    legend: Sequence[tuple[str, dict[str, Any]]]  # labels and line styles
    columns: int = 3


class Drawn:
    """A sheet as a Matplotlib figure, and as files."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self._columns = min(len(sheet.panels), sheet.columns)
        n_rows = -(-len(sheet.panels) // self._columns)
        width, height = self._columns * _CELL[0], n_rows * _CELL[1] + _HEADER
        self.figure = Figure((width, height), dpi=_DPI)
        left, bottom, right, top = _MARGINS
        size = (_CELL[0] - left - right) / width, (_CELL[1] - bottom - top) / height
        for index, panel in enumerate(sheet.panels):
            row, column = divmod(index, self._columns)
            corner = (
                (column * _CELL[0] + left) / width,
                ((n_rows - 1 - row) * _CELL[1] + bottom) / height,
            )
            axes = self.figure.add_axes((*corner, *size))
            panel.draw(axes)
            _finish(axes, panel)
        title = printable(sheet.title)
        size_of_title = min(10.0, _LETTERS * width / len(title))  # a narrow figure must hold it
        self.figure.text(
            0.5,
            1 - 0.18 / height,
            title,
            ha="center",
            va="center",
            fontsize=size_of_title,
            parse_math=False,
        )
        if sheet.legend:
            legend = self.figure.legend(
                [Line2D([], [], **style) for _, style in sheet.legend],
                [f" {printable(label)[-28:]}" for label, _ in sheet.legend],
                loc="center",
                bbox_to_anchor=(0.5, 1 - 0.44 / height),
                ncols=len(sheet.legend),
                frameon=False,
                fontsize=9,
            )
            for text in legend.get_texts():
                text.set_parse_math(False)
        self._image: Image.Image | None = None

    def png(self) -> bytes:
        """The whole figure."""
        return _encoded(self._rendered())

    def pdf(self) -> bytes:
        """The same, as vectors."""
        buffer = io.BytesIO()
        with _any_glyph():
            self.figure.savefig(buffer, format="pdf", metadata={"CreationDate": None})
        return buffer.getvalue()

    def tiles(self) -> list[bytes]:
        """Each panel as a PNG."""
        width, height = (round(inches * _DPI) for inches in _CELL)
        rows_and_columns = (divmod(index, self._columns) for index in range(len(self.sheet.panels)))
        corners = ((c * width, round(_HEADER * _DPI) + r * height) for r, c in rows_and_columns)
        return [_encoded(self._rendered().crop((x, y, x + width, y + height))) for x, y in corners]

    def _rendered(self) -> Image.Image:
        if self._image is None:
            canvas = FigureCanvasAgg(self.figure)
            with _any_glyph():
                canvas.draw()
            self._image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        return self._image


def line_styles(labels: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Return one for each label."""
    free = (index for index in (2, 0, 1, *range(3, 8)) if f"H{index}" not in labels or index > 2)
    places = {label: _HOMES[label] if label in _HOMES else next(free) for label in labels}
    return {label: {"color": COLOURS[i], "linestyle": DASHES[i]} for label, i in places.items()}


@contextmanager
def _any_glyph() -> Iterator[None]:
    """A label's letters that the font lacks are drawn as boxes; the page has them as text."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _finish(axes: Axes, panel: Panel) -> None:
    title = printable(panel.title) if panel.verbatim else typeset(panel.title)
    axes.set_title(title, fontsize=10, y=1.0, parse_math=not panel.verbatim)
    axes.grid(alpha=0.25)
    axes.tick_params(labelsize=9)
    for axis, scale, place in (
        (axes.xaxis, axes.get_xscale(), (0.5, -0.15)),
        (axes.yaxis, axes.get_yscale(), (-0.185, 0.5)),
    ):
        axis.set_label_coords(*place)
        axis.label.set(fontsize=9, parse_math=False)
        if axis.get_units() is not None:  # its ticks are names
            continue
        low, high = axis.get_view_interval()
        if scale == "log":
            axis.set_minor_locator(ticker.NullLocator())
            if high / low > 30:
                axis.set_major_locator(ticker.LogLocator(numticks=6))
                axis.set_major_formatter(ticker.FuncFormatter(_power_of_ten))
                continue
        if scale == "log" and high / low > 4:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        else:
            axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:.4g}"))


def _power_of_ten(value: float, _: int) -> str:
    return "10" + str(round(np.log10(value))).translate(_SUPERSCRIPTS)


def _encoded(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "png", compress_level=3)
    return buffer.getvalue()
