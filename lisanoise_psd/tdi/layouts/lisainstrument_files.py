"""lisainstrument's measurements, from which PyTDI makes X, Y and Z when they are first read."""

import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Float

from lisanoise_psd._amounts import CHUNK, MAX_HELD
from lisanoise_psd._errors import InputError, prefixed
from lisanoise_psd.series.scan import check_size
from lisanoise_psd.tdi import ambiguity, clocks, ranging
from lisanoise_psd.tdi.combination import Combination, margin
from lisanoise_psd.tdi.conventions import NOMINAL_ARM, as_arms
from lisanoise_psd.tdi.layouts import hdf5_columns
from lisanoise_psd.tdi.layouts.found_table import Table
from lisanoise_psd.tdi.measurements import Measurements, measurements_in
from lisanoise_psd.tdi.orbits import Orbits, arms_at, arms_or_orbits
from lisanoise_psd.tdi.samples import StoredSamples

_SETTLING = 100.0  # s after the start, in which the simulator's filters fill


class _Combined(StoredSamples):
    """PyTDI is slow, so what it has made is kept."""

    def __init__(self, combination: Combination, span: range) -> None:
        self._combination, self._span = combination, span
        self._pages: dict[int, Float[np.ndarray, "n 3"]] = {}
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._span)

    def __getitem__(self, stretch: slice) -> Float[np.ndarray, "n 3"]:
        start, stop, _ = stretch.indices(len(self))
        parts = [np.zeros((0, 3))]
        for first in range(start - start % CHUNK, stop, CHUNK):
            with self._lock:
                if first not in self._pages:
                    check_size(
                        "The part read of the measurements", len(self._pages) * CHUNK, MAX_HELD
                    )
                    page = self._span[first : first + CHUNK]
                    self._pages[first] = np.vstack(list(self._combination.chunks(page)))
            parts.append(self._pages[first][max(start - first, 0) : stop - first])
        return np.vstack(parts)


@hdf5_columns.loader
def load(path: Path, file: h5py.File, options: dict[str, Any]) -> Table | None:
    """The delays are the smoothed pseudo-ranges, which also give the arms."""
    if "mprs" not in file or "group" in options:
        return None
    source, cleaned = measurements_in(path, file), "clock" in options.get("clean", ())
    if cleaned and source.lacking:
        raise InputError(
            f"it has no {source.lacking}, without which clock noise cannot be taken out. "
            "Give a whole file from lisainstrument, or leave out --clean (clean=)."
        )
    fs, generation = source.fs, options.get("generation", 2)
    notes = [
        f"PyTDI makes TDI {generation:g} of the carriers, with smoothed ranges; clock noise is "
        + ("taken out through the sidebands" if cleaned else "not taken out"),
    ]
    settled = min(int(_SETTLING * fs), source.size // 4)
    track = ranging.track_of(replace(source, ambiguity=0.0), settled)
    if np.median(np.abs(track.ranges)) > source.ambiguity:  # there is none, or it has been lifted
        source = replace(source, ambiguity=0.0)
    else:
        guess = _guess(options.get("arms"), source.t0 + track.index[1] / fs)
        track = ambiguity.resolved(source, settled, ranging.track_of(source, settled), guess)
    notes += _notes(source)
    ranges, apart = track.ranges, 0.0
    if clocks.disagree(ranges):  # T would then hold some of A and E, and more as they drift
        apart = float(np.ptp(clocks.offsets(ranges), axis=1).max())
        ranges = clocks.on_one_clock(ranges)
        notes.append(f"the clocks are up to {apart:.3g} s apart, so Y and Z are moved to that of X")
    with prefixed("mprs"):
        pad = margin(max(as_arms(ranges.max(0))), fs, apart, _longest_electronic(source))
        arms = arms_or_orbits(source.t0 + track.index / fs, ranges)
    span = range(settled + pad, max(source.size - pad, settled + pad))
    combination = Combination(
        source=source,
        delays=ranging.Delays(source, settled, track),
        generation=generation,
        pad=pad,
        synchronise=bool(apart),
        without_clock=cleaned,
    )
    can_clean = not (cleaned or source.lacking)
    doubts = []
    if source.lacking and source.has_clock_noise:
        doubts.append(
            f"it was simulated with clock noise, but has no {source.lacking}, so that noise can "
            "be neither measured nor taken out. A fit includes it"
        )
    return Table(
        layout="lisainstrument",
        samples=_Combined(combination, span),
        clock_free=_Combined(replace(combination, without_clock=True), span) if can_clean else None,
        names=[f"{channel}{int(generation)}" for channel in "XYZ"],
        dt=1 / fs,
        t0=source.t0 + span.start / fs,
        units="Hz",
        costly=True,
        combined=not options.keys() & {"arms", "dt"},
        basis="XYZ",
        generation=generation,
        laser_frequency=source.laser_frequency,
        arms=arms,
        notes=notes,
        doubts=doubts,
    )


def _notes(source: Measurements) -> list[str]:
    """Say which of the simulator's settings are allowed for."""
    electronic, bias = _longest_electronic(source), np.abs(source.ranging_biases).max()
    notes = {
        f"the anti-aliasing filter's delay of {source.filter_delay:g} s is taken out of the "
        "times": source.filter_delay,
        f"electronic delays of up to {electronic:.3g} s are taken out": electronic,
        f"ranging biases of up to {bias:.3g} s are taken out": bias,
        f"the ranges' ambiguity of {source.ambiguity:.3g} s is resolved": source.ambiguity,
    }
    return [note for note, size in notes.items() if size]


def _longest_electronic(source: Measurements) -> float:
    return float(np.abs(list(source.electronic_delays.values())).max())


def _guess(arms: Any, t: float) -> tuple[float, ...]:
    """Return the user's arms at time `t`, or else LISA's."""
    if isinstance(arms, Orbits):
        return arms_at(arms, t)
    return as_arms(NOMINAL_ARM if arms is None or isinstance(arms, str) else arms)
