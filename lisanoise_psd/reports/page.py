"""The report: one HTML file that needs nothing else."""

from base64 import b64encode
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from html import escape
from importlib import resources
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from lisanoise_psd.evaluation.metrics import snr_factors
from lisanoise_psd.evaluation.verdict import Verdict, advice_for
from lisanoise_psd.reports import table_text
from lisanoise_psd.reports.departure import departure_of
from lisanoise_psd.reports.overlay import SURE, Overlay
from lisanoise_psd.reports.panels import Drawn, as_text
from lisanoise_psd.results.budget_table import findings, link_table, loudest_links, sum_table
from lisanoise_psd.results.change_table import change_sentence, change_table
from lisanoise_psd.results.check_outcome import Check, where
from lisanoise_psd.results.data_frames import cut_table, line_table
from lisanoise_psd.results.display import SYMBOL, summary
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import described, outside, runs

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LISTED = 200  # rows of a table of cuts or lines
_MEANINGS = {
    "budget": "The budget sums twelve link noises and the sky.",
    "H0": "H0 takes {} to be uncorrelated.",
    "H1": "H1 gives {} simple cross-terms.",
    "H2": "H2 fits the full matrix.",
}
_DASH_ARRAYS = {"-": "none", "--": "6 3", "-.": "7 2 2 2", ":": "2 3"}


def page(
    overlay: Overlay,
    table: pd.DataFrame,
    verdict: Verdict | None,
    sheets: Mapping[str, Drawn],
    command: str,
) -> str:
    """Every text from outside passes through `_text`."""
    names = ", ".join(
        dict.fromkeys(Path(fit.observation.name).name for fit in overlay.fits.values())
    )
    style = resources.files(__package__).joinpath("report.css").read_text("utf-8")
    body = "\n".join(_sections(overlay, table, verdict, sheets, command))
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="generator" content="lisanoise-psd">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>Noise of {_text(names)}</title>
<style>{style}</style>
</head>
<body>
<main>
<h1>Noise of {_text(names)}</h1>
{body}
</main>
</body>
</html>
"""


def verdict_html(verdict: Verdict | None, failures: Mapping[str, str]) -> str:
    """Any hypotheses that failed, the verdict's sentence, and any advice."""
    failed = "".join(map(_paragraph, table_text.failure_lines(failures)))
    if verdict is None:
        return failed + _paragraph(
            "There is no verdict: that takes different hypotheses, fitted to the same samples "
            "with one recipe."
        )
    kind = "verdict" if verdict.status == "clear" else "verdict doubtful"
    advice = "".join(map(_paragraph, filter(None, [verdict.change, *verdict.advice])))
    sentence = f"<p><strong>{_text(verdict.sentence)}</strong></p>"
    return f'{failed}<div class="{kind}">{sentence}{advice}</div>'


def table_html(cells: pd.DataFrame, kind: str = "numbers") -> str:
    """The first column heads the rows. The columns' headings must be our own."""
    head = "".join(f'<th scope="col">{_own(name)}</th>' for name in cells.columns)
    rows = "".join(
        f'<tr><th scope="row">{_text(first)}</th>{"".join(map(_cell, rest))}</tr>'
        for first, *rest in cells.itertuples(index=False)
    )
    table = f'<table class="{kind}"><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>'
    return f'<div class="scroll">{table}</div>'


