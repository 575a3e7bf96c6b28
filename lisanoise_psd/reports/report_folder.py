"""Write the report and, beside it, its figures and tables."""

from pathlib import Path

import pandas as pd

from lisanoise_psd._errors import InputError
from lisanoise_psd._files import check_writable, write_bytes
from lisanoise_psd.comparisons.assessment import Assessment
from lisanoise_psd.evaluation.verdict import Verdict
from lisanoise_psd.models.budget.summary import budget_of
from lisanoise_psd.reports import change_figures, matrix_figures, residual_figures, table_text
from lisanoise_psd.reports.budget_figures import budget_sheets
from lisanoise_psd.reports.comparison_figures import comparison_sheets
from lisanoise_psd.reports.overlay import Overlay
from lisanoise_psd.reports.page import assessment_page, page
from lisanoise_psd.reports.panels import Drawn, Sheet
from lisanoise_psd.reports.table_markup import as_latex, as_markdown
from lisanoise_psd.reports.tilt_section import tilt_sheets
from lisanoise_psd.results.change_table import changes_in_time
from lisanoise_psd.results.identity import check_replaceable


def write_report(
    path: Path,
    overlay: Overlay,
    table: pd.DataFrame,
    verdict: Verdict | None,
    with_files: bool,
    command: str | None = None,
    assessment: Assessment | None = None,
) -> Path:
    """Everything is drawn before anything is written."""
    _check_name(path)
    sheets = _sheets(overlay) | (comparison_sheets(assessment) if assessment else {})
    drawn = {name: Drawn(sheet) for name, sheet in sheets.items()}
    html = page(overlay, table, verdict, drawn, command or _python_call(overlay), assessment)
    contents = {path: html.encode()}
    if with_files:
        cells = table_text.score_cells(table)
        contents[path.with_name("table.md")] = as_markdown(cells).encode()
        contents[path.with_name("table.tex")] = as_latex(cells).encode()
        contents[path.with_name("table.csv")] = table_text.as_csv(table)
        if overlay.budget:
            fit = overlay.fits[overlay.budget]
            levels = pd.concat(budget_of(fit).tables.values()).rename_axis("link")
            contents[path.with_name("budget.csv")] = levels.to_csv(lineterminator="\n").encode()
    _write(contents | (_figure_files(path, drawn) if with_files else {}))
    return path


def write_assessment(
    path: Path, assessment: Assessment, with_files: bool, command: str | None = None
) -> Path:
    """The same for a comparison alone, without the pages of its fits."""
    _check_name(path)
    drawn = {name: Drawn(sheet) for name, sheet in comparison_sheets(assessment).items()}
    contents = {path: assessment_page(assessment, drawn, command).encode()}
    _write(contents | (_figure_files(path, drawn) if with_files else {}))
    return path


def _check_name(path: Path) -> None:
    check_writable(path)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the report is an HTML file. Give it a name that ends in .html.")


def _figure_files(path: Path, drawn: dict[str, Drawn]) -> dict[Path, bytes]:
    return {
        path.with_name(f"{name}.{suffix}"): content
        for name, figure in drawn.items()
        for suffix, content in (("png", figure.png()), ("pdf", figure.pdf()))
    }


def _write(contents: dict[Path, bytes]) -> None:
    for target in contents:
        check_replaceable(target, target.suffix.lower())
    for target, content in contents.items():
        write_bytes(target, content)


def _sheets(overlay: Overlay) -> dict[str, Sheet]:
    sheets = {
        "matrix": matrix_figures.matrix_sheet(overlay),
        "ratio": matrix_figures.ratio_sheet(overlay),
        "coherence": matrix_figures.coherence_sheet(overlay),
        "cost": matrix_figures.cost_sheet(overlay),
        "residuals": residual_figures.residual_sheet(overlay),
    }
    fits = [*overlay.fits.values(), overlay.fits[overlay.baseline]]
    segmented = [fit for fit in fits if len(fit.spans) > 1]
    if segmented:
        sheets["drift"] = residual_figures.drift_sheet(segmented[-1])
    if changes_in_time(timed := overlay.fits[overlay.timed]):
        sheets["surface"] = change_figures.surface_sheet(timed)
    if timed.history:
        sheets["whitened"] = change_figures.whitened_sheet(timed)
    sheets |= budget_sheets(overlay) | tilt_sheets(overlay)
    return {name: sheet for name, sheet in sheets.items() if sheet.panels}


def _python_call(overlay: Overlay) -> str:
    calls = (
        f"lp.fit(tdi, {fit.hypothesis!r}, recipe, seed={fit.seed})" for fit in overlay.fits.values()
    )
    return f"lp.compare([{', '.join(calls)}], reference)  # with the input and recipe below"
