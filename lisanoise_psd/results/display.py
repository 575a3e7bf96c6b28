"""A fit in a notebook: a short summary, and one entry of its matrix on Matplotlib axes."""

import re
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.inference.posterior import BAND_LEVEL
from lisanoise_psd.results.check_outcome import where
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import Interval, outside
from lisanoise_psd.tdi.conventions import BASES
from lisanoise_psd.wishart.bins import FrequencyAxis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POWER_UNITS = {"Hz": "Hz²/Hz", "fractional": "1/Hz", None: "(input units)²/Hz"}
SYMBOL = re.compile(r"\b([SΔ])_([A-Z]+|\d+,\d+)\b")  # as our own labels spell S_XX and Δ_PSD
_PLOTTED = 400  # frequencies


def typeset(label: str) -> str:
    """One of our own labels, with its subscripts in Matplotlib's mathtext."""
    return SYMBOL.sub(r"$\1_\\mathrm{\2}$", label)


def plotted_frequencies(
    state: FitState, band: Interval, n: int, most_extra: int | None = _PLOTTED
) -> Float[np.ndarray, " nf"]:
    """About `n` points that resolve both ends of `band`, and more at the nulls' edges and lines."""
    grid = FrequencyAxis(*band, 0.5).frequency(np.linspace(0, 1, n))
    holes = [(low * 0.9999, (low + high) / 2, high * 1.0001) for low, high in state.excised[:40]]
    steps = [np.append((s.edges[1:] + s.edges[:-1]) / 2, s.edges[[0, -1]]) for s in state.lines]
    extra = np.concatenate([np.ravel(holes), *steps])[:most_extra]
    return np.union1d(grid, extra[(extra > band[0]) & (extra < band[1])])


def with_breaks(state: FitState, frequency: Float[np.ndarray, " nf"]) -> Float[np.ndarray, " nf"]:
    """NaN where no data was used, so that a drawn line breaks there."""
    return np.where(outside(frequency, state.excised), frequency, np.nan)


def entry_of(state: FitState, entry: Any) -> tuple[int, int, str | None, str]:
    """The row, column, basis and name of an entry such as "XY", "AA" or, for a series, (0, 1)."""
    n_channels, bases = state.channels.size, state.channels.bases
    if bases:
        name = bases[0][0] if entry is None else str(entry).upper()
        name *= 1 + (len(name) == 1)
        for basis in (*bases, *BASES):  # the evaluator says why the others cannot be had
            if len(name) == 2 and set(name) <= set(basis):
                return basis.index(name[0]), basis.index(name[1]), basis, name
        raise InputError(
            f'entry is {entry!r}. Give two channels of one basis, as in "{bases[0][:2]}" or "AA".'
        )
    pair = (0, 0) if entry is None else entry
    if not (isinstance(pair, tuple) and len(pair) == 2 and set(pair) <= set(range(n_channels))):
        raise InputError(
            f"entry is {entry!r}. Give a row and column below {n_channels}, as in (0, 0)."
        )
    return pair[0], pair[1], None, f"{pair[0]},{pair[1]}"


def draw_entry(
    state: FitState,
    entry: Any,
    axes: "Axes | None",
    units: str | None,
    t: float | None,
    style: dict[str, Any],
) -> "Axes":
    """A PSD or a coherence, with its 90% band."""
    row, column, basis, name = entry_of(state, entry)
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots()[1]
    f = plotted_frequencies(state, state.frequency_range, _PLOTTED)
    evaluator = Evaluator(state, basis, units if row == column else None, t)
    if row == column:
        curves = np.array([evaluator.spectrum(f), *evaluator.band(f, BAND_LEVEL)])
        axes.set(yscale="log", ylabel=typeset(f"S_{name} ({POWER_UNITS[units or state.units]})"))
    else:
        curves = np.array([evaluator.coherence(f), *evaluator.coherence_band(f, BAND_LEVEL)])
        axes.set(ylabel=f"coherence {name}")
    shown = curves[:, :, row, column].real
    draw_band(axes, with_breaks(state, f), shown, **{"label": state.hypothesis, **style})
    axes.set(xscale="log", xlabel="frequency (Hz)")
    return axes


def draw_band(
    axes: "Axes",
    frequency: Float[np.ndarray, " nf"],
    curves: Float[np.ndarray, "3 nf"],
    **style: Any,
) -> None:
    """A line, and the band between the two other curves in its colour."""
    (line,) = axes.plot(frequency, curves[0], **{"linewidth": 1.1, **style})
    axes.fill_between(
        frequency, curves[1], curves[2], color=line.get_color(), alpha=0.3, linewidth=0
    )


def summary(state: FitState) -> dict[str, str]:
    """The few facts that a user looks for first."""
    seen, diagnostics = state.observation, state.diagnostics
    failed = [f"{name} ({where(c)})" for name, c in state.checks.items() if not c.passed]
    sampler = "approximate" if diagnostics.approximate else "converged"
    if not diagnostics.converged:
        sampler = "NOT CONVERGED: " + "; ".join(diagnostics.problems)
    facts = {
        "hypothesis": state.hypothesis,
        "data": f"{seen.name}, {seen.n_used / seen.n_samples:.1%} of {seen.n_samples:,} samples",
        "band": "{:g} to {:g} Hz".format(*state.frequency_range),
        "arms": state.geometry.describe() if state.geometry else "",
        "segments": str(len(state.segments)) if len(state.segments) > 1 else "",
        "lines": str(len({line.region for line in state.lines}) or ""),
        "posterior": f"{diagnostics.method}, {sampler}",
        "residuals": "not " + "; not ".join(failed)
        if failed
        else "pass every check" * bool(state.checks),
    }
    return {name: text for name, text in facts.items() if text}


def as_html(facts: dict[str, str]) -> str:
    """A table in which every cell stays text."""
    rows = (
        f'<tr><th>{escape(name)}</th><td style="text-align:left">{escape(text)}</td></tr>'
        for name, text in facts.items()
    )
    return f"<table>{''.join(rows)}</table>"
