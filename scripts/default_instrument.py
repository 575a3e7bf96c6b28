"""`compare --clean clock` on three days of lisainstrument with all its default noises, at 4 Hz.

The arms are Keplerian, and the lasers are locked in two ways. In each octave from 1 mHz up, A, E
and T must be within 15% of those of the same seed with only the link noises and angular jitters.
That goes for the H2 fit, to the end of its band, and for the samples, to 1 Hz.
Six lasers that are not locked to each other (`--locks six`) miss this, by their modulation noise.

Each of the four simulations takes about five minutes and 1 GB. Files in the folder are reused.
"""

import argparse
import subprocess
import sys
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import lisanoise_psd as lp
from lisanoise_psd._files import atomic_path
from lisanoise_psd.series import intervals
from lisanoise_psd.simulation.simulator import write_orbits

DAYS, FS, SEED = 3, 4, 1
LOCKS = ["N1-12", "N4-12"]
LINK_NOISES = ["test-mass", "oms", "backlink", "angular-jitters"]
EDGES = 1e-3 * 2.0 ** np.arange(-3, 11)  # Hz
LOWEST, TOLERANCE = 1e-3, 0.15


def simulated(path: Path, lock: str, noises: list[str] | None) -> Path:
    """Run the simulator as it comes, or with some noises alone, unless the file is there."""
    if not path.exists():
        from lisainstrument import Instrument, SchedulerConfigSerial

        with tempfile.TemporaryDirectory() as folder, atomic_path(path) as scratch:
            orbits = lp.Orbits.keplerian(DAYS + 1)
            instrument = Instrument(
                size=DAYS * 86_400 * FS,
                seed=SEED,
                t0=0.0,
                lock=lock,
                orbits=write_orbits(Path(folder) / "orbits.h5", orbits, 0.0, DAYS * 86_400.0),
                orbit_dataset="tcb/ltt",
            )
            if noises:
                instrument.disable_all_noises(excluding=noises)
            instrument.export_hdf5(
                str(scratch), cfgscheduler=SchedulerConfigSerial(chunk_size=2**16)
            )
    return path


def compared(path: Path, *flags: str) -> lp.Fit:
    """Run the command in an empty folder, and return its H2. It must exit with 0."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "lisanoise_psd", "compare", str(path.absolute()), *flags]
        print("\n$ lisanoise-psd", *command[2:], flush=True)
        subprocess.run([sys.executable, *command], cwd=folder, check=True)
        return lp.load_fit(Path(folder) / "results" / "H2.nc")


def of_fits(found: lp.Fit, expected: lp.Fit) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies that both fits cover, and the ratio of their A, E and T there."""
    lows, highs = zip(found.frequency_range, expected.frequency_range, strict=True)
    f = np.geomspace(max(lows), min(highs), 4000)
    f = f[intervals.outside(f, [*found.excised, *expected.excised])]
    first, second = (fit.spectrum(f, basis="AET") for fit in (found, expected))
    return f, np.einsum("fii->fi", first).real / np.einsum("fii->fi", second).real


def of_samples(found: lp.TDI, expected: lp.TDI) -> tuple[np.ndarray, np.ndarray]:
    """The same by Welch's method, with a window that leaks nothing into T."""
    start = max(found.t0, expected.t0)
    series = [tdi.read(round((start - tdi.t0) * FS), basis="AET") for tdi in (found, expected)]
    size = min(map(len, series))
    (f, first), (_, second) = (
        signal.welch(x[:size], FS, ("kaiser", 32), size // 2, 7 * size // 16, axis=0)
        for x in series
    )
    return f, first / second


def by_octave(f: np.ndarray, ratio: np.ndarray) -> pd.DataFrame:
    """Average each octave's ratios. Every frequency counts alike, however quiet it is."""
    rows = {
        low: ratio[inside].mean(0)
        for low, high in pairwise(EDGES)
        if (inside := (f >= low) & (f < high)).any()
    }
    return pd.DataFrame.from_dict(rows, "index", columns=list("AET")).rename_axis("from Hz")


def is_met(folder: Path, lock: str) -> bool:
    """Print the ratios for one way of locking the lasers."""
    everything = simulated(folder / f"{lock}-all.h5", lock, None)
    links = simulated(folder / f"{lock}-links.h5", lock, LINK_NOISES)
    ratios = {
        "H2": of_fits(compared(everything, "--clean", "clock"), compared(links)),
        "samples": of_samples(lp.load_tdi(everything, clean=["clock"]), lp.load_tdi(links)),
    }
    table = pd.concat({name: by_octave(*pair) for name, pair in ratios.items()}, axis=1)
    worst = (table[table.index >= LOWEST] - 1).abs().max(axis=None)
    print(f"\nLock {lock}: all noises, cleaned, over the link noises and angular jitters")
    print(table.to_string(float_format="{:.3f}".format, na_rep=""))
    print(f"From {LOWEST:g} Hz up, the worst is {worst:.1%} off", flush=True)
    return bool(worst <= TOLERANCE)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("build/instrument"))
    parser.add_argument("--locks", nargs="+", default=LOCKS, help="lisainstrument's names.")
    arguments = parser.parse_args()
    met = [is_met(arguments.folder, lock) for lock in arguments.locks]
    sys.exit(not all(met))
