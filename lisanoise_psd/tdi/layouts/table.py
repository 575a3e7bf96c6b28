"""From three channels and perhaps a time column to a record: what all loaders end with."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError, check_number
from lisanoise_psd.pspline import intervals
from lisanoise_psd.pspline.intervals import Cut, Interval
from lisanoise_psd.pspline.series import check_gap_count, check_size
from lisanoise_psd.tdi.conventions import LASER_FREQUENCY, XYZ_TO_AET, Basis, Units
from lisanoise_psd.tdi.layouts.naming import Choice
from lisanoise_psd.tdi.layouts.timeline import Joined, Piece, timeline
from lisanoise_psd.tdi.orbits import Orbits
from lisanoise_psd.tdi.record import TDI, Origin
from lisanoise_psd.tdi.samples import Columns, Samples

_CHUNK = 2**22  # flags
_PROBE_SECONDS = 40_000.0
_PROBE_PLACES = 8
_QUIET_BAND = 5e-4, 4e-3  # Hz, where T is far below A and E
_SPREADS: dict[Units, Interval] = {"fractional": (1e-26, 1e-15), "Hz": (1e-11, 1e-1)}


@dataclass(kw_only=True)
class Table:
    """What a loader has found. None stands for what the file does not say."""

    layout: str
    samples: Samples
    names: Sequence[str]  # of the three channels
    times: Samples | None = None
    time_name: str = "t"
    time_unit: float = 1.0  # s
    time_rounding: float = 0.0
    flags: Samples | None = None  # anything but zero marks a gap
    dt: Any = None
    t0: Any = None
    units: Units | None = None
    usual_units: Units | None = None  # unless the samples are clearly in the others
    basis: Basis | None = None
    generation: float | None = None
    generation_guessed: bool = False
    laser_frequency: Any = None
    arms: tuple[float, ...] | Orbits | None = None
    passband: Interval = (0.0, np.inf)
    gaps: list[Cut] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def check_columns(names: Sequence[str], columns: Sequence[Any], lengths: Sequence[int]) -> None:
    """Refuse columns that are not real numbers of one length."""
    for name, dtype, length in zip(names, columns, lengths, strict=True):
        if dtype.kind not in "fiub":
            raise InputError(f"{name} has type {dtype}. Store it as one row of real numbers.")
        if length != lengths[0]:
            raise InputError(
                f"{name} has {length:,} samples but {names[0]} has {lengths[0]:,}. "
                "Cut the channels to the same length."
            )
    check_size("it", lengths[0])


def table_of(
    layout: str, names: Sequence[str], choice: Choice, column: Callable[[int], np.ndarray]
) -> Table:
    """The table of the chosen columns, each of which is fetched once."""
    used = [*choice.channels, *(i for i in (choice.time, choice.flags) if i is not None)]
    shown = {index: names[index] or f"column {index + 1}" for index in used}
    columns = {index: column(index) for index in used}
    for index, values in columns.items():
        if values.size != max(values.shape, default=0):
            raise InputError(f"{shown[index]} has shape {values.shape}. Store it as one row.")
        columns[index] = values.reshape(-1)
    arrays = list(columns.values())
    check_columns(list(shown.values()), [a.dtype for a in arrays], [len(a) for a in arrays])
    return Table(
        layout=layout,
        samples=Columns([columns[index] for index in choice.channels]),
        names=[names[index] for index in choice.channels],
        times=None if choice.time is None else Columns([columns[choice.time]]),
        time_name="the time" if choice.time is None else shown[choice.time],
        time_unit=choice.time_unit,
        flags=None if choice.flags is None else Columns([columns[choice.flags]]),
        basis=choice.basis,
        generation=choice.generation,
    )


def to_record(table: Table, options: dict[str, Any]) -> TDI:
    """Settle the sampling, units and basis from the file, the `options` or the data itself."""
    samples, gaps, notes = table.samples, [*table.gaps, *_flagged(table.flags)], [*table.notes]
    dt = options.get("dt", table.dt)
    t0 = table.t0
    if table.times is not None and not _is_empty(gaps, len(samples)):
        line = timeline(table.times, table.time_name, table.time_rounding)
        step, t0 = line.step * table.time_unit, line.t0 * table.time_unit
        if dt is None:
            dt = step
        elif abs(check_number("dt", dt, 0, exclusive=True) / step - 1) > 0.01:
            if "dt" not in options:
                raise InputError(
                    f"{table.time_name} steps by {step:g} s, but dt is {dt:g} s. "
                    "Say which is right with --dt."
                )
            notes.append(f"{table.time_name} steps by {step:g}, which is taken to be {dt:g} s")
        if len(line.runs) > 1:
            pieces = line.pieces(samples)
            samples = Joined(pieces)
            gaps = [*(_moved(gap, pieces) for gap in gaps), *samples.gaps()]
    if dt is None:
        raise InputError("the sampling is unknown, as there is no time column. Give --dt (dt=).")
    laser = LASER_FREQUENCY if table.laser_frequency is None else table.laser_frequency
    tdi = TDI(samples, dt, generation=table.generation, t0=t0 or 0.0, laser_frequency=laser)
    tdi = tdi._with_gaps(gaps)
    tdi.orbits, tdi.arms = (
        (table.arms, None) if isinstance(table.arms, Orbits) else (None, table.arms)
    )
    if (
        table.basis
        and options.get("basis", table.basis) != table.basis
        and "channels" not in options
    ):
        raise InputError(
            f"the channels read are {table.basis}, and --basis says {options['basis']}. Leave it "
            "out, as a fit is the same from either; or name other channels with --channels."
        )
    tdi.units = options.get("units") or table.units or _units(_probe(tdi), notes, table.usual_units)
    tdi._basis = options.get("basis") or table.basis or _basis(_probe(tdi), tdi.dt, notes)
    tdi._origin = Origin(
        "",
        tuple(name or default for name, default in zip(table.names, tdi._basis, strict=True)),
        table.layout,
        notes=tuple(notes),
        passband=table.passband,
        generation_guessed=table.generation_guessed,
    )
    return tdi


def _is_empty(gaps: list[Cut], size: int) -> bool:
    return bool(size) and not len(intervals.complement(intervals.covered(gaps), 0, size))


def _flagged(flags: Samples | None) -> list[Cut]:
    found: list[list[int]] = []
    for start in range(0, 0 if flags is None else len(flags), _CHUNK):
        assert flags is not None
        found += (start + intervals.runs(flags[start : start + _CHUNK].any(1))).tolist()
        check_gap_count("it", len(found))
    return intervals.labelled(intervals.merged(found), "flagged")


def _moved(gap: Cut, pieces: list[Piece]) -> Cut:
    """A gap among the stored rows, on the grid."""
    rows = gap.start, gap.stop - 1
    found = (pieces[bisect_right(pieces, row, key=lambda piece: piece.first) - 1] for row in rows)
    first, last = (row - piece.first + piece.place for row, piece in zip(rows, found, strict=True))
    return Cut(first, last + 1, gap.reason)


def _probe(tdi: TDI) -> Float[np.ndarray, "n 3"]:
    """A long stretch of samples with no gap, from near the middle."""
    size = min(int(_PROBE_SECONDS / tdi.dt) + 64, len(tdi), 2**20)
    best = np.zeros((0, 3))
    starts = np.linspace(0, len(tdi) - size, _PROBE_PLACES).astype(int).tolist()
    for start in sorted(starts, key=lambda start: abs(2 * start + size - len(tdi))):
        samples = tdi._stored(start, start + size)
        good = intervals.runs(np.isfinite(samples).all(1) & samples.any(1)).tolist()
        best = max([best, *(samples[a:b] for a, b in good)], key=len)
        if len(best) == size:
            break
    return best


def _units(samples: Float[np.ndarray, "n 3"], notes: list[str], usual: Units | None) -> Units:
    """The two are 14 orders of magnitude apart."""
    spread = (
        float(np.median(np.abs(samples - np.median(samples, 0)), 0).max()) if len(samples) else 0
    )
    for units, (low, high) in _SPREADS.items():
        if low < spread < high and units != usual:
            notes.append(f"the units are taken to be {units}, as the samples vary by {spread:.0e}")
            return units
    if usual:
        return usual
    if not spread:
        raise InputError(
            "it has no usable samples where they were looked for. Check that it is not all zeros "
            "or NaN, or give --units."
        )
    raise InputError(
        f"the units are unknown, as samples that vary by {spread:.0e} are unlike LISA's. "
        "Give --units (units=) as Hz or fractional."
    )


def _basis(samples: Float[np.ndarray, "n 3"], dt: float, notes: list[str]) -> Basis:
    """T is the quiet channel at low frequency. It is the third, or else the sum of all."""
    if len(samples) * dt * _QUIET_BAND[1] > 8:
        tapered = (samples - samples.mean(0)) * np.blackman(len(samples))[:, None]
        frequency = np.fft.rfftfreq(len(samples), dt)
        dft = np.fft.rfft(tapered, axis=0)[slice(*np.searchsorted(frequency, _QUIET_BAND))]
        loud = np.abs(dft[:, :2]).mean(1)
        for basis, quiet in (("AET", dft[:, 2]), ("XYZ", dft @ XYZ_TO_AET[2])):
            if len(dft) and np.mean(np.abs(quiet) < 0.3 * loud) > 0.6:
                notes.append(f"the channels are taken to be {basis}, from their low frequencies")
                return "AET" if basis == "AET" else "XYZ"
    notes.append("the channels are assumed to be XYZ; if they are not, give --basis AET")
    return "XYZ"
