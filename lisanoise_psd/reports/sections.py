"""What the report says of the fits: its longer sections, captions and tables."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from lisanoise_psd.evaluation.metrics import snr_factors
from lisanoise_psd.evaluation.verdict import Verdict
from lisanoise_psd.models.budget.summary import budget_of
from lisanoise_psd.reports import table_text
from lisanoise_psd.reports.departure import departure_of
from lisanoise_psd.reports.markup import (
    LISTED,
    details,
    figure,
    paragraph,
    table_html,
)
from lisanoise_psd.reports.overlay import SURE_LEVEL, Overlay
from lisanoise_psd.reports.panels import Drawn
from lisanoise_psd.results.change_table import change_sentence, change_table
from lisanoise_psd.results.check_outcome import Check, where
from lisanoise_psd.results.data_frames import cut_table, line_table
from lisanoise_psd.results.display import summary
from lisanoise_psd.results.glitch_excess import excess_sentence
from lisanoise_psd.results.glitch_table import glitch_table
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import described, outside, runs


def time_section(fit: FitState, sheets: Mapping[str, Drawn], said: bool) -> Iterator[str]:
    """Yield the section on change with time. The verdict may have `said` its sentence already."""
    if not fit.history:
        return
    yield "<h2>Change with time</h2>" + paragraph(change_sentence(fit)) * (not said)
    if len(found := change_table(fit)):
        cells = found.iloc[:, 1:].map("{:.3g}".format)
        cells.insert(0, "channels", found.channels.map(" and ".join))
        names = "channels", "from (Hz)", "to (Hz)", "least", "greatest", "p-value"
        yield details("Where the data changes", cells.set_axis(names, axis=1))
    if "surface" in sheets:
        yield figure(
            sheets["surface"],
            "The arms' motion is taken out, and coherences are real parts. The outlines enclose "
            "what a band that is simultaneous over the whole panel tells from no change.",
        )
    yield figure(
        sheets["whitened"],
        "Each block is whitened by the fit at its own time, so a correct fit leaves only speckle.",
    )


def budget_section(overlay: Overlay, fit: FitState, sheets: Mapping[str, Drawn]) -> Iterator[str]:
    """Yield the sections of a budget."""
    budget = budget_of(fit)
    yield "<h2>The budget</h2>"
    yield from map(paragraph, [*budget.loudest, *budget.findings])
    yield figure(sheets["budget"], "It is that of the middle of the data." * fit.follows_time)
    yield from (table_html(table_text.level_cells(table)) for table in budget.tables.values())
    yield paragraph("Sums are in quadrature. The last two are those of all six links of a kind.")
    if "link_drift" in sheets:
        yield "<h2>The links through time</h2>" + figure(
            sheets["link_drift"],
            "Two links that the data confuses are summed. The others are held constant.",
        )
    yield "<h2>Each link</h2>" + figure(
        sheets["links"],
        "The baseline is the declared one, or else noise4a's, with continuous filters. Wherever a "
        "link adds little to the noise, its curve and its band rest on the prior of its shape.",
    )
    if "sky" in sheets:
        yield "<h2>The sky through the year</h2>" + figure(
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
        yield "<h2>What is left unexplained</h2>" + figure(
            sheets["departure"],
            f"The bands are the 90% ones of {overlay.baseline}. The bars mark where its "
            f"simultaneous {SURE_LEVEL:.0%} band excludes the budget. {found}",
        )


def sure_coherences(overlay: Overlay) -> str:
    """Say where the baseline's coherences are surely not zero."""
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
        f"The bars mark where a simultaneous {SURE_LEVEL:.0%} band of {overlay.baseline} "
        f"excludes zero: {pairs}."
    )


def cost_caption(overlay: Overlay) -> str:
    """Say how far each other fit would misstate a signal-to-noise ratio."""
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


