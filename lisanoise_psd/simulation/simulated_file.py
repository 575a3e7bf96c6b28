"""Simulated data, written as a TDI file."""

import json
import logging
import shutil
from collections.abc import Generator
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Float

from lisanoise_psd._amounts import CHUNK
from lisanoise_psd._errors import MAX_SEED, InputError, check_integer, check_number
from lisanoise_psd._files import atomic_path, check_writable, new_hdf5, open_hdf5, scratch_path
from lisanoise_psd.instrument.noise_model import (
    NoiseModel,
    as_record,
    foreground_unit,
    further_noises,
)
from lisanoise_psd.simulation import simulator
from lisanoise_psd.simulation.pathfinder import PATHFINDER_RATE, read_catalogue
from lisanoise_psd.simulation.schedule import expected_schedule
from lisanoise_psd.simulation.sources import add_sources
from lisanoise_psd.simulation.synthesis import sample_count, synthesise
from lisanoise_psd.tdi.layouts import mojito, plain_hdf5
from lisanoise_psd.tdi.orbits import check_spans

_LOGGER = logging.getLogger(__name__)

_NEGLIGIBLE = 1e-6  # of an amplitude
_MOST_GLITCHES = 1000  # in a day, when they overlap and are a noise like any other
_TDI_BYTES = 56  # a sample, at most
_MEASUREMENT_BYTES = {"links": 640, "all": 1010}  # a sample, in lisainstrument's own file


