"""The TDI record."""

import copy
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import (
    InputError,
    check_choice,
    check_integer,
    check_number,
    in_unit,
    prefixed,
    unwrapped,
)
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Cut, Interval, Intervals
from lisanoise_psd.tdi import conventions
from lisanoise_psd.tdi.conventions import Basis, Units
from lisanoise_psd.tdi.layouts import in_memory, sample_evidence
from lisanoise_psd.tdi.layouts.found_table import Table
from lisanoise_psd.tdi.layouts.reconciliation import settled
from lisanoise_psd.tdi.orbits import Orbits, mean_arms
from lisanoise_psd.tdi.plausible_arms import check_arms
from lisanoise_psd.tdi.raw_channels import TiltFree
from lisanoise_psd.tdi.samples import Mixed, Picked, Samples, read
from lisanoise_psd.tdi.tilt import Tilt

_LOGGER = logging.getLogger(__name__)
_ARRAY = "TDI array"
_CHOICES: dict[str, tuple[Any, ...]] = {
    "units": conventions.UNITS,
    "basis": conventions.BASES,
    "generation": conventions.GENERATIONS,
}

Arms: TypeAlias = float | Sequence[float] | dict[str, float] | Orbits


@dataclass(frozen=True)
class Origin:
    """What is known of where a record comes from."""

    name: str
    channels: tuple[str, ...]  # as messages must name them
    layout: str = "array"
    path: str | None = None  # absolute
    files: tuple[str, ...] = ()  # the same, of a record that is joined from several
    notes: tuple[str, ...] = ()  # what the loader inferred, or did
    doubts: tuple[str, ...] = ()  # those of the notes that deserve a warning
    passband: Interval = (0.0, np.inf)  # Hz: what the file's filter lets through
    flat_to: float = np.inf  # Hz: where its downsampling starts to take power
    generation_guessed: bool = False  # the nulls may overrule it
    combined: bool = False  # the loader ran TDI itself, so the nulls may overrule nothing

    def log(self) -> None:
        """Say what was inferred."""
        for note in self.notes:
            level = logging.WARNING if note in self.doubts else logging.INFO
            _LOGGER.log(level, "%s: %s", self.name, note)


