"""Time and peak memory of cold runs, each in a process of its own, and their ratios.

A cold fit includes starting Python, importing, reading, compiling and the diagnostics. The command
also scores and saves it. The floor is what any method must do: read, and take each week's FFT.
"""

import argparse
import io
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FLOOR = """
import sys, h5py, scipy.fft
with h5py.File(sys.argv[1]) as file:
    for start in range(0, len(file["X2"]), 302_400):
        scipy.fft.rfft([file[name][start : start + 302_400] for name in ("X2", "Y2", "Z2")])
"""
FIT = """
import sys, lisanoise_psd as lp
assert lp.fit(lp.load_tdi(sys.argv[1]), "H2").diagnostics.converged
"""
COMMAND = ("-m", "lisanoise_psd")


def measure(*arguments: object) -> tuple[float, float, str]:
    """Run Python; return its wall-clock seconds, its peak memory in GB and its output."""
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.PIPE
    ) as process:
        output = io.TextIOWrapper(process.stdout).read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments} exited with {os.waitstatus_to_exitcode(status)}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - started, peak / 1e9, output


def show(name: str, seconds: float, peak: float, ratios: str = "") -> None:
    print(f"{name:<26}{seconds:7.1f} s{peak:7.2f} GB  {ratios}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulator", action="store_true", help="also measure lisainstrument")
    options = parser.parse_args()

    print(f"{os.cpu_count()} cores")
    with tempfile.TemporaryDirectory() as folder:
        data, result = Path(folder) / "tdi.h5", Path(folder) / "H2.nc"
        simulate = *COMMAND, "simulate", "--quiet", "--overwrite", "--out", data, "--days"
        for days in (28, 364):
            measure(*simulate, days, "--fast")
            floor = measure("-c", FLOOR, data)
            show(f"floor, {days} days", *floor[:2])
            command = *COMMAND, "fit", data, "--quiet", "--reference", "noise5a", "--out", result
            for name, run in (("cold H2 fit", ("-c", FIT, data)), ("fit command", command)):
                seconds, peak, table = measure(*run)
                show(f"{name}, {days} days", seconds, peak, f"{seconds / floor[0]:.0f}x the floor")
            print(f"\n{table}")
        if options.simulator:
            week, month = measure(*simulate, 7), measure(*simulate, 28)
            show("lisainstrument, 7 days", *week[:2])
            ratios = f"{month[0] / week[0]:.1f}x the time, {month[1] / week[1]:.2f}x the memory"
            show("lisainstrument, 28 days", *month[:2], ratios)


if __name__ == "__main__":
    main()
