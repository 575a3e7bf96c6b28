"""The opening of a report that holds estimates against each other."""

from collections.abc import Iterator, Mapping

from lisanoise_psd.comparisons.assessment import Assessment
from lisanoise_psd.reports import comparison_text as text
from lisanoise_psd.reports.markup import details, escaped, figure, paragraph, table_html
from lisanoise_psd.reports.panels import Drawn


def answer_html(assessment: Assessment) -> str:
    """Return the answer and its notes; nothing if there is only one estimate, and no data."""
    if not assessment.sentences:
        return ""
    answer = "".join(f"<p><strong>{escaped(each)}</strong></p>" for each in assessment.sentences)
    return f'<div class="verdict">{answer}{"".join(map(paragraph, assessment.notes))}</div>'


def comparison_sections(assessment: Assessment, sheets: Mapping[str, Drawn]) -> Iterator[str]:
    """Yield the answer, the differences, any scores, the sensitivity and the sources' SNRs."""
    if answer := answer_html(assessment):
        yield f"<h2>Answer</h2>{answer}"
    if assessment.contrasts:
        yield "<h2>Where they differ</h2>" + figure(
            sheets["difference"],
            "A bar along the top marks a significant band. A cross-term's change is over the root "
            "of its two powers. Curves break around the nulls.",
        )
    for label, contrast in assessment.contrasts.items():
        yield f"<h3>{escaped(label)}</h3>" * (len(assessment.contrasts) > 1)
        yield table_html(text.change_cells(contrast))
        yield "" if contrast.links is None else table_html(text.link_cells(contrast.links))
    if any(contrast.chances for contrast in assessment.contrasts.values()):
        yield paragraph(
            "Errors are half of the 90% interval. A star marks a change that is significant, at "
            "p < 0.01 after the correction for the number of tests."
        )
    if assessment.scores:
        yield "<h2>On the data</h2>" + table_html(text.data_cells(assessment.scores))
        yield paragraph(
            "The score is the log-likelihood, less the best one's. A fit that has seen these "
            "samples is first charged its effective number of parameters. The other columns are "
            "the p-values of the residual checks, and a star marks one that fails."
        )
    yield "<h2>Sensitivity</h2>" + figure(
        sheets["sensitivity"],
        "It includes any sky. The requirement is the curve of readouts of 15 pm/√Hz and test "
        "masses of 3 fm/s²/√Hz, which the Science Requirements Document's formula approximates.",
    )
    if len(requirement := assessment.requirement):
        of_curves = requirement.of == "sensitivity"
        yield table_html(text.requirement_cells(requirement[of_curves]).drop(columns="of"))
        yield paragraph(
            "The margin is the required amplitude over the estimate's, so the requirement is met "
            "above 1. A budget's is of the instrument alone; any other includes the sky."
        )
        yield from map(paragraph, assessment.doubts)
        if not of_curves.all():
            yield details("Link by link", text.requirement_cells(requirement[~of_curves]))
    if len(assessment.snrs):
        yield "<h2>Effect on sources</h2>" + table_html(text.snr_cells(assessment.snrs))
        yield paragraph(
            "Each is the SNR in four years that an analyst would state who took that estimate, "
            "as an rms over the sky, polarisation and inclination."
        )