def _sections(
    overlay: Overlay,
    table: pd.DataFrame,
    verdict: Verdict | None,
    sheets: Mapping[str, Drawn],
    command: str,
) -> Iterator[str]:
    fits, baseline = overlay.fits, overlay.baseline
    yield "<h2>Verdict</h2>" + verdict_html(verdict, overlay.failures)
    channels = "A, E and T" if overlay.basis == "XYZ" else "A and E"
    yield table_html(_at_a_glance(fits, table, verdict))
    names = {fit.hypothesis for fit in fits.values()}
    if verdict:
        meanings = " ".join(_MEANINGS[name].format(channels) for name in _MEANINGS if name in names)
        yield _paragraph(
            "The score is the log density with which a hypothesis predicts each frequency bin from "
            "all the others, less the best one's. The simplest hypothesis within two standard "
            f"errors of the best is recommended. {meanings} Pareto k is the largest of any "
            "bin; above 0.67, or less for under 1,000 draws, that bin's score is unreliable."
        )
    else:
        yield from (
            _paragraph(f"{label}: {line}") for label, f in fits.items() for line in advice_for(f)
        )
    if overlay.reference:
        yield _paragraph(
            "The whitened error is the rms relative error of the matrix against the reference, in "
            "any combination of channels."
        )
    if len({fit.channels.size for fit in fits.values()}) > 1:
        yield _paragraph("Some of the fits lack T, so all are scored and drawn in A and E.")

    if overlay.budget:
        yield from _budget(overlay, overlay.fits[overlay.budget], sheets)

    yield from _time(fits[overlay.timed], sheets, said=verdict is not None)

    yield "<h2>Residual checks</h2>" + table_html(_checks(fits), "words")
    yield _paragraph(
        "The p-values are in brackets. A check fails below 0.01, which a correct fit does once "
        "in a hundred."
    )
    yield _figure(
        sheets["residuals"], "Each channel is taken after its regression on those before it."
    )

    yield "<h2>Scores</h2>" + table_html(table_text.score_cells(table))
    against = (
        " RISE, the whitened error and the coverage of the 90% bands compare with the reference."
        if overlay.reference
        else ""
    )
    yield "<p>" + _own("Δ_PSD is the median relative width of a PSD's 90% band." + against) + "</p>"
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
            f"Under H0, {channels} have none. " * ("H0" in names) + _sure_coherences(overlay),
        ),
        "cost": (
            "The cost of the simpler model" if verdict else "Effect on a signal",
            _cost(overlay),
        ),
        "drift": ("Segment by segment", "Each segment's noise, with the arms' motion taken out."),
    }
    for name, (heading, caption) in captions.items():
        if name in sheets:
            yield f"<h2>{_text(heading)}</h2>" + _figure(sheets[name], caption)

    yield "<h2>What was cut, and why</h2>"
    records = {(f.observation.sha256, f.excised, f.cuts): k for k, f in fits.items()}
    for label in records.values():
        yield f"<h3>{_text(label)}</h3>" * (len(records) > 1)
        yield from _cuts(fits[label])
    yield "<h2>Sampler</h2>" + table_html(table_text.diagnostic_cells(table))
    problems = (
        f"{label}: {problem}." for label, f in fits.items() for problem in f.diagnostics.problems
    )
    yield from map(_paragraph, problems)
    yield f"<h2>To reproduce this</h2><pre>{_text(command)}</pre>"
    yield table_html(_settings(overlay), "words")


def _time(fit: FitState, sheets: Mapping[str, Drawn], said: bool) -> Iterator[str]:
    if not fit.history:
        return
    yield "<h2>Change with time</h2>" + _paragraph(change_sentence(fit)) * (not said)
    if len(found := change_table(fit)):
        cells = found.iloc[:, 1:].map("{:.3g}".format)
        cells.insert(0, "channels", found.channels.map(" and ".join))
        names = "channels", "from (Hz)", "to (Hz)", "least", "greatest", "p-value"
        yield _details("Where the data changes", cells.set_axis(names, axis=1))
    if "surface" in sheets:
        yield _figure(
            sheets["surface"],
            "The arms' motion is taken out, and coherences are real parts. The outlines enclose "
            "what a band that is simultaneous over the whole panel tells from no change.",
        )
    yield _figure(
        sheets["whitened"],
        "Each block is whitened by the fit at its own time, so a correct fit leaves only speckle.",
    )


