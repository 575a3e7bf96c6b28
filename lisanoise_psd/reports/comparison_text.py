"""A comparison's tables as cells of text, for the terminal and the report alike."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from lisanoise_psd.comparisons.assessment import Assessment
from lisanoise_psd.comparisons.contrast import Contrast
from lisanoise_psd.comparisons.on_data import Scores
from lisanoise_psd.reports.table_text import aligned, printable

_CHECKS = ("white", "uncorrelated", "gaussian", "stationary")


def change_cells(contrast: Contrast) -> pd.DataFrame:
    """Return a row for each band: its powers' changes, its largest cross-term's, and its test."""
    channels, rows = list(contrast.sizes.a.frame.holds.channels), []
    for (low, high), own in contrast.table.groupby(["f_min", "f_max"], sort=False):
        own = own.set_index("entry")
        row = {"mHz": _band(low, high)} | {name: _change(own.loc[name]) for name in channels}
        if len(cross := own.drop(channels)):
            name = cross.change.abs().idxmax()
            row["largest cross-term"] = f"{name} {_change(own.loc[name])}"
        rows.append(row | ({"p": _chance(own.p_value.iloc[0])} if contrast.chances else {}))
    return pd.DataFrame(rows)


def link_cells(links: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each link, or for an arm's two."""
    cells = {"link": list(links.index), "amplitude": [_change(row) for _, row in links.iterrows()]}
    if links.p_value.notna().any():
        cells["p"] = [*map(_chance, links.p_value)]
    return pd.DataFrame(cells)


def data_cells(scores: Scores) -> pd.DataFrame:
    """Return each estimate's score, and the p-values of its checks."""
    table = scores.table
    cells = {
        "estimate": list(table.index),
        **{name.replace("_", " "): [f"{x:,.1f}" for x in table[name]] for name in table},
    }
    for name in _CHECKS:
        checks = [own.get(name) for own in scores.checks.values()]
        cells[name] = [_chance(c.p_value) + "*" * (not c.passed) if c else "-" for c in checks]
    return pd.DataFrame(cells)


def requirement_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Return the worst band of each estimate's curve, or of each link."""
    worst = table.loc[table.groupby(["estimate", "of"], sort=False).margin.idxmin()]
    return pd.DataFrame(
        {
            "estimate": list(worst.estimate),
            "of": list(worst.of),
            "least margin": [
                _with_interval(r.margin, r.lower, r.upper) for r in worst.itertuples()
            ],
            "at mHz": [f"{1e3 * f:.3g}" for f in worst.frequency],
            "probability that it is met there": [
                f"{r.probability:.2f}" if r.lower < r.upper else "-" for r in worst.itertuples()
            ],
        }
    )


def snr_cells(snrs: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each source under each estimate."""
    table = pd.concat(own for _, own in snrs.groupby("source", sort=False))
    first = ~table.source.duplicated()
    return pd.DataFrame(
        {
            "source": list(table.source.where(first, "")),
            "estimate": list(table.estimate),
            "SNR": [_with_interval(r.snr, r.lower, r.upper) for r in table.itertuples()],
            "change": list(table.change.map("{:+.1%}".format).where(~first, "")),
        }
    )


def contrast_text(contrast: Contrast) -> str:
    """Return the tables, and then the answer."""
    return "\n\n".join([*_tables(contrast), _wrapped([contrast.sentence, *contrast.notes])])


def assessment_text(assessment: Assessment, alone: bool = False) -> str:
    """Return the same for several estimates. One that stands `alone` gets its requirement."""
    if alone and not assessment.sentences and len(assessment.requirement):
        return aligned(requirement_cells(assessment.requirement).map(printable))
    parts = [table for each in assessment.contrasts.values() for table in _tables(each)]
    parts += [aligned(data_cells(assessment.scores).map(printable))] if assessment.scores else []
    return "\n\n".join(filter(None, [*parts, _wrapped([*assessment.sentences, *assessment.notes])]))


def _tables(contrast: Contrast) -> list[str]:
    title = printable(f"From {contrast.a.label} to {contrast.b.label}, by band in mHz:")
    links = [] if contrast.links is None else [aligned(link_cells(contrast.links).map(printable))]
    return [f"{title}\n{aligned(change_cells(contrast))}", *links]


def _wrapped(sentences: list[str]) -> str:
    return "\n".join(textwrap.fill(printable(sentence), 100) for sentence in sentences)


def _band(low: float, high: float) -> str:
    return f"{1e3 * low:.3g}–{1e3 * high:.3g}"


def _change(row: Any) -> str:
    """A star marks one that is significant."""
    error = f" ± {50 * (row.upper - row.lower):.1f}" * bool(np.isfinite(row.lower))
    return f"{100 * row.change:+.1f}{error}%" + "*" * bool(row.differs)


def _chance(p_value: float) -> str:
    return "-" if np.isnan(p_value) else f"{p_value:.2g}"


def _with_interval(value: float, lower: float, upper: float) -> str:
    return f"{value:.4g}" + f" ({lower:.4g} to {upper:.4g})" * bool(lower < upper)
