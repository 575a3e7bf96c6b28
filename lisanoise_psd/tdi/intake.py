"""The one way in for samples: a TDI record, a series, or more data for a finished fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError, check_number, prefixed
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Reader
from lisanoise_psd.series.intervals import Cut, Intervals
from lisanoise_psd.series.scan import Scan, as_columns, scan
from lisanoise_psd.tdi import samples
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.conventions import Basis, Units
from lisanoise_psd.tdi.layouts import in_memory
from lisanoise_psd.tdi.layouts.found_table import Table
from lisanoise_psd.tdi.layouts.reconciliation import put_on_grid
from lisanoise_psd.tdi.record import TDI, Origin, checked_options, to_record

Labels = tuple[tuple[str, str], ...]  # the name and unit of each channel; either may be empty


@dataclass(frozen=True, kw_only=True)
class Intake:
    """Evenly spaced samples, still unread, and what is known of them."""

    origin: Origin
    channels: Channels  # as they are stored
    read: Reader
    n_samples: int
    dt: float  # s
    t0: float = 0.0  # s
    gaps: Sequence[Cut] = ()  # that are known without reading
    tdi: TDI | None = None  # for what it says of the arms and the generation
    has_start: bool = True  # whether the data or the user gave `t0`
    labels: Labels = ()  # of a series

    @property
    def name(self) -> str:
        """For messages."""
        return self.origin.name

    @property
    def duration(self) -> float:
        """In seconds."""
        return self.n_samples * self.dt

    def scanned(self) -> Scan:
        """Read it once, for its checksum and its gaps. A record's noise is never quantised."""
        labels, continuous = self.origin.channels, self.tdi is not None
        return scan(self.read, self.n_samples, labels, self.name, self.gaps, continuous)


@dataclass(frozen=True)
class Defaults:
    """What holds for the samples unless they say otherwise. A fit gives its own."""

    channels: Channels
    dt: float = 1.0  # s
    t0: float = 0.0  # s
    labels: Labels = ()


def tdi_intake(tdi: object) -> Intake:
    """Of a record. Anything else is refused."""
    if not isinstance(tdi, TDI):
        raise InputError(
            f"The data is a {type(tdi).__name__}, not a TDI record. "
            "Make one with load_tdi(path) or TDI(xyz, dt, units)."
        )
    return Intake(
        origin=tdi._origin,
        channels=Channels(len(tdi._basis), tdi._basis, tdi.units, tdi.laser_frequency),
        read=tdi._stored,
        n_samples=len(tdi),
        dt=tdi.dt,
        t0=tdi.t0,
        gaps=tuple(tdi._gaps),
        tdi=tdi,
        has_start=tdi._has_start or tdi.t0 != 0,
    )


def series_intake(name: str, x: Any, dt: float | None, defaults: Defaults | None = None) -> Intake:
    """Take in any series, which the user gave as the argument `name`, perhaps with its `dt`."""
    if isinstance(x, TDI):
        raise InputError(
            f"{name} is a TDI record, but this is a fit of a series. Give an array, such as "
            "tdi.read(), with no basis or units."
        )
    dt = None if dt is None else check_number("dt", dt, 0, exclusive=True, unit="s")
    table = in_memory.series(name, x, defaults.labels if defaults else ())
    with prefixed(name):
        put_on_grid(table, dt)
    if not (table.dt or defaults):
        table.doubts += [f"{note}, so dt is 1. Give dt" for note in table.notes]
    channels = Channels(len(table.names))
    return _of_table(name, table, channels, defaults or Defaults(channels))


def further_intake(
    name: str, data: Any, defaults: Defaults, basis: str | None = None, units: str | None = None
) -> Intake:
    """Take in more data for a fit, which the user gave as the argument `name`.

    A container is read as `TDI` or `fit_series` would read it. What neither the container nor
    `basis` and `units` state is taken from the `defaults`. The caller logs the origin's doubts.
    """
    stated = defaults.channels.asked(basis, units)
    if not stated.is_tdi:
        return series_intake(name, data, None, defaults)
    if isinstance(data, TDI):
        return tdi_intake(data)
    with prefixed(name):
        if table := in_memory.labelled(data):
            record = _record_of(table, stated, defaults, checked_options(basis=basis, units=units))
    if not table:
        columns = as_columns(name, data)
        bare = Table(layout="array", samples=columns, names=[""] * columns.shape[1])
        return _of_table(name, bare, replace(stated, size=columns.shape[1]), defaults)
    intake = tdi_intake(record)
    origin, t0 = replace(intake.origin, name=name), intake.t0 if intake.has_start else defaults.t0
    return replace(intake, origin=origin, t0=t0)


def unnamed_columns(name: str, n_channels: int) -> Origin:
    """The origin of an array."""
    return Origin(name, tuple(f"column {index}" for index in range(n_channels)))


def _record_of(table: Table, stated: Channels, defaults: Defaults, options: dict[str, Any]) -> TDI:
    if table.dt is None and table.times is None:
        table.dt = defaults.dt
    if len(table.names) == stated.size == 2:
        options = {"basis": "AE", **options}
    elif len(table.names) == stated.size:
        table.basis = table.basis or cast(Basis, stated.basis)
    table.usual_units = cast(Units, stated.units)
    table.laser_frequency = table.laser_frequency or stated.laser_frequency
    return to_record(table, options)


def _of_table(name: str, table: Table, channels: Channels, defaults: Defaults) -> Intake:
    """The intake of a table that is on its grid."""
    units = table.unit_labels or [""] * channels.size
    labels = tuple(zip(table.names, units, strict=True))
    doubts = tuple(table.doubts)
    return Intake(
        origin=replace(unnamed_columns(name, channels.size), notes=doubts, doubts=doubts),
        channels=channels,
        read=partial(_stretch, table.samples, intervals.covered(table.gaps)),
        n_samples=len(table.samples),
        dt=table.dt or defaults.dt,
        t0=defaults.t0 if table.t0 is None else check_number("t0", table.t0),
        gaps=tuple(sorted(table.gaps)),
        has_start=table.t0 is not None,
        labels=labels if any(map(any, labels)) else (),
    )


def _stretch(
    stored: samples.Samples, holes: Intervals, start: int, stop: int
) -> Float[np.ndarray, "n p"]:
    return samples.read(stored, start, stop, intervals.within(holes, start, stop))