def _budget(overlay: Overlay, fit: FitState, sheets: Mapping[str, Drawn]) -> Iterator[str]:
    yield "<h2>The budget</h2>"
    yield from map(_paragraph, [*loudest_links(fit).splitlines(), *findings(fit)])
    yield _figure(sheets["budget"], "It is that of the middle of the data." * fit.follows_time)
    yield from (table_html(table_text.level_cells(make(fit))) for make in (link_table, sum_table))
    yield _paragraph("Sums are in quadrature. The last two are those of all six links of a kind.")
    if "link_drift" in sheets:
        yield "<h2>The links through time</h2>" + _figure(
            sheets["link_drift"],
            "Two links that the data confuses are summed. The others are held constant.",
        )
    yield "<h2>Each link</h2>" + _figure(
        sheets["links"],
        "The baseline is noise4a's, with continuous filters. A link keeps that shape unless the "
        "data shows another, so its curve is extrapolated wherever it adds little to the noise.",
    )
    if "sky" in sheets:
        yield "<h2>The sky through the year</h2>" + _figure(
            sheets["sky"],
            "The bands are of 90%. A curve that the data does not need is held constant, and the "
            "correlation then has no band.",
        )
    if departure := departure_of(overlay):
        found = (
            f"It does so for {departure.places()}."
            if departure.sure.any()
            else "It does so nowhere."
        )
        yield "<h2>What is left unexplained</h2>" + _figure(
            sheets["departure"],
            f"The bands are the 90% ones of {overlay.baseline}. The bars mark where its "
            f"simultaneous {SURE:.0%} band excludes the budget. {found}",
        )


def _text(value: object) -> str:
    return escape(as_text(str(value)))


def _cell(value: object) -> str:
    return f"<td>{_text(value)}</td>"


def _own(text: object) -> str:
    """Words of our own, with their subscripts."""
    return SYMBOL.sub(r"\1<sub>\2</sub>", _text(text).replace("Delta_", "Δ_"))


def _paragraph(text: str) -> str:
    return f"<p>{_text(text)}</p>"


def _figure(drawn: Drawn, caption: str) -> str:
    keys = "".join(
        '<li><svg width="28" height="10" aria-hidden="true"><path d="M0 5H28" stroke-width="2.5" '
        f'stroke="{style["color"]}" stroke-dasharray="{_DASH_ARRAYS[style.get("linestyle", "-")]}"'
        f"/></svg> {_text(label)}</li>"
        for label, style in drawn.sheet.legend
    )
    images = "".join(
        f'<img alt="{_text(panel.title)}" src="data:image/png;base64,{b64encode(png).decode()}">'
        for panel, png in zip(drawn.sheet.panels, drawn.tiles(), strict=True)
    )
    return (
        f"<figure><figcaption>{_text(drawn.sheet.title)}. {_text(caption)}</figcaption>"
        f'<ul class="legend">{keys}</ul>'
        f'<div class="panels of-{drawn.sheet.columns}">{images}</div></figure>'
    )


def _sure_coherences(overlay: Overlay) -> str:
    if (coherent := overlay.surely_coherent) is None:
        return f"{overlay.baseline} has too few draws to say where one is surely not zero."
    # The bridges across nulls would only chop the list up.
    used = outside(overlay.frequency, overlay.fits[overlay.baseline].excised)
    names, millihertz = overlay.coherence_bases[-1], 1e3 * overlay.frequency[used]

    def of_pair(i: int, j: int) -> str:
        ends = millihertz[runs(coherent[used, i, j]) - np.array([0, 1])]
        places = f"from {described(ends.tolist())} mHz" if len(ends) else "nowhere"
        return f"between {names[i]} and {names[j]} {places}"

    pairs = "; ".join(of_pair(i, j) for i, j in combinations(range(len(names)), 2))
    return (
        f"The bars mark where a simultaneous {SURE:.0%} band of {overlay.baseline} excludes zero: "
        f"{pairs}."
    )


def _cost(overlay: Overlay) -> str:
    used = outside(overlay.frequency, overlay.fits[overlay.baseline].excised)
    full = overlay.curves[overlay.baseline].matrix[0, used]
    ranges = [
        "{} by {:.2f} to {:.2f}".format(
            label, *np.quantile(snr_factors(c.matrix[0, used], full), [0, 1])
        )
        for label, c in overlay.curves.items()
        if label != overlay.baseline
    ]
    return (
        "The shading spans all signals at each frequency. Over the band, a squared signal-to-noise "
        f"ratio can be misstated under {', and under '.join(ranges)}."
    )


