"""The report: one HTML file that needs nothing else."""

from collections.abc import Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path

import pandas as pd

from lisanoise_psd.comparisons.assessment import Assessment
from lisanoise_psd.evaluation.verdict import Verdict, advice_for
from lisanoise_psd.models.budget.summary import has_budget
from lisanoise_psd.reports import table_text
from lisanoise_psd.reports.comparison_section import answer_html, comparison_sections
from lisanoise_psd.reports.comparison_text import data_cells
from lisanoise_psd.reports.markup import (
    escaped,
    figure,
    paragraph,
    table_html,
    with_subscripts,
)
from lisanoise_psd.reports.overlay import Overlay
from lisanoise_psd.reports.panels import Drawn
from lisanoise_psd.reports.sections import (
    at_a_glance,
    budget_section,
    check_cells,
    cost_caption,
    cut_section,
    setting_cells,
    sure_coherences,
    time_section,
)
from lisanoise_psd.reports.tilt_section import tilt_section

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(
    overlay: Overlay,
    table: pd.DataFrame,
    verdict: Verdict | None,
    sheets: Mapping[str, Drawn],
    command: str,
    assessment: Assessment | None,
) -> str:
    """Return the whole file."""
    names = [Path(fit.observation.name).name for fit in overlay.fits.values()]
    names += [k for k in assessment.estimates if k not in overlay.fits] if assessment else []
    return document(names, [*_sections(overlay, table, verdict, sheets, command, assessment)])


def assessment_page(
    assessment: Assessment, sheets: Mapping[str, Drawn], command: str | None
) -> str:
    """Return a file with the comparison alone."""
    quoted = [f"<h2>To reproduce this</h2><pre>{escaped(command)}</pre>"] * bool(command)
    return document(list(assessment.estimates), [*comparison_sections(assessment, sheets), *quoted])


def summary_html(
    table: pd.DataFrame,
    verdict: Verdict | None,
    failures: Mapping[str, str],
    assessment: Assessment | None,
) -> str:
    """Return the answer and the scores, for a notebook."""
    answer = answer_html(assessment) if assessment else ""
    parts = [answer, _verdict_html(verdict, failures, bool(answer))]
    parts += [table_html(data_cells(assessment.scores))] if assessment and assessment.scores else []
    return "".join(parts + ([table_html(table_text.score_cells(table))] if len(table) else []))


def document(subjects: Sequence[str], sections: Sequence[str]) -> str:
    """Return a whole file, with these sections of HTML."""
    names, body = ", ".join(dict.fromkeys(subjects)), "\n".join(sections)
    style = resources.files(__package__).joinpath("report.css").read_text("utf-8")
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="generator" content="lisanoise-psd">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>Noise of {escaped(names)}</title>
<style>{style}</style>
</head>
<body>
<main>
<h1>Noise of {escaped(names)}</h1>
{body}
</main>
</body>
</html>
"""


def _verdict_html(verdict: Verdict | None, failures: Mapping[str, str], answered: bool) -> str:
    """Any hypotheses that failed, the verdict's sentence, and any advice."""
    failed = "".join(map(paragraph, table_text.failure_lines(failures)))
    if verdict is None:
        return failed + (not answered) * paragraph(
            "There is no verdict: that takes different hypotheses, fitted to the same samples "
            "with one recipe."
        )
    kind = "verdict" if verdict.status == "clear" else "verdict doubtful"
    advice = "".join(map(paragraph, filter(None, [verdict.change, *verdict.advice])))
    sentence = f"<p><strong>{escaped(verdict.sentence)}</strong></p>"
    return f'{failed}<div class="{kind}">{sentence}{advice}</div>'


