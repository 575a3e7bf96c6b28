"""Warm times of this checkout over those of another commit, case by case.

Each side has one process for a case. After one untimed call of each, they take turns, so that a
slow spell of the machine falls on both alike. The cases use only the public API.
"""

import argparse
import logging
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import lisanoise_psd as lp

sys.path.append(str(Path(__file__).parents[1]))
from checkouts import ROOT, importing_from, unpacked

MONTHS = [f"month-{seed}" for seed in range(5)]
SERIES = lp.Recipe(draws=1000, log_share=0)  # as in the table of sizes
UNABLE = "unable"


def samples_of(name: str) -> np.ndarray:
    """Draw a record by this checkout's simulation. TDI is at 0.5 Hz, with random link levels."""
    from artefacts import add_gaps
    from calibration import random_levels

    from lisanoise_psd.simulation.var import VAR

    kind, number = name.split("-")
    if kind == "channels":
        unit = np.eye(int(number))
        lag = 0.4 * unit + 0.3 * np.eye(len(unit), k=1)
        return VAR(lag[None], 0.5 + unit).simulate(2**16, 0)
    model = replace(random_levels(int(number)), galaxy=1.0 if kind == "galaxy" else None)
    samples = lp.synthesise(model, 28 if kind == "month" else 364, seed=int(number)).read()
    if kind == "gapped":
        add_gaps(samples, 1 / model.fs, np.random.default_rng(0))
    return samples


def fitting(hypothesis: str, **options: object) -> Callable[[np.ndarray], Callable[[], object]]:
    return lambda samples: partial(lp.fit, lp.TDI(samples, 2.0, "Hz"), hypothesis, **options)


def series(**options: object) -> Callable[[np.ndarray], Callable[[], object]]:
    return lambda samples: partial(lp.fit_series, samples, **options)


def stepping(samples: np.ndarray) -> Callable[[], object]:
    fit = lp.fit(lp.TDI(samples, 2.0, "Hz"))
    return lambda: [fit.refit(samples, draws=1) for _ in range(10)]


# The records of each case, and what makes the call that is timed from one of them.
CASES = {
    "months-nuts": (MONTHS, fitting("H2")),
    "months-laplace": (MONTHS, fitting("H2", engine="laplace")),
    "gibbs": (MONTHS[:1], stepping),
    "year": (["year-0"], fitting("H2")),
    "gapped-year": (["gapped-0"], fitting("H2")),
    "evolving-year": (["galaxy-0"], fitting("H2", engine="laplace", evolving=True)),
    "budget-month": (MONTHS[:1], fitting("budget")),
    "budget-galaxy": (["galaxy-0"], fitting("budget")),
    **{f"channels-{p}": ([f"channels-{p}"], series(engine="laplace")) for p in (3, 6, 12)},
    "channels-6-nuts": (["channels-6"], series(recipe=SERIES)),
}


def serve(case: str, folder: Path) -> None:
    """Fit the record that each line of input names, and print the seconds."""
    logging.getLogger("lisanoise_psd").setLevel(logging.ERROR)
    calls: dict[str, Callable[[], object]] = {}
    for name in map(str.strip, sys.stdin):
        try:
            calls[name] = calls.get(name) or CASES[case][1](np.load(folder / f"{name}.npy"))
            started = time.perf_counter()
            calls[name]()
            print(time.perf_counter() - started, flush=True)
        except (lp.InputError, TypeError) as error:  # an older commit may lack a model or an option
            print(UNABLE, error, flush=True)


def seconds(worker: subprocess.Popen, name: str) -> float:
    print(name, file=worker.stdin, flush=True)
    if not (answer := worker.stdout.readline()):
        sys.exit(f"The fit of {name} has failed. Its traceback is above.")
    if answer.startswith(UNABLE):
        print(answer, end="", file=sys.stderr)
        return np.nan
    return float(answer)


def alternate(case: str, roots: list[Path], folder: Path, turns: int) -> np.ndarray:
    """Return the seconds of each turn and side, summed over the case's records."""
    total = np.zeros((turns, len(roots)))
    with ExitStack() as stack:
        command = sys.executable, __file__, "--serve", case, folder
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers = [
            stack.enter_context(subprocess.Popen(command, env=importing_from(root), **pipes))
            for root in roots
        ]
        for name in CASES[case][0]:
            if not (path := folder / f"{name}.npy").exists():
                np.save(path, samples_of(name))
            if np.isnan([seconds(worker, name) for worker in workers]).any():
                return np.nan * total
            for turn in range(turns):
                for side in np.roll(range(len(roots)), turn):
                    total[turn, side] += seconds(workers[side], name)
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES, metavar="CASE")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--data", type=Path, help="keep the records in this folder")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.data or Path(scratch)
        roots = [ROOT, unpacked(options.commit, folder)]
        print(f"{'case':16}{'this (s)':>10}{'that (s)':>10}{'ratio':>8}  over the turns")
        for case in options.only:
            ours, theirs = alternate(case, roots, folder, options.turns).T
            ratios = ours / theirs
            print(
                f"{case:16}{statistics.median(ours):10.2f}{statistics.median(theirs):10.2f}"
                f"{statistics.median(ratios):8.2f}  {ratios.min():.2f} to {ratios.max():.2f}",
                flush=True,
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--serve"]:
        serve(sys.argv[2], Path(sys.argv[3]))
    else:
        main()
