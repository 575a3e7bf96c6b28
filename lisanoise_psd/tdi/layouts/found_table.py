"""Two or three channels, and what their file or object says of them: what all loaders end with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lisanoise_psd._errors import InputError
from lisanoise_psd.series.intervals import Cut, Interval
from lisanoise_psd.series.scan import check_size
from lisanoise_psd.tdi.conventions import Basis, Units
from lisanoise_psd.tdi.layouts import column_names
from lisanoise_psd.tdi.layouts.column_names import Choice
from lisanoise_psd.tdi.orbits import Orbits
from lisanoise_psd.tdi.raw_channels import RawChannels
from lisanoise_psd.tdi.samples import Columns, Samples


@dataclass(kw_only=True)
class Table:
    """What a loader has found. None stands for what the file does not say."""

    layout: str
    samples: Samples
    names: Sequence[str]  # of the channels
    raw: RawChannels | None = None  # if the samples are made of raw measurements
    times: Samples | None = None
    time_name: str = "t"
    time_unit: float = 1.0  # s
    time_rounding: float = 0.0
    digits: float = np.inf  # significant ones of the samples, if they come from text
    flags: list[Samples] = field(default_factory=list)  # anything but zero marks a gap
    filled_flag: Any = None  # the value among them that marks a made-up sample
    dt: Any = None
    dt_firm: bool = False  # another dt is refused, and does not override it
    t0: Any = None
    unit_labels: Sequence[str] = ()  # as they are written beside the channels
    units: Units | None = None  # by the layout's definition
    usual_units: Units | None = None  # where the layout allows either
    costly: bool = False  # the samples must be computed, so they are not looked at
    basis: Basis | None = None
    generation: float | None = None
    generation_guessed: bool = False
    combined: bool = False  # the loader ran TDI itself, so its arms and generation are certain
    laser_frequency: Any = None
    arms: tuple[float, ...] | Orbits | None = None
    passband: Interval = (0.0, np.inf)
    flat_to: float = np.inf
    gaps: list[Cut] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # notes that deserve a warning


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
    shown = {index: names[index] or f"column {index + 1}" for index in choice.used}
    columns = {index: column(index) for index in choice.used}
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
        flags=[Columns([columns[index]]) for index in choice.flags],
        unit_labels=[column_names.unit_of(names[index]) for index in choice.channels],
        basis=choice.basis,
        generation=choice.generation,
    )
