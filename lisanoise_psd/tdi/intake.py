"""Samples as the preparation takes them in, whether from a TDI record or from a plain array."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, Real

from lisanoise_psd._errors import InputError, check_number
from lisanoise_psd.series.blocks import Reader
from lisanoise_psd.series.intervals import Cut
from lisanoise_psd.series.scan import Scan, as_columns, scan
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.record import TDI, Origin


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
    )


def series_intake(name: str, x: Any, dt: float | None) -> Intake:
    """Of an array with a column for each channel. `dt` is by default a GWpy series' own, or 1."""
    if dt is None:
        dt = getattr(x, "dt", 1.0) if hasattr(x, "unit") else 1.0
    dt = check_number("dt", dt, 0, exclusive=True, unit="s")
    samples = as_columns("x", x)
    return Intake(
        origin=unnamed_columns(name, samples.shape[1]),
        channels=Channels(samples.shape[1]),
        read=reader_of(samples),
        n_samples=len(samples),
        dt=dt,
    )


def unnamed_columns(name: str, n_channels: int) -> Origin:
    """The origin of an array."""
    return Origin(name, tuple(f"column {index}" for index in range(n_channels)))


def reader_of(samples: Real[np.ndarray, "n p"]) -> Reader:
    """Reads an array as float64."""
    return partial(_stretch, samples)


def _stretch(samples: Real[np.ndarray, "n p"], start: int, stop: int) -> Float[np.ndarray, "m p"]:
    return np.asarray(samples[start:stop], dtype=np.float64)