class TDI:
    """Evenly sampled TDI channels: X, Y and Z; or A, E and T; or A and E alone.

    Args:
        xyz: the samples, shaped (n, 3) or, for A and E, (n, 2). They are not copied. NaN or a mask
            marks a gap. Or a DataFrame, an xarray Dataset or DataArray, a dict, a list of GWpy
            series or an astropy quantity, whose times, names and units stand for the arguments
            that are left out.
        dt: the sampling interval in seconds.
        units: "Hz" or "fractional". A bare array is in Hz unless this says otherwise.
        arms: light travel times in seconds: one, six for links 12, 23, 31, 13, 32, 21, or
            `Orbits`. If left out, a fit finds them from the nulls.
        generation: 1.5 or 2. If left out, a fit finds it from the nulls.
        basis: "AET" if the columns are A, E and T; "AE" for A and E, or to keep only those.
        t0: the time of the first sample, in seconds; by default the data's own, or 0.
        laser_frequency: in Hz, by default 2.816e14; it converts between the two units.
        gaps: pairs of times, from and up to which the samples are not to be used.
        trust_arms: use the given arms and generation whatever the nulls say.

    Examples:
        >>> lp.TDI(tdi.read(basis="AET"), dt=2.0, basis="AET", arms=8.3, gaps=[(600, 900)]).duration
        172800.0
    """

    arms: tuple[float, ...] | None
    orbits: Orbits | None
    _gaps: list[Cut]
    _origin: Origin
    _parts: Sequence["TDI"] = ()  # the records of its files, if it has several

    def __init__(
        self,
        xyz: Any,
        dt: float | None = None,
        units: Units | None = None,
        *,
        arms: Arms | None = None,
        generation: float | None = None,
        basis: Basis | None = None,
        t0: float | None = None,
        laser_frequency: float | None = None,
        gaps: Sequence[tuple[float, float]] = (),
        trust_arms: bool = False,
    ) -> None:
        options = checked_options(
            dt=dt, units=units, basis=basis, generation=generation, laser_frequency=laser_frequency
        )
        with prefixed(_ARRAY):
            table = in_memory.labelled(xyz)
            if table is None:
                table = in_memory.bare(xyz, options.get("basis"))
                options = {"units": "Hz", "basis": "XYZ", **options}
            self._adopt(table, options)
        if t0 is not None:
            self.t0, self._has_start = check_number("t0", t0, unit="s"), True
        if isinstance(arms, Orbits):
            self.orbits, self.arms = arms, mean_arms(arms, self.t0, self.t0 + self.duration)
        elif arms is not None:
            self.arms = conventions.as_arms(arms)
        self._gaps = sorted([*self._gaps, *self._given(gaps)])
        self._accept_arms(trust_arms)
        self._origin.log()

    def _adopt(self, found: Table, options: dict[str, Any]) -> None:
        """Take the samples, and what the `options` or else the table say of them."""
        table = settled(found, options)
        assert table.units is not None
        assert table.basis is not None
        self._samples, self._gaps = table.samples, sorted(table.gaps)
        self._raw = table.raw
        self._tilt_free: TiltFree | None = None
        self._offset, self._size = 0, len(table.samples)
        self._basis: Basis = table.basis
        self.units: Units = table.units
        self.dt: float = table.dt
        self.t0, self._has_start = check_number("t0", table.t0 or 0.0), table.t0 is not None
        self.generation: float | None = options.get("generation", table.generation)
        laser = options.get("laser_frequency", table.laser_frequency)
        laser = conventions.LASER_FREQUENCY if laser is None else laser
        self.laser_frequency = check_number("laser_frequency", laser, 0, exclusive=True)
        self.orbits = table.arms if isinstance(table.arms, Orbits) else None
        self.arms = None if isinstance(table.arms, Orbits) else table.arms
        self.trust_arms = False
        self._origin = Origin(
            _ARRAY,
            tuple(name or letter for name, letter in zip(table.names, table.basis, strict=True)),
            table.layout,
            notes=(*table.notes, *table.doubts),
            doubts=tuple(table.doubts),
            passband=table.passband,
            flat_to=table.flat_to,
            generation_guessed=table.generation_guessed,
            combined=table.combined,
        )
        self._take_basis(options.get("basis"))

    def _take_basis(self, basis: Basis | None) -> None:
        """The user's word for the channels. AE, said of three, keeps only their A and E."""
        if basis is None or len(basis) == len(self._basis):
            self._basis = basis or self._basis
            return
        conventions.rotation(self._basis, basis)  # which refuses to make three of two
        names, notes = self._origin.channels, self._origin.notes
        if self._basis == "AET":
            self._samples, names = Picked(self._samples, (0, 1)), names[:2]
        else:
            self._samples = Mixed(self._samples, conventions.rotation(self._basis, basis))
            names, notes = ("A", "E"), (*notes, f"A and E are formed from {', '.join(names)}")
        self._basis, self._origin = basis, replace(self._origin, channels=names, notes=notes)

    def _clean(self, name: str | None = None) -> None:
        """Take the samples of any raw measurements, less the noises that are to be subtracted.

        Tilt-to-length noise is fitted to the record as it now stands, and logged under a `name`.
        """
        if self._raw is None:
            return
        samples: Samples = self._raw.combined
        if "ttl" in self._raw.cleaned:
            part = range(self._offset, self._offset + self._size)
            samples = self._tilt_free = TiltFree(
                self._raw.combined, part, self._holes, self.laser_frequency, name
            )
        two = self._basis == "AE"
        self._samples = Mixed(samples, conventions.rotation("XYZ", "AE")) if two else samples

    def __len__(self) -> int:
        return self._size

    def __repr__(self) -> str:
        return (
            f"<TDI {self._origin.name!r}: {len(self):,} samples, dt = {self.dt:g} s, {self.units}>"
        )

    @property
    def duration(self) -> float:
        """The length of the record, in seconds."""
        return len(self) * self.dt

    @property
    def tilt(self) -> Tilt | None:
        """The tilt-to-length couplings and the power removed, if `load_tdi` cleans that noise.

        They are fitted when they, or the samples, are first read.
        """
        return None if self._tilt_free is None else self._tilt_free.tilt

    @property
    def filled(self) -> Float[np.ndarray, "n 2"]:
        """The start and stop, in seconds, of each stretch that `Fit.fill` has made up.

        They can be read, but a fit takes them as gaps.
        """
        made_up = intervals.covered(gap for gap in self._gaps if gap.reason == intervals.FILLED)
        return self.t0 + self.dt * made_up.astype(float)

    def read(
        self,
        start: int = 0,
        stop: int | None = None,
        *,
        basis: Basis | None = None,
        units: Units | None = None,
    ) -> Float[np.ndarray, "n p"]:
        """Return samples as float64. Flagged samples, given gaps and jumps in time read as NaN.

        Args:
            start, stop: the indices from and up to which to read.
            basis: by default "XYZ", or "AE" if the record has only A and E.
            units: "Hz" or "fractional", by default the record's.

        Examples:
            >>> tdi.read(0, 1000, basis="AET", units="fractional").shape
            (1000, 3)
        """
        start = check_integer("start", start, 0, len(self))
        stop = check_integer("stop", len(self) if stop is None else stop, start, len(self))
        factor = conventions.amplitude_factor(self.units, units or self.units, self.laser_frequency)
        basis = basis or ("AE" if self._basis == "AE" else "XYZ")
        return factor * conventions.rotate_series(self._stored(start, stop), self._basis, basis)

    def _accept_arms(self, trust_arms: bool) -> None:
        """Refuse arms that cannot be meant, and note whether the nulls may question them."""
        if not isinstance(trust_arms, bool | np.bool_):
            raise InputError("trust_arms is not True or False. Give the arms themselves in arms.")
        if trust_arms and self.arms is None and self.orbits is None:
            raise InputError(
                "--trust-arms (trust_arms=) is set, but there are no arms to trust. "
                "Give them with --arms (arms=)."
            )
        self.trust_arms = bool(trust_arms)
        if self.arms:
            holes = intervals.covered(self._gaps) + self._offset
            probe = partial(sample_evidence.probe, self._samples, holes, self.dt)
            check_arms(self.arms, self.dt, None if trust_arms else probe)

    def _part(self, start: int, stop: int) -> "TDI":
        """The record of some of the samples, still unread."""
        part = self._with_gaps([])
        part._offset, part._size = self._offset + start, stop - start
        part.t0 = self.t0 + start * self.dt
        part._gaps = [
            Cut(max(gap.start, start) - start, min(gap.stop, stop) - start, gap.reason)
            for gap in self._gaps
            if gap.start < stop and start < gap.stop
        ]
        if self.orbits:
            part.arms = mean_arms(self.orbits, part.t0, part.t0 + part.duration)
        return part

    def _with_gaps(self, gaps: list[Cut]) -> "TDI":
        """A copy with further gaps."""
        other = copy.copy(self)
        other.__dict__.pop("_holes", None)
        other._gaps = sorted([*self._gaps, *gaps])
        return other

    def _given(self, gaps: Any) -> list[Cut]:
        """The samples in the user's pairs of times."""
        gaps = in_unit("gaps", gaps, "s")
        try:
            pairs = np.asarray(gaps, float).reshape(len(gaps), 2)
        except (TypeError, ValueError):
            raise InputError(
                "gaps is not a list of pairs. Give [(start, stop), ...] in seconds."
            ) from None
        end = self.t0 + self.duration
        for start, stop in pairs:
            if not (start < stop and start < end and self.t0 < stop):
                raise InputError(
                    f"The gap from {start:.15g} to {stop:.15g} s is empty, or outside the data. "
                    f"Give times between {self.t0:.15g} and {end:.15g} s."
                )
        return intervals.labelled(intervals.merged(self._index(pairs)), "given")

    def _index(self, times: Any) -> np.ndarray:
        """The first sample at or after each time."""
        position = (np.asarray(times) - self.t0) / self.dt
        return np.ceil(position - 1e-6).clip(0, len(self)).astype(int)

    @cached_property
    def _holes(self) -> Intervals:
        return intervals.covered(gap for gap in self._gaps if gap.reason != intervals.FILLED)

    def _stored(self, start: int, stop: int) -> Float[np.ndarray, "n p"]:
        """The channels as they were given, which is how messages must name them."""
        holes = intervals.within(self._holes, start, stop) + self._offset
        return read(self._samples, self._offset + start, self._offset + stop, holes)