def simulate_file(
    path: Path,
    model: NoiseModel,
    days: float,
    seed: int,
    fast: bool,
    layout: str | None = None,
    *,
    binaries: int = 0,
    mergers: int = 0,
    gaps: bool = False,
    glitches: bool = False,
    glitch_catalogue: Path | None = None,
    glitch_rate: float | None = None,
    noises: simulator.Noises = "links",
    measurements: Path | None = None,
) -> None:
    """Write `days` of `model`'s noise to `path`, by the fast synthesiser or the real simulator.

    The `layout` is "paper" or "mojito". By default it is the latter if there are orbits to store.
    So many `binaries` and `mergers` are added, and perhaps the expected `gaps` and `glitches`.
    Those of a `glitch_catalogue` come `glitch_rate` times a day, by default as Pathfinder's did.
    With "all" `noises`, the simulator has every one of its own on, and the clocks' is subtracted.
    Its file is kept as `measurements`, if that is given.
    """
    size = sample_count(model, days)
    check_integer("seed", seed, 0, MAX_SEED)
    layout = layout or ("mojito" if model.orbits and model.generation == 2 else "paper")
    if layout == "mojito" and model.generation != 2:
        raise InputError("The Mojito layout holds TDI 2 alone. Use --layout paper.")
    if model.orbits:
        check_spans(model.orbits, 0.0, size / model.fs)
    if fast and (noises == "all" or measurements):
        raise InputError(
            f"{'--measurements' if measurements else '--noises all'} needs lisainstrument, which "
            "--fast does not run. Leave out one of the two."
        )
    if not fast:
        simulator.check_can_simulate(model)
    added: dict[str, Any] = {
        "binaries": binaries,
        "mergers": mergers,
        "gaps": gaps,
        "glitches": glitches,
    }
    drawn: dict[str, Any] = {}
    if glitch_catalogue:
        rate = PATHFINDER_RATE if glitch_rate is None else glitch_rate
        rate = check_number("--glitch-rate", rate, 0, _MOST_GLITCHES)
        drawn = {"catalogue": read_catalogue(glitch_catalogue), "per_day": rate}
        added |= {"glitch_catalogue": glitch_catalogue.name, "glitch_rate": rate}
    elif glitch_rate is not None:
        raise InputError("--glitch-rate is that of a catalogue. Give --glitch-catalogue too.")
    raw_bytes = 0 if fast else size * _MEASUREMENT_BYTES[noises]
    if measurements:
        if measurements.resolve() == path.resolve():
            raise InputError(f"--out and --measurements are both {path}. Give two files.")
        _check_space(measurements, raw_bytes)
        if any(added.values()) or _beyond_the_simulator(model):
            _LOGGER.warning(
                "Any sky, correlated noises, components, sources, gaps and glitches are "
                "added to %s alone, and not to %s.",
                *(path, measurements),
            )
    _check_space(path, size * _TDI_BYTES + (0 if measurements else raw_bytes))

    def synthesised() -> Generator[Float[np.ndarray, "n 3"], None, None]:
        tdi = synthesise(model, days, seed=seed)
        for start in range(0, size, CHUNK):
            yield tdi.read(start, min(start + CHUNK, size))

    def simulated() -> Generator[Float[np.ndarray, "n 3"], None, None]:
        rest = _beyond_the_simulator(model)
        waves = rest and synthesise(rest, days, seed=seed)
        # Beside the output, since the system's temporary folder is often small, or in memory.
        with scratch_path(path.parent) as folder:
            folder.mkdir()
            start, raw = 0, kept or folder / "measurements.h5"
            for chunk in simulator.simulated(folder, raw, model, size, seed, noises):
                yield chunk + waves.read(start, start + len(chunk)) if waves else chunk
                start += len(chunk)

    def with_sources() -> Generator[Float[np.ndarray, "n 3"], None, None]:
        sources, start = np.zeros((size if binaries or mergers else 0, 3)), 0
        add_sources(sources, model, binaries, mergers, np.random.default_rng([seed, 0, 0]))
        schedule = expected_schedule(model, size, seed, gaps=gaps, glitches=glitches, **drawn)
        with closing(synthesised() if fast else simulated()) as chunks:
            for noise in chunks:
                chunk = noise + (sources[start : start + len(noise)] if len(sources) else 0.0)
                schedule.apply(chunk, start)
                yield chunk
                start += len(chunk)

    made_by = "fast synthesiser" if fast else "lisainstrument and PyTDI"
    settings = as_record(replace(model, orbits=None, components=()))
    settings["orbits"] = model.orbits and repr(model.orbits)
    if model.components:
        settings["components"] = [noise.name for noise in model.components]
    with (
        atomic_path(measurements) if measurements else nullcontext() as kept,
        closing(with_sources()) as chunks,
        atomic_path(path) as scratch,
        new_hdf5(scratch) as file,
    ):
        file.attrs["description"] = json.dumps(
            {
                "simulator": made_by,
                "seed": seed,
                "model": settings,
                **({"noises": noises} if noises == "all" else {}),
                **{name: value for name, value in added.items() if value},
            }
        )
        file.attrs["laser_frequency"] = model.laser_frequency
        if layout == "mojito":
            mojito.write(file, chunks, size, 1 / model.fs, model.orbits or model.arms)
        else:
            plain_hdf5.write(file, chunks, size, 1 / model.fs, model.generation)


def _check_space(path: Path, needed: int) -> None:
    free = shutil.disk_usage(check_writable(path)).free
    if needed > free:
        raise InputError(
            f"{path}: the simulation needs {needed / 1e9:.3g} GB of disk, and {free / 1e9:.3g} GB "
            "are free. Ask for fewer days or choose another disk."
        )


def _beyond_the_simulator(model: NoiseModel) -> NoiseModel | None:
    """Return what lisainstrument cannot make, which is synthesised and added: the sky, for one."""
    rest = replace(
        model,
        test_mass=np.multiply(model.test_mass, _NEGLIGIBLE),
        oms=np.multiply(model.oms, _NEGLIGIBLE),
        **dict.fromkeys(simulator.SIMULATED, 0.0),  # type: ignore[arg-type]
    )
    if model.foreground:  # which is stated relative to the instrument
        rest = replace(
            rest, foreground=model.foreground * foreground_unit(model) / foreground_unit(rest)
        )
    return (
        rest if rest.foreground or rest.galaxy or rest.background or further_noises(rest) else None
    )


def is_simulated(path: Path) -> bool:
    """Whether `simulate_file` wrote this file, which can therefore be made again."""
    if not h5py.is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        return str(file.attrs.get("description")).startswith('{"simulator"')
