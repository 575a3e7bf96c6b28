"""lisainstrument's measurements, from which PyTDI makes X, Y and Z when they are first read."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lisanoise_psd._errors import InputError, prefixed
from lisanoise_psd.tdi import ambiguity, clocks, ranging
from lisanoise_psd.tdi.combination import Combination, margin
from lisanoise_psd.tdi.conventions import ALL_NOISES, CLEANABLE, NOMINAL_ARM, as_arms
from lisanoise_psd.tdi.layouts import hdf5_columns
from lisanoise_psd.tdi.layouts.found_table import Table
from lisanoise_psd.tdi.measurements import Measurements, measurements_in
from lisanoise_psd.tdi.orbits import Orbits, arms_at, arms_or_orbits
from lisanoise_psd.tdi.raw_channels import Combined, RawChannels

_SETTLING = 100.0  # s after the start, in which the simulator's filters fill


@hdf5_columns.loader
def load(path: Path, file: h5py.File, options: dict[str, Any]) -> Table | None:
    """The delays are the smoothed pseudo-ranges, which also give the arms."""
    if "mprs" not in file or "group" in options:
        return None
    source, asked = measurements_in(path, file), options.get("clean", ())
    cleanable = ("clock",) * ("clock" not in source.lacking) + ("ttl",) * source.has_angles
    cleaned, doubts = _cleaning(source, asked, cleanable)
    fs, generation = source.fs, options.get("generation", 2)
    notes = [
        f"PyTDI makes TDI {generation:g} of the carriers, with smoothed ranges; clock noise is "
        + ("taken out through the sidebands" if "clock" in cleaned else "not taken out"),
    ]
    if source.has_angles and "ttl" not in cleaned:
        notes.append("tilt-to-length noise is not taken out")
    if {"ttl", ALL_NOISES} & {*asked} and not (source.has_angles or "ttl" in source.lacking):
        notes.append("its angles are constant, so there is no tilt-to-length noise to take out")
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
    )
    raw = RawChannels(
        plain=Combined(combination, span),
        clock_free=Combined(replace(combination, without_clock=True), span),
        cleanable=cleanable,
        cleaned=cleaned,
    )
    return Table(
        layout="lisainstrument",
        samples=raw.combined,
        raw=raw,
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


def _cleaning(
    source: Measurements, asked: tuple[str, ...], cleanable: tuple[str, ...]
) -> tuple[tuple[str, ...], list[str]]:
    """Return the noises to subtract, and warnings of those that the file has no means to."""
    everything = ALL_NOISES in asked
    missing = {
        noise: f"no {name}, and without the {CLEANABLE[noise].witness}, {CLEANABLE[noise].name} "
        "cannot be taken out"
        for noise, name in source.lacking.items()
        if everything or noise in asked
    }
    if missing.keys() & {*asked} or (missing and not cleanable):
        others = f", give --clean {cleanable[0]}" if cleanable else ""
        raise InputError(
            f"it has {'; it has '.join(missing.values())}. Give a whole file from "
            f"lisainstrument{others}, or leave out --clean (clean=)."
        )
    doubts = [f"it has {text}. A fit includes any that there is" for text in missing.values()]
    if not everything and "clock" in source.lacking and source.has_clock_noise:
        doubts.append(
            f"it was simulated with clock noise, but has no {source.lacking['clock']}, so that "
            "noise can be neither measured nor taken out. A fit includes it"
        )
    return tuple(noise for noise in cleanable if everything or noise in asked), doubts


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