def to_record(table: Table, options: dict[str, Any]) -> TDI:
    """The record of what a loader has found."""
    tdi = TDI.__new__(TDI)
    tdi._adopt(table, options)
    return tdi


def with_filled(tdi: TDI, filled: Intervals, like: TDI | None) -> TDI:
    """Mark some samples as made up, in a record that stands for one `like` it."""
    marked = tdi._with_gaps(intervals.labelled(filled, intervals.FILLED))
    if like is not None:
        marked.trust_arms = like.trust_arms
        marked._origin = replace(like._origin, path=None, files=(), layout="array")
    return marked


def states_generation(tdi: TDI) -> bool:
    """Say whether its file or its user has given it, and it is no layout's guess."""
    return bool(tdi.generation) and not tdi._origin.generation_guessed


def part_of(tdi: TDI, start: int, stop: int) -> TDI:
    """The record of some of the samples, still unread."""
    return tdi._part(start, stop)


def cleaned_noises(tdi: TDI) -> tuple[str, ...]:
    """Return the noises that were subtracted from raw measurements."""
    raw = (tdi._parts or [tdi])[0]._raw
    return raw.cleaned if raw else ()


def without_noise(tdi: TDI, noise: str) -> TDI | None:
    """Return the record as it would load with this `noise` cleaned too, if that can be done."""
    raw = tdi._raw
    if raw is None or noise in raw.cleaned or noise not in raw.cleanable:
        return None
    other = tdi._with_gaps([])
    other._raw = replace(raw, cleaned=(*raw.cleaned, noise))
    other._clean()
    return other


def checked_options(**options: Any) -> dict[str, Any]:
    """Those that are given. The ones that describe the samples are checked."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in _CHOICES.keys() & given.keys():
        given[name] = unwrapped(given[name])
        check_choice(name, given[name], _CHOICES[name])
    for name, unit in (("dt", "s"), ("laser_frequency", "Hz")):
        if name in given:
            given[name] = check_number(name, given[name], 0, exclusive=True, unit=unit)
    return given
