"""The records of several files as one: in order of time, with a gap wherever none reaches."""

import copy
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from jaxtyping import Bool, Float

from lisanoise_psd._amounts import CHUNK
from lisanoise_psd._errors import InputError
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Cut, Intervals
from lisanoise_psd.series.scan import check_size
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.intake import tdi_intake
from lisanoise_psd.tdi.layouts.timeline import TOLERANCE
from lisanoise_psd.tdi.orbits import Orbits, extended, joined_orbits
from lisanoise_psd.tdi.record import TDI, Origin, cleaned_noises, states_generation
from lisanoise_psd.tdi.samples import StoredSamples


class Spliced(StoredSamples):
    """Records on one grid, with NaN between them. One may fill a gap in another."""

    def __init__(self, records: Sequence[TDI], places: Sequence[int]) -> None:
        self.records = records
        self.spans = np.array([(at, at + len(r)) for at, r in zip(places, records, strict=True)])

    def __len__(self) -> int:
        return int(self.spans.max())

    def __getitem__(self, stretch: slice) -> Float[np.ndarray, "n p"]:
        start, stop, _ = stretch.indices(len(self))
        samples = np.full((len(self.records[0]._basis), stop - start), np.nan).T
        reached = start
        for index in np.flatnonzero((self.spans[:, 0] < stop) & (start < self.spans[:, 1])):
            low, high = self.spans[index].clip(start, stop).tolist()
            values, target = self.of(int(index), low, high), samples[low - start : high - start]
            target[:] = values if low >= reached else np.where(_held(target), target, values)
            reached = max(reached, high)
        return samples

    def of(self, index: int, start: int, stop: int) -> Float[np.ndarray, "n p"]:
        """Return one record's samples, counted on the common grid."""
        place = int(self.spans[index, 0])
        return self.records[index]._stored(start - place, stop - place)


def joined(records: Sequence[TDI]) -> TDI:
    """Return one record of all. No sample is read, unless two of them overlap."""
    for record in records:
        check_has_start(record)
    records = sorted(records, key=lambda record: (record.t0, len(record), record._origin.name))
    first = records[0]
    known = next((record for record in records if record.generation), first)
    for record in records:
        check_alike(record, known._origin.name, _kind(known))
    offsets = np.array([(record.t0 - first.t0) / first.dt for record in records])
    origin = _origin(records)
    check_size(origin.name, round(offsets[-1]))
    samples = Spliced(records, offsets.round().astype(int).tolist())
    _check_overlaps(samples)

    tdi = copy.copy(first)
    tdi._samples, tdi._offset, tdi._size, tdi._origin = samples, 0, len(samples), origin
    tdi._raw, tdi._tilt_free, tdi._gaps, tdi._parts = None, None, [], records
    tdi.generation = known.generation
    tdi.arms, tdi.orbits = _arms(records, tdi)
    # As after a jump in one file's times, a file off the grid is moved onto it, behind a gap.
    moved = samples.spans[1:, 0][np.abs(np.diff(offsets - offsets.round())) > TOLERANCE]
    slips = [Cut(place, place + 1, "jump in time") for place in moved.tolist()]
    return tdi._with_gaps([*_gaps(samples), *slips])


def file_at(tdi: TDI, stretch: range) -> tuple[TDI, range]:
    """Return the record of the file that holds most of a `stretch`, and that part of it."""
    if not tdi._parts:
        return tdi, stretch

    def part(record: TDI) -> range:
        place = round((record.t0 - tdi.t0) / tdi.dt)
        return range(max(stretch.start - place, 0), min(stretch.stop - place, len(record)))

    record = max(tdi._parts, key=lambda record: len(part(record)))
    return record, part(record)


def check_has_start(record: TDI) -> None:
    """Refuse a record that cannot be placed among others."""
    if not (record._has_start or record.t0):
        raise InputError(
            f"{record._origin.name} does not say when it starts, so it has no place among other "
            "data. Give it a column of times, or a t0."
        )


def files_of(tdi: TDI) -> list[TDI]:
    """Return each file's record, with the times, the given gaps and the arms of the whole."""
    found = []
    for record in tdi._parts:
        place = round((record.t0 - tdi.t0) / tdi.dt)
        start, stop = max(place, 0), min(place + len(record), len(tdi))
        if start < stop:
            given = [gap for gap in tdi._part(start, stop)._gaps if gap.reason == "given"]
            part = record._part(start - place, stop - place)._with_gaps(given)
            part.arms, part.orbits, part.trust_arms = tdi.arms, tdi.orbits, tdi.trust_arms
            found.append(part)
    return found or [tdi]


def kind_of(
    dt: float, channels: Channels, generation: float | None, cleaned: Sequence[str]
) -> dict[str, str | None]:
    """Return what must be the same in all parts of a record. None matches anything."""
    return {
        "sampling interval": f"{dt:.9g} s",
        "units": channels.units,
        "channels": channels.basis,
        "TDI generation": f"{generation:g}" if generation else None,
        "laser frequency": f"{channels.laser_frequency:.6g} Hz",
        "cleaned noises": " and ".join(cleaned) or "none",
    }


