"""The table and the verdict as cells of text, aligned for a terminal, and as CSV."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from lisanoise_psd._files import write_bytes

if TYPE_CHECKING:
    import pandas as pd

    from lisanoise_psd.evaluation.score_table import Rows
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
    "drifts": ("drifts", "{}"),
}
_VERDICT = {
    "difference": ("predictive score", "{:,.1f}"),
    "standard_error": ("standard error", "{:,.1f}"),
    "pareto_k": ("Pareto k", "{:.2f}"),
}


def score_cells(table: "pd.DataFrame") -> "pd.DataFrame":
    """The scores that the table has."""
    return _cells(table, _SCORES)


def diagnostic_cells(table: "pd.DataFrame") -> "pd.DataFrame":
    """The sampler's columns. An approximate fit has no chains to diagnose."""
    return _frame(table, _diagnostic_text(table.to_dict("index")))


def verdict_cells(verdict: "Verdict") -> "pd.DataFrame":
    """Each hypothesis's score, less the best one's."""
    return _cells(verdict.scores, _VERDICT)


def level_cells(levels: "pd.DataFrame") -> "pd.DataFrame":
    """A table of a model's summary. Levels and their intervals get a budget's headings."""
    if not {"level", "lower", "upper", "unit", "frequency"} <= set(levels):
        shown = levels.map(lambda value: f"{value:.4g}" if isinstance(value, float) else str(value))
        return shown.rename(index=str, columns=str).reset_index(names=levels.index.name or "")
    shown = levels.assign(frequency=1e3 * levels.frequency)
    for name in {"separated", "drifts"} & set(levels):
        shown[name] = levels[name].map({True: "yes", False: "no"})
    return _cells(shown, _LEVELS)


def aligned(cells: "pd.DataFrame") -> str:
    """For a terminal. The first column has no heading."""
    return _aligned(cells.iloc[:, 0].tolist(), cells.iloc[:, 1:].to_dict("list"))


def format_table(table: "pd.DataFrame", verdict: "Verdict | None" = None) -> str:
    """One block above another, so that each fits in 80 columns."""
    return format_rows(table.to_dict("index"), verdict)


def format_rows(rows: "Rows", verdict: "Verdict | None" = None) -> str:
    """The same from the table's rows, for which pandas need not be loaded."""
    parts = [
        _aligned(_labels(rows), each) for each in (_text(rows, _SCORES), _diagnostic_text(rows))
    ]
    if verdict:
        parts.append(aligned(verdict_cells(verdict)))
    if any(row["approximate"] for row in rows.values()):
        parts.append("APPROXIMATE: these figures come from an approximation to the posterior.")
    if verdict:
        parts.append("\n".join(filter(None, [verdict.sentence, verdict.change, *verdict.advice])))
    return "\n\n".join(parts)


def printable(text: str) -> str:
    """Without control characters, or the surrogates that stand for a file name's odd bytes."""
    return "".join(c if c.isprintable() else "?" for c in text)


def failure_lines(failures: Mapping[str, str]) -> list[str]:
    """A line for each hypothesis that has no fit, with the cause."""
    return [f"FAILED {name}: {cause}" for name, cause in failures.items()]


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write it `as_csv`."""
    write_bytes(path, as_csv(table))


def as_csv(table: "pd.DataFrame") -> bytes:
    """Return every column at full precision."""

    def inert(cell: object) -> object:
        """A spreadsheet would run text that starts like a formula."""
        return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[-=+@]|[\t\r]", cell) else cell

    text = table.rename(index=inert).map(inert).to_csv(lineterminator="\r\n").replace("\r\n", "\n")
    return text.encode(errors="replace")


def _cells(table: "pd.DataFrame", columns: dict[str, tuple[str, str]]) -> "pd.DataFrame":
    return _frame(table, _text(table.to_dict("index"), columns))


def _frame(table: "pd.DataFrame", cells: dict[str, list[str]]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame({table.index.name: _labels(table.index), **cells})


def _labels(names: Iterable[str]) -> list[str]:
    return list(map(printable, names))


def _text(rows: "Rows", columns: dict[str, tuple[str, str]]) -> dict[str, list[str]]:
    """The cells under each heading."""
    return {
        heading: ["-" if r[name] != r[name] else pattern.format(r[name]) for r in rows.values()]
        for name, (heading, pattern) in columns.items()
        if all(name in row for row in rows.values())
    }


def _diagnostic_text(rows: "Rows") -> dict[str, list[str]]:
    has_chains = not all(row["approximate"] for row in rows.values())
    shown = {}
    for label, row in rows.items():
        words = ("yes" if row["converged"] else "NO") + ", approximate" * bool(row["approximate"])
        shown[label] = {**(row if has_chains else {}), "converged": words}
    return _text(shown, _DIAGNOSTICS)


def _aligned(labels: list[str], cells: dict[str, list[str]]) -> str:
    columns = [["", *labels], *([heading, *column] for heading, column in cells.items())]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("  ".join(row) for row in zip(*padded, strict=True))