def at_a_glance(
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


def check_cells(fits: Mapping[str, FitState]) -> pd.DataFrame:
    """The p-values, in a column for each check."""

    def cell(check: Check | None) -> str:
        if check is None:
            return "-"
        p_value = f"{check.p_value:.2g}" if check.p_value > 1e-99 else "<1e-99"
        return f"passes ({p_value})" if check.passed else f"FAILS ({p_value}) at {where(check)}"

    names = dict.fromkeys(name for fit in fits.values() for name in fit.checks)
    rows = [(label, *(cell(fit.checks.get(name)) for name in names)) for label, fit in fits.items()]
    return pd.DataFrame(rows, columns=["fit", *names])


def cut_section(fit: FitState) -> Iterator[str]:
    """Yield what was left out of a fit, in time and in frequency."""
    facts, cuts, lines = summary(fit), cut_table(fit), line_table(fit)
    notes = [f"Used: {facts['data']}", facts.get("arms"), *fit.observation.notes]
    yield paragraph(" ".join(f"{note[0].upper()}{note[1:]}." for note in notes if note))
    if len(cuts):
        seconds = (cuts.stop - cuts.start).groupby(cuts.reason)
        totals = pd.DataFrame(
            {"cuts": seconds.size(), "seconds": seconds.sum().map("{:,.0f}".format)}
        )
        yield table_html(totals.reset_index())
        listed = cuts[["reason"]].assign(
            **{f"{n} (s)": cuts[n].map("{:.15g}".format) for n in ("start", "stop")}
        )
        yield details(f"The first {LISTED} cuts" if len(cuts) > LISTED else "Each cut", listed)
    yield from glitch_section(fit)
    if fit.excised:
        holes = "; ".join(
            f"{1e3 * low:.3f} to {1e3 * high:.3f}" for low, high in fit.excised[:LISTED]
        )
        yield paragraph(
            f"Frequencies left out, in mHz: {holes}. There the spectrum falls so steeply that "
            "leakage, moving arms or other noise fills it. The fit bridges them."
        )
    if len(lines):
        yield paragraph(f"{len(lines)} line(s) are modelled apart from the splines:")
        shown = (
            lines.iloc[:LISTED, :4]
            .map("{:.3g}".format)
            .assign(frequency=lines.frequency.map("{:.7g}".format))
        )
        yield table_html(
            shown.set_axis(["frequency (Hz)", "width (Hz)", "power", "its error"], axis=1)
        )


def glitch_section(fit: FitState) -> Iterator[str]:
    """Yield the loudest glitches, and what the faint ones do to the fit."""
    if not fit.glitches:
        return
    table = glitch_table(fit).sort_values("snr", ascending=False)
    counts = ", ".join(f"{name}: {n}" for name, n in table.origin.value_counts().items())
    yield paragraph(
        f"{len(table)} glitch(es) were found, and {table.cut.sum()} of them cut. Their likeliest "
        f"origins are {counts}. {excess_sentence(fit)}"
    )
    cells = {
        "time (s)": table.time.map("{:.0f}".format),
        "duration (s)": table.duration.map("{:.3g}".format),
        "SNR": table.snr.map("{:.3g}".format),
        "size": table["size"].map("{:.3g} ".format) + table.unit,
        "origin": table.origin,
        "probability": table.probability.map("{:.2f}".format),
        "cut": table.cut.map({True: "yes", False: "no"}),
    }
    title = f"The {LISTED} loudest glitches" if len(table) > LISTED else "Each glitch"
    yield details(title, pd.DataFrame(cells).replace(r"^nan ?$", "-", regex=True))


def setting_cells(overlay: Overlay) -> pd.DataFrame:
    """Return the inputs, settings and versions, each once where the fits agree."""

    def facts(fit: FitState) -> dict[str, object]:
        seen = fit.observation
        source = {"input": seen.name, "layout": seen.layout, "sha256": seen.sha256, "dt": seen.dt}
        return {
            **source,
            **({"files": ", ".join(Path(file).name for file in seen.files)} if seen.files else {}),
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
