"""mojito-processor's output: segments that are filtered and perhaps tapered."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError, check_number, prefixed
from lisanoise_psd._files import attribute, dataset
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Cut
from lisanoise_psd.tdi.conventions import LINKS, USUAL_BAND
from lisanoise_psd.tdi.layouts import hdf5_columns
from lisanoise_psd.tdi.layouts.found_table import Table
from lisanoise_psd.tdi.layouts.timeline import Joined, Piece, timeline
from lisanoise_psd.tdi.orbits import Orbits, arms_or_orbits, thinned
from lisanoise_psd.tdi.samples import Samples, StoredSamples

_ALPHAS = {"tukey": 0.025, "planck": 0.05}  # the package's defaults
_MILD = 0.25  # tapered share up to which the tapers are cut, and not divided out
_FAINT = 0.01  # window below which dividing by it would magnify rounding
_MOJITO_DT = 2.5  # s; slower data has been downsampled, whether or not its file says so
_BETA = 31.0  # the package's default Kaiser window
_FLAT = 0.98  # share of the power that the downsampling leaves at the band's end
_NOTICEABLE = 0.95  # share below which the Butterworth filter gets a warning


class _Untapered(StoredSamples):
    def __init__(self, samples: Samples, window: Float[np.ndarray, " n"]) -> None:
        self._samples, self._window = samples, window

    def __len__(self) -> int:
        return len(self._samples)

    def __getitem__(self, stretch: slice) -> Float[np.ndarray, "n p"]:
        return self._samples[stretch] / self._window[stretch, None].clip(_FAINT)


@hdf5_columns.loader
def load(path: Path, file: h5py.File, options: dict[str, Any]) -> Table | None:
    """All segments on one grid, or the one that `group` names."""
    processed = file.get("processed")
    listed = processed if isinstance(processed, h5py.Group) else ()
    names = sorted((n for n in listed if re.fullmatch(r"segment\d+", n)), key=lambda n: int(n[7:]))
    if "group" in options:
        names = [name for name in names if options["group"].strip("/").endswith(name)]
    if not names:
        return None
    tables = [
        hdf5_columns.table_at(path, processed[name], "mojito-processor", options.get("channels"))
        for name in names
    ]
    table = tables[0]
    dt = check_number("dt", options.get("dt", table.dt), 0, exclusive=True)
    window = _settings(file, "window")
    pieces: list[Piece] = []
    gaps, windows, t0 = [], {}, _start(table)
    for name, segment in zip(names, tables, strict=True):
        size, end = len(segment.samples), pieces[-1].place + pieces[-1].size if pieces else 0
        start = _start(segment)
        place = round((start - t0) / dt) if start != t0 else end
        if segment.dt != table.dt or place < end:
            raise InputError(
                f"{name} overlaps the one before it, or has another dt. Choose one with --group."
            )
        if size not in windows:
            windows[size] = _taper(window, size)
        weights, tapered = windows[size]
        samples = segment.samples if weights is None else _Untapered(segment.samples, weights)
        pieces.append(Piece(samples, 0, size, place))
        gaps += [Cut(place + g.start, place + g.stop, g.reason) for g in [*segment.gaps, *tapered]]

    table.samples = joined = Joined(pieces)
    table.gaps, table.times, table.t0 = [*gaps, *joined.gaps()], None, t0
    # process_pipeline divides by the laser frequency, and a SignalProcessor by itself does not.
    table.usual_units, table.generation = "fractional", table.generation or 2
    if "raw/metadata" in file:
        table.laser_frequency = attribute(file["raw/metadata"], "laser_frequency")
    if window:
        table.notes.append(f"each segment's {window.get('window', 'tukey')} window is taken out")
    note_filters(table, dt, _settings(file, "filter"), _settings(file, "downsample"))
    if "arms" not in options and all(f"raw/{name}/ltts" in file for name in names):
        with prefixed("ltts"):
            table.arms = _light_travel_times([file[f"raw/{name}/ltts"] for name in names])
    return table


def _settings(file: h5py.File, step: str) -> dict[str, Any]:
    group = file.get(f"pipeline_params/{step}")
    return {} if group is None else {name: attribute(group, name) for name in group.attrs}


def _start(segment: Table) -> float:
    """A segment with no clock of its own starts at 0."""
    if segment.times is not None:
        line = timeline(segment.times, segment.time_name)
        if len(line.runs) > 1:
            raise InputError("a segment's t jumps. Check that the file is whole.")
        return line.t0
    return 0.0 if segment.t0 is None or np.isnan(segment.t0) else check_number("t0", segment.t0)


def _taper(settings: dict[str, Any], size: int) -> tuple[np.ndarray | None, list[Cut]]:
    """The window to divide by, if any, and the samples that it has spoiled."""
    if not settings:
        return None, []
    name = settings.get("window", "tukey")
    alpha = check_number("the window's alpha", settings.get("alpha", _ALPHAS.get(name, 1)), 0, 1)
    if name == "planck" or (name == "tukey" and alpha <= _MILD):
        ramp = int(np.ceil(alpha * (size - 1) / (2 if name == "tukey" else 1)))
        return None, intervals.labelled(intervals.merged([(0, ramp), (size - ramp, size)]), "taper")
    from scipy import signal  # slow to load

    try:
        window = signal.get_window((name, alpha) if name == "tukey" else name, size, fftbins=False)
    except ValueError:
        raise InputError(f"the window {name!r} is unknown. Process it without one.") from None
    return window, intervals.labelled(intervals.runs(window < _FAINT), "taper")


def _light_travel_times(groups: list[h5py.Group]) -> tuple[float, ...] | Orbits | None:
    tables = []
    for group in groups:
        series = [dataset(group, name, "Use --arms nulls.") for name in ("times", *LINKS)]
        size = min(map(len, series))
        if size > 1:
            step = check_number("the step of times", series[0][1] - series[0][0], 0, exclusive=True)
            tables.append(np.column_stack([values[thinned(size, step)] for values in series]))
    if not tables:
        return None
    rows = np.vstack(tables)
    rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
    return arms_or_orbits(rows[:, 0], rows[:, 1:])


def note_filters(
    table: Table, dt: float, butterworth: dict[str, Any], downsampling: dict[str, Any]
) -> None:
    """End the band where the downsampling's filter sets in, and say what the other one takes."""
    low, high = (butterworth.get(f"{kind}pass_cutoff") for kind in ("high", "low"))
    low = float(low) if isinstance(low, int | float) else 0.0
    high = float(high) if isinstance(high, int | float) else np.inf
    if not low < high:
        raise InputError(f"its filter runs from {low:g} to {high:g} Hz. Process it again.")
    flat = np.inf
    if isinstance(downsampling.get("target_fs"), int | float) or dt > _MOJITO_DT:
        beta = check_number("kaiser_window", downsampling.get("kaiser_window", _BETA), 0, 700)
        flat = float(f"{_flat_share(beta) / (2 * dt):.3g}")
    table.passband, table.flat_to = (low, high), flat
    top = min(high, flat, 0.5 / dt)
    why = ", where the downsampling starts to take power" * (top == flat)
    table.notes.append(f"it is filtered to {low:g} to {top:g} Hz{why}")

    order = check_number("the filter's order", butterworth.get("order", 2), 1, 100)
    edges = np.clip([low, top], *USUAL_BAND)
    kept = _butterworth_power(edges, low, high, order)
    if kept.min() < _NOTICEABLE:
        table.doubts.append(
            f"its Butterworth filter takes up to {1 - kept.min():.0%} of the power at "
            f"{edges[kept.argmin()]:g} Hz. The fit is of the filtered data: filter your signals "
            "alike, or narrow the band"
        )


def _flat_share(beta: float) -> float:
    """Up to which share of the new Nyquist frequency SciPy's `resample_poly` is flat.

    Its filter is a sinc with ten lobes on either side, so the share hardly depends on the ratio.
    """
    lobes = np.linspace(-10, 10, 321)
    taps = np.sinc(lobes) * np.kaiser(len(lobes), beta)
    share = np.linspace(0, 1, 501)
    gain = np.cos(np.pi * np.outer(share, lobes)) @ taps / taps.sum()
    return float(share[np.argmax(np.abs(gain**2 - 1) > 1 - _FLAT) - 1])


def _butterworth_power(
    frequency: Float[np.ndarray, " n"], low: float, high: float, order: float
) -> Float[np.ndarray, " n"]:
    """Of a pass forward and one backward. The digital filter is somewhat flatter than this."""
    offset = (frequency / high - low / frequency) / (1 - low / high)
    return (1 + np.abs(offset) ** (2 * order)) ** -2.0
