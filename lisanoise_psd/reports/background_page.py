"""A background's page: the answer, its dependence on the links' freedom, and the spectrum."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lisanoise_psd.models.background.answer import DETECTION, Answer
from lisanoise_psd.models.background.evidence import LIMIT
from lisanoise_psd.reports import sections
from lisanoise_psd.reports.markup import details, escaped, figure, paragraph, table_html
from lisanoise_psd.reports.page import document
from lisanoise_psd.reports.panels import COLOURS, GREY, Drawn, Panel, Sheet
from lisanoise_psd.results import background_tables
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.series.significance import HINT

_OWN, _GALAXY, _LINKS, _CURVE = COLOURS[2], COLOURS[0], COLOURS[1], COLOURS[3]
_POINTS = 120


def background_page(answer: Answer) -> str:
    """Return one HTML file."""
    fit, table = answer.fit, background_tables.by_freedom(answer)
    notes = "".join(f"<li>{escaped(each)}</li>" for each in (*answer.doubts, *answer.cautions))
    worst = " in the worst bin" * (answer.omega.shape[1] > 1)
    rests = [
        Panel(f"The {LIMIT:.0%} limit{worst}", partial(_draw_by_freedom, answer, "limit")),
        Panel("The log Bayes factor", partial(_draw_by_freedom, answer, "log_bayes_factor")),
        Panel("What the data asks for", partial(_draw_by_freedom, answer, "log_evidence")),
    ]
    spectra = [
        Panel("Ω against frequency", partial(_draw_spectrum, answer)),
        Panel("The noise in A", partial(_draw_noise, answer)),
    ]
    if answer.omega.shape[1] == 1:
        spectra.insert(0, Panel("The posterior", partial(_draw_posterior, answer)))
    legend = [
        ("background", {"color": _OWN}),
        ("bins", {"color": "black"}),
        ("power-law sensitivity", {"color": _CURVE, "linestyle": "--"}),
        ("Galaxy", {"color": _GALAXY}),
        ("instrument", {"color": _LINKS}),
    ]
    cells = table.map("{:.3g}".format).reset_index().astype(str)
    parts = [
        f"<h2>The background</h2>{paragraph(answer.sentence)}",
        f"<ul>{notes}</ul>" * bool(notes) + paragraph(answer.priors),
        "<h2>What the answer rests on</h2>",
        figure(
            Drawn(
                Sheet(
                    "Against the freedom of the links' shapes",
                    rests,
                    [("this fit", {"color": _OWN, "linestyle": ":"})],
                )
            ),
            "The links can take the background's shape as far as this prior lets them. The "
            "evidence can rule out too little freedom, but cannot show that any amount is enough.",
        ),
        details(
            "The numbers", cells.set_axis([n.replace("_", " ") for n in cells.columns], axis=1)
        ),
        "<h2>The spectrum</h2>",
        figure(
            Drawn(Sheet("The background, the Galaxy and the instrument", spectra, legend)),
            "The shading is the 90% band, or all below the limit. The bins are free together, with "
            f"bars of one standard error; one within {HINT:g} of zero is drawn as its limit. Any "
            "power law that reaches the dashed curve is five standard errors from zero. Slopes "
            "that the links cannot mimic are seen well below it.",
        ),
        "<h2>The residuals</h2>" + table_html(sections.check_cells({fit.hypothesis: fit})),
        "<h2>The data</h2>",
        *sections.cut_section(fit),
    ]
    return document([fit.observation.name], parts)


def _draw_by_freedom(answer: Answer, column: str, axes: Axes) -> None:
    values = background_tables.by_freedom(answer)[column]
    names = [f"{each:g}" for each in values.index]
    axes.plot(names, values, "o-", color="black", markersize=4, linewidth=1.1)
    axes.axvline(values.index.tolist().index(answer.freedom), color=_OWN, linestyle=":")
    axes.set_xlabel("freedom")
    if column == "limit":
        axes.set(yscale="log", ylabel="Ω", ylim=(values.min() / 2, 2 * values.max()))
        return
    if column == "log_bayes_factor":
        axes.axhline(DETECTION, color=GREY, linewidth=1)
    axes.set_ylabel("log Bayes factor" if column == "log_bayes_factor" else "log evidence")
    if np.abs(values).max() > 100:
        axes.set_yscale("symlog", linthresh=10)
        axes.set_ylim(2 * min(values.min(), -1), 2 * max(values.max(), 1))


def _draw_posterior(answer: Answer, axes: Axes) -> None:
    draws, pivot = answer.omega[:, 0], answer.posterior.form.pivot
    power = int(np.floor(np.log10(draws.max() or 1.0)))
    label = f"Ω at {1e3 * pivot:.3g} mHz, over 1e{power}"
    if answer.slope is None:
        axes.hist(draws / 10.0**power, 40, color=_OWN)
        axes.set(xlabel=label, ylabel="draws")
    else:
        axes.plot(draws / 10.0**power, answer.slope, ".", color=_OWN, markersize=1.5)
        axes.set(xlabel=label, ylabel="slope")


def _draw_spectrum(answer: Answer, axes: Axes) -> None:
    (low, high), posterior = answer.fit.frequency_range, answer.posterior
    f = np.geomspace(low, high, _POINTS)
    draws = np.matvec(posterior.form.shapes(f, posterior.curves[1][:, 0]), answer.omega)
    lower, upper = np.quantile(draws, [0.05, LIMIT], 0)
    curve = background_tables.power_law_sensitivity(answer, f)
    bins = background_tables.binned(answer)
    centres, seen = bins.frequency, bins.omega > HINT * bins.error
    limits = bins.omega.clip(lower=0) + HINT * bins.error
    bottom, top = (
        min(curve.min(), upper[upper > 0].min(initial=np.inf).clip(curve.min() / 10)) / 3,
        3 * limits.max(),
    )
    axes.fill_between(
        f, lower if answer.detected else bottom, upper, color=_OWN, alpha=0.4, linewidth=0
    )
    axes.plot(f, curve, "--", color=_CURVE)
    style: dict[str, Any] = {"color": "black", "linewidth": 1, "markersize": 4}
    axes.errorbar(centres[seen], bins.omega[seen], bins.error[seen], fmt="o", **style)
    axes.plot(centres[~seen], limits[~seen], "v", **style)
    axes.set(xscale="log", yscale="log", xlabel="frequency (Hz)", ylabel="Ω", ylim=(bottom, top))


def _draw_noise(answer: Answer, axes: Axes) -> None:
    """As shares of the whole, since the transfer function spans many decades."""
    fit, (low, high) = answer.fit, answer.fit.frequency_range
    f, basis = np.geomspace(low, high, _POINTS), fit.channels.orthogonal.basis
    powers = [
        diagonal(Evaluator(fit.of(name), basis).spectrum(f))[:, 0]
        for name in ("instrument", "galaxy", "background")
    ]
    for power, colour in zip(powers, (_LINKS, _GALAXY, _OWN), strict=True):
        axes.plot(f, power / np.sum(powers, 0), color=colour)
    axes.set(
        xscale="log",
        yscale="log",
        xlabel="frequency (Hz)",
        ylabel="share of the power",
        ylim=(1e-4, 1.5),
    )
