"""What it costs to fill a year with moving arms, the Galaxy, and the expected gaps and glitches.

Times are in seconds. The peak memory is that of a process which holds the record and fills it.
"""

import logging
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

import lisanoise_psd as lp
from lisanoise_psd.cli.simulate_command import simulate

DAYS = 364


def timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def peak() -> float:
    """In GB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measured(folder: Path) -> None:
    """Run it in a process of its own, whose memory then owes nothing to the simulation."""
    stored = lp.load_tdi(folder / "year.h5")
    samples = np.empty((3, len(stored))).T
    with h5py.File(folder / "year.h5") as file:
        for column, name in zip(samples.T, ("X2", "Y2", "Z2"), strict=True):
            file["tdis"][name].read_direct(column)
    tdi, fits = lp.TDI(samples, stored.dt, arms=stored.orbits), []
    fitting = timed(lambda: fits.append(lp.fit(tdi, evolving=True)))
    fits.pop().save(folder / "fit.nc")
    fit = lp.load_fit(folder / "fit.nc")
    first, later = (timed(lambda: fit.fill(tdi)) for _ in range(2))
    memory, zeros = peak(), np.nan_to_num(samples)
    transform = min(timed(lambda: np.fft.rfft(zeros, axis=0)) for _ in range(3))
    print(f"The evolving fit takes {fitting:.1f}, and an FFT of the record {transform:.2f}.")
    print(f"A first filling takes {first:.1f}: {first / fitting:.2f} fits.")
    print(
        f"A later one takes {later:.1f}: {later / transform:.1f} FFTs. The peak is {memory:.2f} GB."
    )

    starts = np.random.default_rng(0).uniform(0, tdi.duration - 190, 9 * len(fit.cuts))
    dense = lp.TDI(samples, tdi.dt, arms=tdi.orbits, gaps=np.column_stack([starts, starts + 190]))
    fresh = lp.load_fit(folder / "fit.nc")
    ratios = np.array([timed(lambda: fresh.fill(dense)) for _ in range(2)]) / [first, later]
    print("Ten times the gaps make those two {:.1f} and {:.1f} times as long.".format(*ratios))

    month = lp.TDI(lp.synthesise(lp.NoiseModel(), 28).read(), 2.0, arms=8.3)
    state, times = lp.fit(month, engine="laplace"), []
    for spacing in (28_800, 2880):
        gaps = [(start, start + 190) for start in range(spacing // 2, 28 * 86_400, spacing)]
        record = lp.TDI(month.read(), 2.0, gaps=gaps)
        times.append(min(timed(lambda record=record: state.fill(record)) for _ in range(2)))
    print(f"A month with 30 gaps a day takes {times[1] / times[0]:.1f} times one with 3.")


def main() -> int:
    logging.basicConfig(level=logging.ERROR)
    if sys.argv[1:]:
        measured(Path(sys.argv[1]))
        return 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        added = {"orbits": "keplerian", "galaxy": 1.0, "gaps": True, "glitches": True}
        simulate(folder / "year.h5", "noise5a", DAYS, 0, True, **added)
        subprocess.run([sys.executable, __file__, name], check=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
