"""What a day costs a monitor, early and late in a year, and what becomes of one that is killed.

The year has moving arms, the Galaxy, and a file for each day. Times are medians of alternating
warm calls, in seconds. Exits with 1 if a store differs from another that it should equal.
"""

import argparse
import logging
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np

import lisanoise_psd as lp
from lisanoise_psd.cli.mission_commands import MONITOR_DRAWS
from lisanoise_psd.mission.state_folder import advanced, read_state, write_state
from lisanoise_psd.tdi.layouts import mojito

DAY, DAYS, REPEATS, KILLS = 86_400.0, 365, 3, 20
COMMAND = sys.executable, "-m", "lisanoise_psd"


def written(folder: Path, fs: float) -> list[Path]:
    orbits = lp.Orbits.keplerian(DAYS)
    model = lp.NoiseModel(orbits=orbits, galaxy=1.0, fs=fs, filters="continuous")
    paths = [folder / f"day{day + 1:03}.h5" for day in range(DAYS)]
    for day, samples in enumerate(np.split(lp.synthesise(model, DAYS).read(), DAYS)):
        with h5py.File(paths[day], "w") as file:
            own = lp.Orbits(np.array(orbits.times) - day * DAY, orbits.arms)
            mojito.write(file, [samples], len(samples), 1 / fs, own)
            for group in ("tdis", "ltts"):
                file[group]["sampling"].attrs["t0"] = day * DAY
    return paths


def add(before: Path, files: list[Path], after: Path) -> None:
    """Read a state, add and test the files, fit all, and save. That is the monitor but its page."""
    state = advanced(read_state(before), files, lp.load_tdi, lp.Recipe(), False)
    assert state and state.prepared
    earlier = lp.load_fit(before / "fit.nc") if (before / "fit.nc").exists() else None
    data = lp.PreparedData(state.prepared)
    recipe = replace(data.recipe, engine="laplace", draws=MONITOR_DRAWS // data.recipe.chains)
    lp.fit(data, recipe=recipe, like=earlier).save(after / "fit.nc")
    write_state(after, state)


def timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def difference(one: Path, other: Path) -> float:
    """The greatest of any cell's entry, over that cell's count."""
    a, b = (lp.load_prepared(path)._cells for path in (one, other))
    return float((np.abs(a.total - b.total).max((2, 3)) / np.maximum(a.count, 1)).max())


def killed(start: Path, files: list[Path], folder: Path) -> float:
    """Kill a run for each file at a random moment, and make it again."""
    state, plain = (shutil.copytree(start, folder / name) for name in ("killed", "plain"))
    run, rng = partial(subprocess.run, capture_output=True), np.random.default_rng(0)
    whole = timed(partial(run, [*COMMAND, "monitor", plain, files[0]]))
    run([*COMMAND, "monitor", plain, *files])
    hits = 0
    for file in files:
        try:
            run([*COMMAND, "monitor", state, file], timeout=rng.uniform(0.2, 1) * whole)
        except subprocess.TimeoutExpired:
            hits += 1
        lp.load_prepared(state)
        assert run([*COMMAND, "monitor", state, file]).returncode in (0, 5)
    print(f"{hits} of {len(files)} runs were killed. A whole command takes {whole:.1f} s.")
    return difference(state, plain)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fs", type=float, default=0.5, help="the sampling rate in Hz")
    options = parser.parse_args()
    logging.basicConfig(level=logging.ERROR)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = written(folder, options.fs)
        early, late, out = (folder / name for name in ("early", "late", "out"))
        add(early, files[:29], early)
        add(early, files[29:-1], late)
        cases = {
            "day 30": partial(add, early, files[29:30], out),
            "day 365": partial(add, late, files[-1:], out),
            "the year from its files": lambda: lp.fit(lp.load_tdi(files), engine="laplace"),
        }
        runs = [[timed(work) for work in cases.values()] for _ in range(REPEATS)]
        first, last, whole = map(statistics.median, zip(*runs, strict=True))
        print(f"Day 30 takes {first:.2f}, day 365 {last:.2f}, and the year's files {whole:.2f}.")
        print(f"Day 365 over day 30: {last / first:.2f}. Over the files: {last / whole:.2f}.")
        size = sum(path.stat().st_size for path in out.iterdir())
        print(f"The state has {size / 1e6:.1f} MB: {size / (24 * DAYS * DAY * options.fs):.1%}.")
        spread = folder / "spread.nc"
        command = [*COMMAND, "prepare", *files, "--workers", "4", "--out", spread, "--quiet"]
        subprocess.run(command, check=True)
        found = {
            "from four workers": difference(spread, out),
            "after the kills": killed(early, files[29 : 29 + KILLS], folder),
        }
    for name, value in found.items():
        print(f"The store {name} differs by {value:.1g}.")
    return max(found.values()) > 1e-5


if __name__ == "__main__":
    sys.exit(main())
