"""`clean=True` on `Instrument()` at 4 Hz with all its default noises, over several seeds.

Each seed has random couplings. Their chi-square against the file's values, summed over the seeds,
must be likely. A day is then simulated with and without jitter. In each octave, the cleaned power
must be within 5% of that without jitter, whose clock noise is taken out in the same way.

Each six hours take about half a minute and 90 MB to simulate. Files in the folder are reused.
"""

import argparse
import json
import sys
from pathlib import Path

import h5py
import numpy as np
from default_instrument import FS, by_octave, of_samples
from scipy import stats

import lisanoise_psd as lp
from lisanoise_psd._files import atomic_path
from lisanoise_psd.series.significance import STRICT

TOLERANCE = 0.05


def simulated(path: Path, hours: float, seed: int, jitter: bool = True) -> Path:
    """Run the simulator with couplings that the seed draws, unless the file is there."""
    if not path.exists():
        from lisainstrument import Instrument, SchedulerConfigSerial

        drawn = np.random.default_rng(seed).uniform(-2.3e-3, 2.3e-3, (4, 6)).tolist()
        couplings = tuple(dict(zip(Instrument.MOSAS, row, strict=True)) for row in drawn)
        instrument = Instrument(size=round(hours * 3600 * FS), seed=seed, ttl_coeffs=couplings)
        if not jitter:
            instrument.disable_angular_jitters()
        with atomic_path(path) as scratch:
            instrument.export_hdf5(
                str(scratch), cfgscheduler=SchedulerConfigSerial(chunk_size=2**16)
            )
    return path


def chi_square(path: Path) -> float:
    """Return that of the couplings. Print it, and that of plain least squares."""
    with h5py.File(path) as file:
        settings = json.loads(file.attrs["metadata_json"])
    tilt = lp.load_tdi(path, clean=True).tilt
    truth = [settings[f"ttl_coeffs_{name[:-3]}s"][name[-2:]] for name in tilt.names]
    errors = np.subtract([tilt.couplings, tilt.subtracted], truth)
    found, plain = np.einsum("ai,ij,aj->a", errors, np.linalg.inv(tilt.covariance), errors)
    print(
        f"{path.name}: chi-square {found:.1f} for 24 (least squares: {plain:.1f}); errors of "
        f"{1e3 * min(tilt.errors):.2g} to {1e3 * max(tilt.errors):.2g} mm/rad",
        flush=True,
    )
    return found


def is_met(folder: Path, hours: float, seeds: int) -> bool:
    """Print the chi-squares, and the power that is left."""
    paths = [simulated(folder / f"{hours:g}h-{seed}.h5", hours, seed) for seed in range(seeds)]
    total = sum(map(chi_square, paths))
    chance = stats.chi2.sf(total, 24 * seeds)
    print(f"In all: {total:.1f} for {24 * seeds}, p = {chance:.2g}")
    day = simulated(folder / "day.h5", 24, 0)
    steady = simulated(folder / "day-steady.h5", 24, 0, jitter=False)
    expected = lp.load_tdi(steady, clean=["clock"])
    for title, clean in ("Left in", ["clock"]), ("Cleaned", True):
        table = by_octave(*of_samples(lp.load_tdi(day, clean=clean), expected))
        print(f"\n{title}, over the same seed without jitter")
        print(table.to_string(float_format="{:.3f}".format))
    return bool(STRICT < chance < 1 - STRICT and (table - 1).abs().max(axis=None) <= TOLERANCE)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("build/tilt"))
    parser.add_argument("--hours", type=float, default=6.0)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    sys.exit(not is_met(arguments.folder, arguments.hours, arguments.seeds))
