"""The whole command `lisanoise-psd fit`, run again, over a warm fit of the same file.

The two alternate, so that a slow spell of the machine falls on both. The command has a cache of
its own, which starts empty. All times are medians, in seconds.
"""

import argparse
import compileall
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import lisanoise_psd as lp
from lisanoise_psd.evaluation.score_table import score_rows

COMMAND = "-m", "lisanoise_psd"
NAMED = "ml_dtypes", "jax", "numpyro", "scipy", "numpy", "pandas", "lisanoise_psd"
IMPORT = re.compile(r"import time: +(\d+) \| +\d+ \| +(\w+)")


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def run(folder: Path, *arguments: object) -> str:
    """Python, with its cache in `folder`. Gives its messages."""
    environment = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=environment | {"XDG_CACHE_HOME": str(folder)},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(f"{arguments} exited with {done.returncode}:\n{done.stderr[-1000:]}")
    return done.stderr


def import_times(messages: str) -> dict[str, float]:
    """By package, from what `python -X importtime` prints."""
    totals: Counter[str] = Counter()
    for microseconds, package in IMPORT.findall(messages):
        totals[package.replace("jaxlib", "jax")] += int(microseconds)
    named = {f"importing {name}": totals.pop(name, 0) / 1e6 for name in NAMED}
    return named | {"importing others": totals.total() / 1e6}


def measured(file: Path, engine: str, rounds: int, folder: Path) -> dict[str, float]:
    def fitted() -> lp.Fit:
        return lp.fit(lp.load_tdi(file), engine=engine)

    out = folder / "H2.nc"
    command = partial(
        run, folder, "-X", "importtime", *COMMAND, "fit", file, "--engine", engine, "--out", out
    )
    first, _ = timed(command)
    fitted().save(out)
    times = []
    for _ in range(rounds):
        whole, messages = timed(command)
        warm, fit = timed(fitted)
        parts = {
            "warm fit": warm,
            "saving": timed(partial(fit.save, out))[0],
            "scoring": timed(partial(score_rows, {"H2": fit._state}, None))[0],
            **import_times(messages),
        }
        rest = whole - sum(parts.values())  # first calls, loading the sampler, and exiting
        times.append({"command/warm": whole / warm, "command": whole, **parts, "the rest": rest})
    medians = {name: statistics.median(each[name] for each in times) for name in times[0]}
    return medians | {"first command": first}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="default: a simulated month")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    # As installing does. Without bytecode every run would parse the package's source again.
    compileall.compile_dir(Path(lp.__file__).parent, quiet=2)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        file = options.file or folder / "month.h5"
        if not options.file:
            run(folder, *COMMAND, "simulate", "--fast", "--days", 28, "--out", file)
        table = {each: measured(file, each, options.rounds, folder) for each in ("nuts", "laplace")}
    print(pd.DataFrame(table).to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
