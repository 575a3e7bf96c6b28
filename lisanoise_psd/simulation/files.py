"""Simulated data, written as a TDI file."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import h5py
import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import MAX_SEED, InputError, check_integer
from lisanoise_psd._files import check_writable, open_hdf5
from lisanoise_psd.references.noise_model import NoiseModel
from lisanoise_psd.simulation import instrument
from lisanoise_psd.simulation.synthesis import sample_count, synthesise
from lisanoise_psd.tdi.paper_layout import write_tdi

_CHUNK = 2**20  # samples
_TDI_BYTES = 32  # a sample
_MEASUREMENT_BYTES = 640  # a sample, in lisainstrument's own file


def simulate_file(path: Path, model: NoiseModel, days: float, seed: int, fast: bool) -> None:
    """Write `days` of `model`'s noise to `path`, by the fast synthesiser or the real simulator."""
    size = sample_count(model, days)
    check_integer("seed", seed, 0, MAX_SEED)
    if not fast:
        instrument.check_can_simulate(model)
    needed = size * (_TDI_BYTES + (0 if fast else _MEASUREMENT_BYTES))
    free = shutil.disk_usage(check_writable(path)).free
    if needed > free:
        raise InputError(
            f"{path}: the simulation needs {needed / 1e9:.3g} GB of disk, and {free / 1e9:.3g} GB "
            "are free. Ask for fewer days or choose another disk."
        )

    def synthesised() -> Iterator[Float[np.ndarray, "n 3"]]:
        tdi = synthesise(model, days, seed=seed)
        for start in range(0, size, _CHUNK):
            yield tdi.read(start, min(start + _CHUNK, size))

    def simulated() -> Iterator[Float[np.ndarray, "n 3"]]:
        # Beside the output, since the system's temporary folder is often small, or in memory.
        with tempfile.TemporaryDirectory(prefix=".measurements-", dir=path.parent) as folder:
            raw = Path(folder) / "measurements.h5"
            instrument.write_measurements(raw, model, size + 2 * instrument.margin(model), seed)
            yield from instrument.combine(raw, model, size)

    simulator = "fast synthesiser" if fast else "lisainstrument and PyTDI"
    description = json.dumps({"simulator": simulator, "seed": seed, "model": asdict(model)})
    chunks = synthesised() if fast else simulated()
    write_tdi(
        path,
        chunks,
        size,
        1 / model.fs,
        model.generation,
        description=description,
        laser_frequency=model.laser_frequency,
    )


def is_simulated(path: Path) -> bool:
    """Whether `simulate_file` wrote this file, which can therefore be made again."""
    if not h5py.is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        return str(file.attrs.get("description")).startswith('{"simulator"')
