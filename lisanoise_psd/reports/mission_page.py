"""A monitor's page: its alarms, each link's level through time, the duty cycle and the glitches."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes

from lisanoise_psd._amounts import DAY
from lisanoise_psd.mission.bulletin import Bulletin, described, usable_share
from lisanoise_psd.mission.link_patterns import NAMES
from lisanoise_psd.mission.state_folder import State
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.reports.markup import LISTED, details, escaped, figure, paragraph
from lisanoise_psd.reports.page import document
from lisanoise_psd.reports.panels import COLOURS, GREY, Drawn, Panel, Sheet
from lisanoise_psd.series import intervals

_LEVEL, _ALARM = COLOURS[2], COLOURS[3]
_RUN = 14  # blocks in a mean, which then measures the test masses under the Galaxy to about half
_BARS = 60  # at most, each of whole days


def mission_page(bulletin: Bulletin, on_fit: str) -> str:
    """Return one HTML file. `on_fit` says what became of the latest fit."""
    state = bulletin.after
    seen, store = _prepared(state).observation, state.store
    alarms = [f"<li>Change {escaped(described(a, seen.t0))}</li>" for a in state.watch.alarms[::-1]]
    files = [
        (
            Path(each.name).name,
            *(f"{store.first.time(sample):.15g}" for sample in (each.start, each.stop)),
            f"{usable_share(state, [each]):.1%}",
        )
        for each in store.deliveries[::-1][: LISTED + 1]
    ]
    links = [Panel(name, partial(_draw_level, state, index)) for index, name in enumerate(NAMES)]
    legend = [("each block", {"color": _LEVEL}), ("an alarm", {"color": _ALARM, "linestyle": "--"})]
    use = [
        Panel("Duty cycle", partial(_draw_use, state, False)),
        Panel("Glitches that were cut", partial(_draw_use, state, True)),
    ]
    sections = [
        paragraph(f"{bulletin.text()} {on_fit}"),
        "<h2>Alarms</h2>",
        f"<ul>{''.join(alarms[:LISTED])}</ul>" if alarms else paragraph("There has been none."),
        "<h2>The links</h2>",
        figure(
            Drawn(Sheet("Each link's power over its median", [*links[3:], *links[:3]], legend)),
            "The bars reach one standard error, and a black line joins the means of 14 blocks. "
            "The sky is left free, and all links are measured "
            "together, so an alarm can show a change that a single panel hides. The shapes are "
            "taken to be the baseline's: for the levels themselves, fit the budget.",
        ),
        "<h2>The data</h2>",
        figure(
            Drawn(Sheet("What could be used", use, [])),
            "Glitches are counted in the usable time. Neighbours that one cut takes count as one.",
        ),
        details(
            f"The latest {LISTED} files" if len(files) > LISTED else "Each file",
            pd.DataFrame(files, columns=["file", "start (s)", "stop (s)", "usable"]),
        ),
    ]
    return document([Path(seen.name).name], sections)


def _prepared(state: State) -> Prepared:
    assert state.prepared is not None
    return state.prepared


def _draw_level(state: State, index: int, axes: Axes) -> None:
    seen, block = _prepared(state).observation, state.store.plan.grid.length * state.store.first.dt
    if levels := state.watch.levels:
        days = (np.array(list(levels)) - seen.t0 + block / 2) / DAY
        power, error = np.array(list(levels.values()))[:, :, index].T
        usual = max(np.median(power), np.median(error) / len(power) ** 0.5)
        power, error = power / usual, error / usual
        axes.errorbar(days, power, error, fmt=".", markersize=3, color=_LEVEL, ecolor=GREY, lw=0.8)
        starts = np.arange(0, len(days) * (len(days) > 2 * _RUN), _RUN)
        if len(starts):
            sums = np.add.reduceat(np.array([days, power, 1 + 0 * days]) / error**2, starts, 1)
            axes.plot(*sums[:2] / sums[2], color="black", linewidth=1.2, zorder=3)
        # A few hours of data have errors that would dwarf all else.
        sure = error <= 2 * np.median(error)
        low, high = (power - error)[sure].min(), (power + error)[sure].max()
        axes.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
    for alarm in state.watch.alarms:
        if not alarm.causes or NAMES[index] in alarm.causes or alarm.causes[0] not in NAMES:
            axes.axvline((alarm.start - seen.t0) / DAY, color=_ALARM, linestyle="--", linewidth=1)
    axes.set(xlim=(0, seen.n_samples * seen.dt / DAY), xlabel="day", ylabel="power / median")


def _draw_use(state: State, glitches: bool, axes: Axes) -> None:
    seen, cuts = _prepared(state).observation, _prepared(state).cuts
    days = seen.n_samples * seen.dt / DAY
    edges = np.append(np.arange(0, days, np.ceil(days / _BARS)), days)
    usable = intervals.complement(intervals.covered(cuts), 0, seen.n_samples) * seen.dt / DAY
    held: Float[np.ndarray, " bars"] = np.diff(edges.clip(usable[:, :1], usable[:, 1:]).sum(0))
    if glitches:
        times = [cut.start * seen.dt / DAY for cut in cuts if cut.reason == "glitch"]
        values = np.histogram(times, edges)[0] / np.where(held > 0, held, np.inf)
    else:
        values = 100 * held / np.diff(edges)
    axes.stairs(values, edges, fill=True, color=_LEVEL)
    axes.set(xlim=(0, days), xlabel="day", ylabel="in a day" if glitches else "usable (%)")
    axes.set_ylim(0, 1.05 * max(values.max(), 1) if glitches else 100)
