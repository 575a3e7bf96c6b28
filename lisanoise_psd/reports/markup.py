"""The HTML elements of the report. Every text from outside passes through `escaped`."""

from base64 import b64encode
from html import escape

import pandas as pd

from lisanoise_psd.reports.panels import Drawn
from lisanoise_psd.reports.table_text import printable
from lisanoise_psd.results.display import SYMBOL

LISTED = 200  # rows of a table of cuts or lines
_DASH_ARRAYS = {"-": "none", "--": "6 3", "-.": "7 2 2 2", ":": "2 3"}


def escaped(value: object) -> str:
    """Return any value as HTML text."""
    return escape(printable(str(value)))


def _cell(value: object) -> str:
    return f"<td>{escaped(value)}</td>"


def with_subscripts(text: object) -> str:
    """Words of our own, with their subscripts."""
    return SYMBOL.sub(r"\1<sub>\2</sub>", escaped(text).replace("Delta_", "Δ_"))


def paragraph(text: str) -> str:
    """Return the text as a paragraph."""
    return f"<p>{escaped(text)}</p>"


def figure(drawn: Drawn, caption: str) -> str:
    """Return a sheet's panels as inline images, under its title and legend."""
    keys = "".join(
        '<li><svg width="28" height="10" aria-hidden="true"><path d="M0 5H28" stroke-width="2.5" '
        f'stroke="{style["color"]}" stroke-dasharray="{_DASH_ARRAYS[style.get("linestyle", "-")]}"'
        f"/></svg> {escaped(label)}</li>"
        for label, style in drawn.sheet.legend
    )
    images = "".join(
        f'<img alt="{escaped(panel.title)}" src="data:image/png;base64,{b64encode(png).decode()}">'
        for panel, png in zip(drawn.sheet.panels, drawn.tiles(), strict=True)
    )
    return (
        f"<figure><figcaption>{escaped(drawn.sheet.title)}. {escaped(caption)}</figcaption>"
        f'<ul class="legend">{keys}</ul>'
        f'<div class="panels of-{drawn.sheet.columns}">{images}</div></figure>'
    )


def table_html(cells: pd.DataFrame, kind: str = "numbers") -> str:
    """The first column heads the rows. The columns' headings must be our own."""
    head = "".join(f'<th scope="col">{with_subscripts(name)}</th>' for name in cells.columns)
    rows = "".join(
        f'<tr><th scope="row">{escaped(first)}</th>{"".join(map(_cell, rest))}</tr>'
        for first, *rest in cells.itertuples(index=False)
    )
    table = f'<table class="{kind}"><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>'
    return f'<div class="scroll">{table}</div>'


def details(title: str, cells: pd.DataFrame) -> str:
    """Return a table that is folded away under its title."""
    return f"<details><summary>{escaped(title)}</summary>{table_html(cells[:LISTED])}</details>"
