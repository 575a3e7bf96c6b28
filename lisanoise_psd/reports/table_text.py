"""The table as aligned text, and as CSV."""

from pathlib import Path

import pandas as pd

from lisanoise_psd._files import write_bytes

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


def format_table(table: pd.DataFrame) -> str:
    """Scores above diagnostics, so that both fit in 80 columns."""
    shown = table.assign(converged=table.converged.map({True: "yes", False: "NO"}))
    if table.approximate.any():  # there are no chains to diagnose
        shown = shown.drop(columns=[name for name in _DIAGNOSTICS if name != "converged"])
    parts = []
    for columns in (_SCORES, _DIAGNOSTICS):
        cells = [["", *shown.index]] + [
            [heading, *map(pattern.format, shown[name])]
            for name, (heading, pattern) in columns.items()
            if name in shown
        ]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
        parts.append("\n".join("  ".join(row) for row in zip(*padded, strict=True)))
    if table.approximate.any():
        parts.append("APPROXIMATE: these figures come from SVI, not from the posterior.")
    return "\n\n".join(parts)


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write every column at full precision."""
    write_bytes(path, table.to_csv(lineterminator="\n").encode())