def _sections(
    overlay: Overlay,
    table: pd.DataFrame,
    verdict: Verdict | None,
    sheets: Mapping[str, Drawn],
    command: str,
    assessment: Assessment | None,
) -> Iterator[str]:
    fits, baseline = overlay.fits, overlay.baseline
    comparison = [*comparison_sections(assessment, sheets)] if assessment else []
    answered = bool(assessment and assessment.sentences)
    yield from comparison * answered
    yield f"<h2>{'The fits' if answered and not verdict else 'Verdict'}</h2>"
    yield _verdict_html(verdict, overlay.failures, answered)
    channels = "A, E and T" if overlay.basis == "XYZ" else "A and E"
    yield table_html(at_a_glance(fits, table, verdict))
    names = {fit.hypothesis for fit in fits.values()}
    if verdict:
        meanings = " ".join(
            f"Choosing {fit.hypothesis} means that {fit.model.meaning.format(channels)}."
            for fit in fits.values()
        )
        yield paragraph(
            "The score is the log density with which a hypothesis predicts each frequency bin from "
            "all the others, less the best one's. The simplest hypothesis within two standard "
            f"errors of the best is recommended. {meanings} Pareto k is the largest of any "
            "bin; above 0.67, or less for under 1,000 draws, that bin's score is unreliable."
        )
    else:
        yield from (
            paragraph(f"{label}: {line}") for label, f in fits.items() for line in advice_for(f)
        )
    if overlay.reference:
        yield paragraph(
            "The whitened error is the rms relative error of the matrix against the reference, in "
            "any combination of channels."
        )
    if len({fit.channels.size for fit in fits.values()}) > 1:
        yield paragraph("Some of the fits lack T, so all are scored and drawn in A and E.")

    if overlay.budget:
        yield from budget_section(overlay, overlay.fits[overlay.budget], sheets)

    for label, fit in fits.items():
        if not has_budget(fit) and (summary := fit.summary):
            yield f"<h2>What {escaped(label)} finds</h2>"
            yield from (table_html(table_text.level_cells(t)) for t in summary.tables.values())
            yield from map(paragraph, summary.findings)

    yield from comparison * (not answered)
    yield from time_section(fits[overlay.timed], sheets, said=verdict is not None)

    yield "<h2>Residual checks</h2>" + table_html(check_cells(fits), "words")
    yield paragraph(
        "The p-values are in brackets. A check fails below 0.01, which a correct fit does once "
        "in a hundred."
    )
    yield figure(
        sheets["residuals"], "Each channel is taken after its regression on those before it."
    )

    yield "<h2>Scores</h2>" + table_html(table_text.score_cells(table))
    against = (
        " RISE, the whitened error and the coverage of the 90% bands compare with the reference."
        if overlay.reference
        else ""
    )
    yield (
        "<p>"
        + with_subscripts("Δ_PSD is the median relative width of a PSD's 90% band." + against)
        + "</p>"
    )
    moving = any(fit.follows_time for fit in fits.values())
    captions = {
        "matrix": (
            "The spectral matrix",
            "The Welch estimate averages the blocks' periodograms over narrow bins. Curves break "
            "where data was left out." + " They are those of the middle of the data." * moving,
        ),
        "ratio": (f"Ratio to {'the reference' if overlay.reference else baseline}", ""),
        "coherence": (
            "Coherences",
            f"Under H0, {channels} have none. " * ("H0" in names) + sure_coherences(overlay),
        ),
        "cost": (
            "The cost of the simpler model" if verdict else "Effect on a signal",
            cost_caption(overlay),
        ),
        "drift": ("Segment by segment", "Each segment's noise, with the arms' motion taken out."),
    }
    for name, (heading, caption) in captions.items():
        if name in sheets:
            yield f"<h2>{escaped(heading)}</h2>" + figure(sheets[name], caption)

    yield from tilt_section(overlay, sheets)

    yield "<h2>What was cut, and why</h2>"
    records = {(f.observation.sha256, f.excised, f.cuts): k for k, f in fits.items()}
    for label in records.values():
        yield f"<h3>{escaped(label)}</h3>" * (len(records) > 1)
        yield from cut_section(fits[label])
    yield "<h2>Sampler</h2>" + table_html(table_text.diagnostic_cells(table))
    problems = (
        f"{label}: {problem}." for label, f in fits.items() for problem in f.diagnostics.problems
    )
    yield from map(paragraph, problems)
    yield f"<h2>To reproduce this</h2><pre>{escaped(command)}</pre>"
    yield table_html(setting_cells(overlay), "words")