def check_alike(record: TDI, other: str, theirs: dict[str, str | None]) -> None:
    """Refuse a record of another `kind_of`. A generation that was only guessed may be any."""
    for what, own in _kind(record).items():
        if own and theirs[what] and own != theirs[what]:
            raise InputError(
                f"{record._origin.name} differs from {other} in its {what}: {own}, against "
                f"{theirs[what]}. Convert it, or analyse the two apart."
            )


def _kind(tdi: TDI) -> dict[str, str | None]:
    generation = tdi.generation if states_generation(tdi) else None
    return kind_of(tdi.dt, tdi_intake(tdi).channels, generation, cleaned_noises(tdi))


def _held(samples: Float[np.ndarray, "n p"]) -> Bool[np.ndarray, "n 1"]:
    """Say which rows are no filling."""
    return (~np.isnan(samples).any(1) & samples.any(1))[:, None]


def _check_overlaps(samples: Spliced) -> None:
    for (i, (_, end)), (j, (start, stop)) in combinations(enumerate(samples.spans.tolist()), 2):
        for low in range(start, min(stop, end), CHUNK):
            one, other = (samples.of(k, low, min(low + CHUNK, stop, end)) for k in (i, j))
            differing = np.flatnonzero(((one != other) & _held(one) & _held(other)).any(1))
            if len(differing):
                earlier, later = samples.records[i], samples.records[j]
                raise InputError(
                    f"{later._origin.name} overlaps {earlier._origin.name}, and has other samples "
                    f"at t = {later.t0 + later.dt * (low - start + differing[0]):.15g} s. Leave "
                    "out one of them, or mend its times."
                )


def unfilled(gaps: Iterable[Cut], usable: Intervals, spans: Intervals) -> set[Cut]:
    """Return what no file fills of the files' `gaps`, and the time between their merged `spans`."""
    first, last = spans.ravel()[[0, -1]].tolist()
    holes = intervals.complement(usable, first, last)
    left = ((intervals.within(holes, gap.start, gap.stop), gap.reason) for gap in gaps)
    between = intervals.complement(spans, first, last), "no file"
    return {cut for parts, reason in (*left, between) for cut in intervals.labelled(parts, reason)}


def _gaps(samples: Spliced) -> set[Cut]:
    placed = list(zip(samples.records, samples.spans[:, 0].tolist(), strict=True))
    filled = [intervals.complement(intervals.covered(r._gaps), 0, len(r)) + at for r, at in placed]
    gaps = (Cut(at + g.start, at + g.stop, g.reason) for record, at in placed for g in record._gaps)
    return unfilled(gaps, intervals.merged(np.vstack(filled)), intervals.merged(samples.spans))


def _arms(records: Sequence[TDI], whole: TDI) -> tuple[tuple[float, ...] | None, Orbits | None]:
    """Return those that all files give. If one with data gives none, the nulls must."""
    given = [record for record in records if record.arms]
    silent = [r for r in records if not r.arms and np.diff(r._holes).sum() < len(r)]
    if silent and given:
        doubt = f"{silent[0]._origin.name} gives no arms, so all are found from the nulls"
        notes, doubts = (*whole._origin.notes, doubt), (*whole._origin.doubts, doubt)
        whole._origin = replace(whole._origin, notes=notes, doubts=doubts)
    if silent or not given:
        return None, None
    if not any(record.orbits for record in given):
        for record in given:
            if not np.allclose(record.arms or (), given[0].arms or (), 1e-9, 0):
                raise InputError(
                    f"{record._origin.name} has other constant arms than {given[0]._origin.name}. "
                    "Give the orbits, or --arms nulls (arms=)."
                )
        return given[0].arms, None
    orbits = joined_orbits([knots_of(record) for record in given])
    return None, extended(orbits, whole.t0, whole.t0 + whole.duration)


def knots_of(record: TDI) -> Orbits:
    """Return the light travel times of a record that has any, within its own time."""
    start, stop = record.t0, record.t0 + record.duration
    if not record.orbits:
        return Orbits([start, stop], [record.arms] * 2)
    times = np.unique(np.clip([start, *record.orbits.times, stop], start, stop))
    return Orbits(times, record.orbits.at(times))


def _origin(records: Sequence[TDI]) -> Origin:
    """Say once what holds for all files, and name the first of any others."""
    origins = [record._origin for record in records]
    sources: dict[str, list[str]] = defaultdict(list)
    for origin in origins:
        for note in dict.fromkeys(origin.notes):
            sources[note].append(origin.name)
    said = {
        note: note if len(names) == len(origins) else f"in {and_others(names)}, {note}"
        for note, names in sources.items()
    }
    lows, highs = zip(*(origin.passband for origin in origins), strict=True)
    return Origin(
        name=and_others([origin.name for origin in origins]),
        channels=origins[0].channels,
        layout=", ".join(dict.fromkeys(origin.layout for origin in origins)),
        files=tuple(origin.path or origin.name for origin in origins),
        notes=tuple(said.values()),
        doubts=tuple(said[note] for note in said if any(note in o.doubts for o in origins)),
        passband=(max(lows), min(highs)),
        flat_to=min(origin.flat_to for origin in origins),
        generation_guessed=not any(map(states_generation, records)),
        combined=all(origin.combined for origin in origins),
    )


def and_others(names: Sequence[str]) -> str:
    """Return the name of several files."""
    return names[0] + f" and {len(names) - 1:,} more" * (len(names) > 1)