def _at_a_glance(
    fits: Mapping[str, FitState], table: pd.DataFrame, verdict: Verdict | None
) -> pd.DataFrame:
    """What speaks for or against each fit."""
    cells = table_text.score_cells(table.filter(["whitened_error"]))
    if verdict:
        scores = table_text.verdict_cells(verdict).set_index("hypothesis")
        ordered = scores.loc[[fit.hypothesis for fit in fits.values()]].reset_index(drop=True)
        cells = pd.concat([cells.iloc[:, :1], ordered, cells.iloc[:, 1:]], axis=1)

    def outcome(fit: FitState) -> str:
        failed = [name for name, check in fit.checks.items() if not check.passed]
        return f"FAILS: {', '.join(failed)}" if failed else "pass" if fit.checks else "none stored"

    return cells.assign(**{"residual checks": [outcome(fit) for fit in fits.values()]})


def _checks(fits: Mapping[str, FitState]) -> pd.DataFrame:
    """The p-values, in a column for each check."""

    def cell(check: Check | None) -> str:
        if check is None:
            return "-"
        p_value = f"{check.p_value:.2g}" if check.p_value > 1e-99 else "<1e-99"
        return f"passes ({p_value})" if check.passed else f"FAILS ({p_value}) at {where(check)}"

    names = dict.fromkeys(name for fit in fits.values() for name in fit.checks)
    rows = [(label, *(cell(fit.checks.get(name)) for name in names)) for label, fit in fits.items()]
    return pd.DataFrame(rows, columns=["fit", *names])


def _cuts(fit: FitState) -> Iterator[str]:
    facts, cuts, lines = summary(fit), cut_table(fit), line_table(fit)
    notes = [f"Used: {facts['data']}", facts.get("arms"), *fit.observation.notes]
    yield _paragraph(" ".join(f"{note[0].upper()}{note[1:]}." for note in notes if note))
    if len(cuts):
        seconds = (cuts.stop - cuts.start).groupby(cuts.reason)
        totals = pd.DataFrame(
            {"cuts": seconds.size(), "seconds": seconds.sum().map("{:,.0f}".format)}
        )
        yield table_html(totals.reset_index())
        listed = cuts[["reason"]].assign(
            **{f"{n} (s)": cuts[n].map("{:.15g}".format) for n in ("start", "stop")}
        )
        yield _details(f"The first {_LISTED} cuts" if len(cuts) > _LISTED else "Each cut", listed)
    if fit.excised:
        holes = "; ".join(
            f"{1e3 * low:.3f} to {1e3 * high:.3f}" for low, high in fit.excised[:_LISTED]
        )
        yield _paragraph(
            f"Frequencies left out, in mHz: {holes}. There the spectrum falls so steeply that "
            "leakage, moving arms or other noise fills it. The fit bridges them."
        )
    if len(lines):
        yield _paragraph(f"{len(lines)} line(s) are modelled apart from the splines:")
        shown = (
            lines.iloc[:_LISTED, :4]
            .map("{:.3g}".format)
            .assign(frequency=lines.frequency.map("{:.7g}".format))
        )
        yield table_html(
            shown.set_axis(["frequency (Hz)", "width (Hz)", "power", "its error"], axis=1)
        )


def _details(title: str, cells: pd.DataFrame) -> str:
    return f"<details><summary>{_text(title)}</summary>{table_html(cells[:_LISTED])}</details>"


def _settings(overlay: Overlay) -> pd.DataFrame:
    def facts(fit: FitState) -> dict[str, object]:
        seen = fit.observation
        source = {"input": seen.name, "layout": seen.layout, "sha256": seen.sha256, "dt": seen.dt}
        return {
            **source,
            "units": seen.units,
            "seed": fit.seed,
            **asdict(fit.recipe),
            **fit.versions,
        }

    by_fit = {label: facts(fit) for label, fit in overlay.fits.items()}
    rows = []
    for name in dict.fromkeys(name for each in by_fit.values() for name in each):
        values = {label: str(each.get(name)) for label, each in by_fit.items()}
        distinct = set(values.values())
        rows.append(
            (
                name,
                distinct.pop()
                if len(distinct) == 1
                else "; ".join(f"{k}: {v}" for k, v in values.items()),
            )
        )
    if overlay.reference:
        rows.append(("reference", f"{overlay.reference.model}, {overlay.reference.builder}"))
    return pd.DataFrame(rows, columns=["setting or version", "value"])
