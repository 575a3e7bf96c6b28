"""lisainstrument's measurements, from which PyTDI makes X, Y and Z when they are first read."""

import json
import threading
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError, check_integer, check_number, prefixed
from lisanoise_psd._files import attribute
from lisanoise_psd.series.scan import MAX_SAMPLES, check_size
from lisanoise_psd.tdi import clocks, combination
from lisanoise_psd.tdi.conventions import LINKS, as_arms
from lisanoise_psd.tdi.layouts import hdf5_columns
from lisanoise_psd.tdi.layouts.found_table import Table
from lisanoise_psd.tdi.orbits import arms_or_orbits, thinned
from lisanoise_psd.tdi.samples import StoredSamples

_MAX_HELD = 2**28  # samples, which take 6.4 GB
_PAGE = 2**17  # samples that are combined together
_AVERAGED = 1024  # samples of the ranges, against their noise
_SETTLING = 100.0  # s after the start, in which the simulator's filters fill


class _Combined(StoredSamples):
    """PyTDI is slow, so what it has made is kept."""

    def __init__(self, combine: Callable[[range], Iterable[np.ndarray]], span: range) -> None:
        self._combine, self._span = combine, span
        self._pages: dict[int, Float[np.ndarray, "n 3"]] = {}
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._span)

    def __getitem__(self, stretch: slice) -> Float[np.ndarray, "n 3"]:
        start, stop, _ = stretch.indices(len(self))
        parts = [np.zeros((0, 3))]
        for first in range(start - start % _PAGE, stop, _PAGE):
            with self._lock:
                if first not in self._pages:
                    check_size(
                        "The part read of the measurements", len(self._pages) * _PAGE, _MAX_HELD
                    )
                    page = self._span[first : first + _PAGE]
                    self._pages[first] = np.vstack(list(self._combine(page)))
            parts.append(self._pages[first][max(start - first, 0) : stop - first])
        return np.vstack(parts)


@hdf5_columns.loader
def load(path: Path, file: h5py.File, options: dict[str, Any]) -> Table | None:
    """The delays are the measured pseudo-ranges, which also give the arms."""
    if "mprs" not in file or "group" in options:
        return None
    needed = [*combination.beatnotes_in(file).values(), "mprs"]
    sizes = {
        f"{name}/{link}": combination.size_of(file, name, link) for name in needed for link in LINKS
    }
    missing = [name for name, size in sizes.items() if size is None]
    metadata = _metadata(file)
    if "fs" not in metadata:
        missing.insert(0, "attribute metadata_json")
    if missing:
        raise InputError(
            f"it looks like lisainstrument's measurements, but has no {missing[0]}. Give a whole "
            "file from lisainstrument, or run PyTDI yourself and save X, Y and Z."
        )
    fs = check_number("fs", metadata["fs"], 0, exclusive=True)
    size = check_integer("size", max(size or 0 for size in sizes.values()), 2, MAX_SAMPLES)
    if not set(sizes.values()) <= {1, size}:
        raise InputError("its measurements differ in length. Check that the file is whole.")
    t0 = check_number("t0", metadata.get("t0", 0.0))

    settled = min(int(_SETTLING * fs), size // 4)
    width = min(_AVERAGED, size // 4 + 1)
    rows = settled + thinned(size - settled - width + 1, 1 / fs)
    ranges = np.array([combination.values_of(file["mprs"], r, r + width).mean(1) for r in rows])
    times = t0 + (rows + (width - 1) / 2) / fs
    if len(rows) > 1:  # carried straight on to both ends, which the means do not reach
        ends = np.array([t0, t0 + size / fs])
        slopes = (ranges[[1, -1]] - ranges[[0, -2]]) / (times[[1, -1]] - times[[0, -2]])[:, None]
        ranges[[0, -1]] += slopes * (ends - times[[0, -1]])[:, None]
        times[[0, -1]] = ends
    generation = options.get("generation", 2)
    notes = [f"PyTDI makes TDI {generation:g} of the carriers; clock noise is not taken out"]
    apart = 0.0
    if clocks.disagree(ranges):  # T would then hold some of A and E, and more as they drift
        apart = float(np.ptp(clocks.offsets(ranges), axis=1).max())
        ranges = clocks.on_one_clock(ranges)
        notes.append(f"the clocks are up to {apart:.3g} s apart, so Y and Z are moved to that of X")
    with prefixed("mprs"):
        pad = combination.margin(max(as_arms(ranges.max(0))), fs, apart)
        arms = arms_or_orbits(times, ranges)
    span = range(settled + pad, max(size - pad, settled + pad))
    combine = partial(
        combination.combine, path.absolute(), fs, generation, pad=pad, synchronise=bool(apart)
    )
    return Table(
        layout="lisainstrument",
        samples=_Combined(combine, span),
        names=[f"{channel}{int(generation)}" for channel in "XYZ"],
        dt=1 / fs,
        t0=t0 + span.start / fs,
        units="Hz",
        costly=True,
        basis="XYZ",
        generation=generation,
        laser_frequency=metadata.get("central_freq"),
        arms=arms,
        notes=notes,
    )


def _metadata(file: h5py.File) -> dict[str, Any]:
    """Version 1 has an attribute for each setting, and version 2 one for all."""
    try:
        return dict(json.loads(attribute(file, "metadata_json")))
    except (TypeError, ValueError):
        names = {"fs", "t0", "central_freq"} & set(file.attrs)
        return {name: attribute(file, name) for name in names}
