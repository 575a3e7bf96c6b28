"""The table and the verdict as cells of text, aligned for a terminal, and as CSV."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from lisanoise_psd._files import write_bytes

if TYPE_CHECKING:
    from lisanoise_psd.evaluation.verdict import Verdict

# column: (heading, format)
_SCORES = {
    "rise": ("RISE", "{:.1e}"),
    "delta_psd": ("Delta_PSD", "{:.2%}"),
    "whitened_error": ("whitened error", "{:.1%}"),
    "coverage_linear": ("coverage (lin)", "{:.2f}"),
    "coverage_log": ("coverage (log)", "{:.2f}"),
    "seconds": ("time (s)", "{:.1f}"),
}
_DIAGNOSTICS = {
    "r_hat": ("R-hat", "{:.3f}"),
    "ess_bulk": ("bulk ESS", "{:.0f}"),
    "ess_tail": ("tail ESS", "{:.0f}"),
    "e_bfmi": ("E-BFMI", "{:.2f}"),
    "divergences": ("divergences", "{}"),
    "tree_depth": ("tree depth", "{}"),
    "converged": ("converged", "{}"),
}
_LEVELS = {
    "level": ("level", "{:.3e}"),
    "lower": ("5%", "{:.3e}"),
    "upper": ("95%", "{:.3e}"),
    "unit": ("unit", "{}"),
    "frequency": ("mHz", "{:g}"),
    "separated": ("separated", "{}"),
}
_VERDICT = {
    "difference": ("predictive score", "{:,.1f}"),
    "standard_error": ("standard error", "{:,.1f}"),
    "pareto_k": ("Pareto k", "{:.2f}"),
}


def score_cells(table: pd.DataFrame) -> pd.DataFrame:
    """The scores that the table has."""
    return _cells(table, _SCORES)


def diagnostic_cells(table: pd.DataFrame) -> pd.DataFrame:
    """The sampler's columns. An approximate fit has no chains to diagnose."""
    words = table.converged.map({True: "yes", False: "NO"})
    shown = table.assign(
        converged=words + table.approximate.map({True: ", approximate", False: ""})
    )
    if table.approximate.all():
        shown = shown[["converged"]]
    return _cells(shown, _DIAGNOSTICS)


def verdict_cells(verdict: "Verdict") -> pd.DataFrame:
    """Each hypothesis's score, less the best one's."""
    return _cells(verdict.scores, _VERDICT)


def level_cells(levels: pd.DataFrame) -> pd.DataFrame:
    """A budget's links, or their sums."""
    shown = levels.assign(frequency=1e3 * levels.frequency)
    if "separated" in levels:
        shown["separated"] = levels.separated.map({True: "yes", False: "no"})
    return _cells(shown, _LEVELS)


def aligned(cells: pd.DataFrame) -> str:
    """For a terminal. The first column has no heading."""
    columns = [[heading, *cells.iloc[:, index]] for index, heading in enumerate(cells.columns)]
    columns[0][0] = ""
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("  ".join(row) for row in zip(*padded, strict=True))


def format_table(table: pd.DataFrame, verdict: "Verdict | None" = None) -> str:
    """One block above another, so that each fits in 80 columns."""
    blocks = [
        score_cells(table),
        diagnostic_cells(table),
        *([verdict_cells(verdict)] if verdict else []),
    ]
    parts = list(map(aligned, blocks))
    if table.approximate.any():
        parts.append("APPROXIMATE: these figures come from an approximation to the posterior.")
    if verdict:
        parts.append("\n".join([verdict.sentence, *verdict.advice]))
    return "\n\n".join(parts)


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write every column at full precision."""

    def inert(cell: object) -> object:
        """A spreadsheet would run text that starts like a formula."""
        return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[-=+@]|[\t\r]", cell) else cell

    text = table.rename(index=inert).map(inert).to_csv(lineterminator="\r\n").replace("\r\n", "\n")
    write_bytes(path, text.encode(errors="replace"))


def _cells(table: pd.DataFrame, columns: dict[str, tuple[str, str]]) -> pd.DataFrame:
    labels = ["".join(c if c.isprintable() else "?" for c in label) for label in table.index]
    cells = {
        heading: ["-" if value != value else pattern.format(value) for value in table[name]]
        for name, (heading, pattern) in columns.items()
        if name in table
    }
    return pd.DataFrame({table.index.name: labels, **cells})
