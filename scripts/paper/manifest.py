"""The data sets of data_manifest.txt: made if need be, and checked against it."""

import math
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

import lisanoise_psd as lp
from lisanoise_psd._files import file_checksum, read_toml
from lisanoise_psd.simulation.var import PROCESSES
from lisanoise_psd.studies.data_sets import FileData, SeriesData

MANIFEST = Path(__file__).parents[2] / "data_manifest.txt"
DURATIONS = {"1 mo": 28.0, "6 mo": 175.0, "1 yr": 364.0}  # days: the paper's 4, 25 and 52 weeks


def series(process: str, size: int) -> SeriesData:
    """A VAR process, once it is known to draw the numbers that the manifest describes."""
    _check(process, process, {"rms": _rms(PROCESSES[process].simulate(1024, seed=0))})
    return SeriesData(process, size)


def lisa(noise: str, published: Path | None, folder: Path) -> dict[str, FileData]:
    """The three durations of noise4a or noise5a, from the published file if there is one."""
    if published:
        month = year = _verified(f"{noise}-published", published)
    else:
        month, year = (_simulated(f"{noise}-{length}", folder) for length in ("month", "year"))
    reference = lp.NoiseModel.preset(noise)
    return {
        f"{noise} {name}": FileData(*(month if name == "1 mo" else year), days, reference)
        for name, days in DURATIONS.items()
    }


def _simulated(name: str, folder: Path) -> tuple[str, str]:
    path = folder / "data" / f"{name}.h5"
    if not path.exists():
        _, *arguments = shlex.split(read_toml(MANIFEST)[name]["command"])
        code = subprocess.call([sys.executable, "-m", "lisanoise_psd", *arguments, "--out", path])
        if code:
            sys.exit(code)
    return _verified(name, path)


def _verified(name: str, path: Path) -> tuple[str, str]:
    tdi = lp.load_tdi(path)
    found = {"dt": tdi.dt, "sha256": file_checksum(path), "rms": _rms(tdi.read())}
    _check(name, path, found)
    return str(path.absolute()), found["sha256"]


def _check(name: str, source: object, found: dict[str, Any]) -> None:
    for key, expected in read_toml(MANIFEST)[name].items():
        value = found.get(key, expected)
        if value != expected and (
            isinstance(value, str) or not math.isclose(value, expected, rel_tol=1e-6)
        ):
            raise lp.InputError(
                f"{source} has {key} = {value}, but {MANIFEST.name} gives {expected} for {name}. "
                "Use the right file, or delete a simulated one to make it again."
            )


def _rms(samples: np.ndarray) -> float:
    return float(np.sqrt(np.mean(samples[:, 0] ** 2)))
