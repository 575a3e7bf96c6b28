"""The sheets of a budget: its parts, each link, the sky through the year, and what it leaves."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes

from lisanoise_psd._amounts import DAY
from lisanoise_psd.inference.posterior import BAND_DRAWS, BAND_QUANTILES, quantiles
from lisanoise_psd.instrument.catalogue import Catalogue
from lisanoise_psd.instrument.component import KINDS, LINK_NOISES
from lisanoise_psd.models.budget.findings import WORDS
from lisanoise_psd.models.budget.summary import budget_of
from lisanoise_psd.reports.departure import Departure, departure_of
from lisanoise_psd.reports.overlay import MESH, POINTS, SURE_LEVEL, Overlay
from lisanoise_psd.reports.panels import COLOURS, GREY, Panel, Sheet
from lisanoise_psd.results.display import POWER_UNITS, draw_band, plotted_frequencies, with_breaks
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.matrices import diagonal

_HUES = {"oms": ("Blues", COLOURS[2]), "test_mass": ("Oranges", COLOURS[3])}  # of shades, and one
_ADDED = "Purples", COLOURS[4]
_BASELINE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.8}
_SURE: dict[str, Any] = {"color": "#555555", "linewidth": 3.0, "solid_capstyle": "butt"}


def budget_sheets(overlay: Overlay) -> dict[str, Sheet]:
    """None unless one of the fits is a budget."""
    if overlay.budget is None:
        return {}
    fit = overlay.fits[overlay.budget]
    sheets = {"budget": _stack_sheet(overlay, fit), "links": _link_sheet(fit)}
    if budget_of(fit).posterior.terms.has_sky:
        sheets["sky"] = _sky_sheet(fit)
    if drifts := budget_of(fit).drifts:
        sheets["link_drift"] = _drift_sheet(fit, drifts)
    if departure := departure_of(overlay):
        sheets["departure"] = _departure_sheet(overlay, fit, departure)
    return sheets


def _stack_sheet(overlay: Overlay, fit: FitState) -> Sheet:
    frequency, basis = (
        plotted_frequencies(fit, fit.frequency_range, POINTS, 120),
        fit.channels.basis,
    )
    shown = with_breaks(fit, frequency)

    def power(component: str | None) -> Float[np.ndarray, "nf p"]:
        evaluator = replace(overlay.evaluator(fit.of(component)), basis=basis)
        return diagonal(evaluator.spectrum(frequency))

    whole, catalogue = power(None), budget_of(fit).catalogue
    fills = {**_shades(catalogue), "sky": COLOURS[1], "lines": GREY}
    colours = {kind: _colour(kind) for kind in KINDS}
    colours |= {noise.name: fills[noise.name] for noise in catalogue.added} | {"sky": fills["sky"]}
    parts = {name: power(name) for name in fills | colours}
    present = [name for name in colours if parts[name].any()]

    def spectra(channel: int, axes: Axes) -> None:
        axes.plot(shown, whole[:, channel], color="black", linewidth=2.2)
        for name in present:
            axes.plot(shown, parts[name][:, channel], color=colours[name], linewidth=1.1)
        low, high = np.quantile(whole[np.isfinite(shown), channel], [0.02, 1])
        axes.set(yscale="log", ylim=(low / 300, 3 * high), ylabel=POWER_UNITS[overlay.units])
        _along_frequency(axes, fit)

    def shares(channel: int, axes: Axes) -> None:
        # With a backlink that is not named, the links sum to a little more than the whole.
        stacked = np.array([parts[name][:, channel] for name in fills])
        stacked /= np.maximum(stacked.sum(0), whole[:, channel])
        axes.stackplot(frequency, stacked, colors=list(fills.values()), linewidth=0)
        axes.set(ylim=(0, 1), ylabel="share of the power")
        _along_frequency(axes, fit)

    names = list(enumerate(fit.channels.names))
    panels = [Panel(f"S_{name * 2}", partial(spectra, i)) for i, name in names]
    panels += [Panel(f"S_{name * 2}, link by link", partial(shares, i)) for i, name in names]
    legend = [("all", {"color": "black"})]
    legend += [(WORDS.get(name, name), {"color": colours[name]}) for name in present]
    legend += [("lines", {"color": GREY})] * bool(fit.lines)
    title = _titled(fit, "noise budget; from light to dark, the links 12, 23, 31, 13, 32 and 21")
    return Sheet(title, panels, legend, len(names))


def _link_sheet(fit: FitState) -> Sheet:
    frequency = plotted_frequencies(fit, fit.frequency_range, 4 * POINTS, 0)
    curves = quantiles(budget_of(fit).ratios(frequency, BAND_DRAWS), BAND_QUANTILES) ** 0.5
    catalogue = budget_of(fit).catalogue

    def draw(link: int, axes: Axes) -> None:
        kind = curves[..., catalogue.members(_kind(catalogue.names[link]))]
        axes.axhline(1.0, **_BASELINE)
        draw_band(axes, frequency, curves[..., link], color=_colour(catalogue.names[link]))
        top, least = 1.08 * max(kind.max(), 1.0), min(kind[2].min(), 1.0)
        if top > 10 * least > 0:  # as where the data leaves a break open
            axes.set(yscale="log", ylim=(least / 4, top))
        else:
            axes.set_ylim(0, top)
        axes.set_ylabel("amplitude over the baseline's")
        _along_frequency(axes, fit)

    panels = [
        Panel(name, partial(draw, i), verbatim=True) for i, name in enumerate(catalogue.names)
    ]
    return Sheet(_titled(fit, "each link, with its 90% band"), panels, [("baseline", _BASELINE)])


def _drift_sheet(fit: FitState, drifts: dict[str, Float[np.ndarray, "draws nt"]]) -> Sheet:
    days = (fit.times() - fit.time_range[0]) / DAY

    def draw(name: str, axes: Axes) -> None:
        colour = _colour(name.partition(" + ")[0])
        axes.axhline(1.0, **_BASELINE)
        draw_band(axes, days, quantiles(drifts[name], BAND_QUANTILES) ** 0.5, color=colour)
        axes.set(xlabel="days from the start", xmargin=0, ylabel="amplitude over its mean")

    panels = [Panel(name, partial(draw, name), verbatim=True) for name in drifts]
    return Sheet(_titled(fit, "links that drift, with 90% bands"), panels, [])


def _sky_sheet(fit: FitState) -> Sheet:
    time, (frequency, ratio) = np.linspace(*fit.time_range, MESH), budget_of(fit).sky_ratio()
    loudest, sky = frequency[[ratio.argmax()]], fit.of("sky")
    draws = [
        Evaluator(sky, "AE", t=t).draws(loudest, min(BAND_DRAWS, fit.n_draws))
        for t in time.tolist()
    ]
    matrices = np.concatenate(draws, 1).real
    power = diagonal(matrices)
    correlation = matrices[..., 0, 1] / np.sqrt(power.prod(-1)).clip(np.finfo(float).tiny)
    curves = quantiles(np.dstack([power / power.mean(), correlation]), BAND_QUANTILES)

    def draw(index: int, axes: Axes) -> None:
        draw_band(axes, (time - time[0]) / DAY, curves[..., index], color=COLOURS[1])
        axes.set(xlabel="days from the start", xmargin=0)
        if index < 2:
            axes.set(ylim=(0, 1.08 * curves[..., :2].max()), ylabel="over the mean of A and E")
        else:
            axes.set_ylim(np.array([-1.1, 1.1]) * max(np.abs(curves[..., 2]).max(), 0.1))

    titles = "power in A", "power in E", "correlation of A and E"
    panels = [Panel(title, partial(draw, index)) for index, title in enumerate(titles)]
    return Sheet(_titled(fit, f"the sky through time, at {1e3 * loudest[0]:.2g} mHz"), panels, [])


def _departure_sheet(overlay: Overlay, fit: FitState, departure: Departure) -> Sheet:
    frequency, names = with_breaks(fit, departure.frequency), departure.channels

    def draw(row: int, column: int, axes: Axes) -> None:
        part = np.real if row >= column else np.imag
        axes.axhline(0.0, **_BASELINE)
        draw_band(axes, frequency, part(departure.curves[..., row, column]), color=COLOURS[2])
        place = np.where(departure.sure[:, row, column], 0.975, np.nan)
        axes.plot(frequency, place, transform=axes.get_xaxis_transform(), **_SURE)
        _along_frequency(axes, fit)

    panels = [
        Panel(departure.entry(row, column), partial(draw, row, column))
        for row, column in np.ndindex(len(names), len(names))
    ]
    legend = [
        (f"{overlay.baseline} less the budget", {"color": COLOURS[2]}),
        (f"not zero, at {SURE_LEVEL:.0%}", _SURE),
    ]
    return Sheet(
        _titled(fit, "what the budget leaves, over its own PSDs"), panels, legend, len(names)
    )


def _colour(name: str) -> str:
    """Return that of a noise's kind."""
    return _HUES.get(_kind(name), _ADDED)[1]


def _kind(name: str) -> str:
    return name.rpartition("_")[0] if name in LINK_NOISES else name


def _shades(catalogue: Catalogue) -> dict[str, Any]:
    """Return a colour for each noise: from light to dark within each hue."""
    hues, shades = (
        [_HUES.get(_kind(name), _ADDED)[0] for name in catalogue.names],
        dict[str, Any](),
    )
    for hue in dict.fromkeys(hues):
        names = [name for name, own in zip(catalogue.names, hues, strict=True) if own == hue]
        depths = np.linspace(0.9, 0.35, len(names))[::-1]
        shades |= dict(zip(names, colormaps[hue](depths), strict=True))
    return shades


def _along_frequency(axes: Axes, fit: FitState) -> None:
    axes.set(xscale="log", xlim=fit.frequency_range, xlabel="frequency (Hz)")


def _titled(fit: FitState, subject: str) -> str:
    return f"{Path(fit.observation.name).name[-40:]}: {subject}"
