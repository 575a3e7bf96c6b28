"""A table of text as Markdown and as LaTeX, in which every cell stays text."""

import re

import pandas as pd

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
}


def as_markdown(table: pd.DataFrame) -> str:
    """A pipe table."""
    rows = [[re.sub(r"([\\|*_`<\[&$~])", r"\\\1", cell) for cell in row] for row in _cells(table)]
    rows.insert(1, ["---"] * len(table.columns))
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def as_latex(table: pd.DataFrame) -> str:
    """A tabular that needs no package."""
    head, *body = (
        " & ".join("".join(_LATEX.get(c, c) for c in cell) for cell in row) + r" \\"
        for row in _cells(table)
    )
    begin = rf"\begin{{tabular}}{{{'r' * len(table.columns)}}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", "\\end{tabular}\n"])


def _cells(table: pd.DataFrame) -> list[list[str]]:
    rows = [table.columns, *table.itertuples(index=False)]
    return [[" ".join(str(cell).split()) for cell in row] for row in rows]
