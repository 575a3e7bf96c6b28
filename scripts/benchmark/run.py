"""Time, memory and accuracy, side by side on the same files. Name the parts to run, or run all.

Every case has a process of its own, with no compiled code kept from earlier ones. Cold is the first
call, with the imports and compiling that it needs. Warm is the median of the calls after it.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

HERE = Path(__file__).parent
PARTS = ("ratios", "scaling", "simulator", "budget", "mission", "methods")
METHODS = ("floor", "tuned_floor", "csd", "default", "laplace", "paper")
FAST = 'preset = "noise5a"\nfs = 4.0\nfilters = "continuous"\n'


class Bench:
    """Makes each data file once, and runs each case once."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._done = folder, {}
        (folder / "4hz.toml").write_text(FAST)

    def file(self, days: int, *flags: str, model: str = "noise5a") -> Path:
        path = self.folder / f"{Path(model).stem}-{days}{''.join(flags)}.h5"
        if not path.exists():
            measure(*simulate(model, days, path), *flags)
        return path

    def case(self, name: str, *arguments: object) -> dict[str, Any]:
        if (name, arguments) not in self._done:
            self._done[name, arguments] = measure(
                sys.executable, HERE / "cases.py", name, *arguments
            )
            print(name, self._done[name, arguments], file=sys.stderr, flush=True)
        return self._done[name, arguments]


def simulate(model: str, days: int, path: Path) -> list[object]:
    flags = "--quiet", "--overwrite", "--days", days, "--out", path
    return [sys.executable, "-m", "lisanoise_psd", "simulate", model, *flags]


def measure(*command: object) -> dict[str, Any]:
    """The JSON on the last line that the command prints, with its time and peak memory."""
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    started = os.times().elapsed
    with subprocess.Popen([*map(str, command)], stdout=subprocess.PIPE, env=environment) as process:
        lines = process.stdout.read().splitlines()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} exited with {os.waitstatus_to_exitcode(status)}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return {
        "GB": peak,
        "total": os.times().elapsed - started,
        **json.loads(lines[-1] if lines else "{}"),
    }


def show(title: str, rows: dict[Any, Any]) -> None:
    table = pd.DataFrame(rows).T
    print(f"\n{title}\n{table.to_string(float_format='{:.3g}'.format, na_rep='')}", flush=True)


def methods(bench: Bench, peer: Path | None) -> None:
    columns = [
        "cold",
        "warm",
        "GB",
        "ess",
        "rise",
        "delta_psd",
        "whitened_error",
        "coverage_linear",
    ]
    for days, path in ((364, bench.file(364, "--fast")), (28, bench.file(28))):
        rows = {name: bench.case(name, path) for name in METHODS}
        if peer and days == 28:
            result = bench.folder / "peer.npz"
            # The peer's time averages over the machine's slow spells. Ours must too.
            again = sys.executable, HERE / "cases.py", "default", path
            colds = [rows["default"]["cold"], *(measure(*again)["cold"] for _ in range(2))]
            ran = measure(peer, HERE / "peer.py", path, result)
            colds += [measure(*again)["cold"] for _ in range(2)]
            print("default, cold:", *(f"{cold:.2f}" for cold in colds), file=sys.stderr)
            rows["default"] = {**rows["default"], "cold": statistics.median(colds)}
            rows["logpsplinepsd"] = {**bench.case("score_peer", result), **ran}
        table = pd.DataFrame(rows).T.reindex(columns=columns)
        table["warm/floor"] = table.warm / table.warm["floor"]
        table["ess/s cold"] = table.ess / table.cold
        if "logpsplinepsd" in rows:
            table["ess/s over peer's"] = table["ess/s cold"] / table["ess/s cold"]["logpsplinepsd"]
            print(f"\nThe peer's R-hat is {rows['logpsplinepsd']['r_hat']:.3f}.")
        show(f"H2 on {days} days: seconds, and the smallest bulk or tail ESS", table.T.to_dict())


def peer_python(environment: Path, python312: str) -> Path:
    python = environment / "bin" / "python"
    try:
        if not python.exists():
            subprocess.run([python312, "-m", "venv", environment], check=True)
        install = python, "-m", "pip", "install", "--quiet", "logpsplinepsd==0.2.0"
        subprocess.run(install, check=True)
    except (OSError, subprocess.CalledProcessError):
        sys.exit(
            f"Cannot install logpsplinepsd in {environment}. It needs Python 3.12: name one with "
            "--python312, or with PYTHON312= to make."
        )
    return python


def ratios(bench: Bench) -> None:
    month, year = bench.file(28), bench.file(364, "--fast")
    one, three = bench.case("default", month), bench.case("compare", month)
    gibbs, fixed = bench.case("gibbs", month), bench.case("default", year)
    moving = bench.case("unscored", bench.file(364, "--fast", "--orbits", "keplerian"))
    tenth = bench.case("default", bench.file(36, "--fast"))
    at_4hz = bench.file(28, "--fast", "--layout", "mojito", model=str(bench.folder / "4hz.toml"))
    fast = bench.case("unscored", at_4hz)
    pairs = {
        "three fits / H2, cold": (three["cold"], one["cold"]),
        "three fits / H2, warm": (three["warm"], one["warm"]),
        "verdict and report / three fits, cold": (three["report cold"], three["cold"]),
        "verdict and report / three fits, warm": (three["report warm"], three["warm"]),
        "Gibbs step from samples / FFT": (gibbs["samples"], gibbs["fft"]),
        "Gibbs step from a transform / FFT": (gibbs["transform"], gibbs["fft"]),
        "364 / 36 days, cold": (fixed["cold"], tenth["cold"]),
        "364 / 36 days, warm": (fixed["warm"], tenth["warm"]),
        "364 / 36 days, GB": (fixed["GB"], tenth["GB"]),
        "moving / fixed year, cold": (moving["cold"], fixed["cold"]),
        "moving / fixed year, warm": (moving["warm"], fixed["warm"]),
        "moving / fixed year, GB": (moving["GB"], fixed["GB"]),
        "4 Hz / 0.5 Hz month, warm": (fast["warm"], one["warm"]),
        "4 Hz / 0.5 Hz month, GB": (fast["GB"], one["GB"]),
    }
    show("Ratios", {name: {"of": a, "to": b, "ratio": a / b} for name, (a, b) in pairs.items()})
    print(f"The report has {three['report MB']:.1f} MB.")


def budget(bench: Bench) -> None:
    month, galaxy = bench.file(28), ("--fast", "--galaxy", "1")
    files = {
        "month": month,
        "month with the Galaxy": bench.file(28, *galaxy),
        "year": bench.file(364, "--fast"),
        "year with the Galaxy": bench.file(364, *galaxy),
    }
    rows = {("month", "H2 by nuts"): bench.case("unscored", month)}
    for name, path in files.items():
        for engine in ("nuts", "laplace"):
            rows[name, engine] = bench.case("budget", path, engine, 3 if path == month else 1)
    full = rows["month", "H2 by nuts"]["warm"]
    show(
        "The budget", {key: {**row, "warm / H2's": row["warm"] / full} for key, row in rows.items()}
    )


def mission(bench: Bench) -> None:
    """The two years at 4 Hz take 12 GB of disk."""
    lost, sky = ("--gaps", "--glitches"), ("--orbits", "keplerian", "--galaxy", "1")
    years = bench.case("in_turns", bench.file(364, "--fast"), bench.file(364, "--fast", *lost))
    gapped = bench.case("evolving", bench.file(364, "--fast", *sky, *lost))
    clean = bench.case("evolving_step", bench.file(364, "--fast", *sky))
    pairs = {
        "gapped / clean year, warm": (years["second"], years["first"]),
        "evolving / constant mission year, warm": (gapped["evolving"], gapped["constant"]),
        "Gibbs step of an evolving year / FFT, clean": (clean["step"], clean["fft"]),
        "Gibbs step of an evolving year / FFT, gapped": (gapped["step"], gapped["fft"]),
    }
    show("Mission", {name: {"of": a, "to": b, "ratio": a / b} for name, (a, b) in pairs.items()})
    print(f"The evolving mission year peaks at {gapped['GB']:.2f} GB.", flush=True)
    model = str(bench.folder / "4hz.toml")
    long = bench.case("once", bench.file(728, "--fast", "--layout", "mojito", *lost, model=model))
    print(f"Two gapped years at 4 Hz take {long['total']:.0f} s, and peak at {long['GB']:.2f} GB.")


def scaling(bench: Bench) -> None:
    for name, values in bench.case("scaling", bench.file(364, "--fast"))["warm"].items():
        first = next(iter(values.values()))
        show(
            f"Warm NUTS fit against {name}",
            {"s": values, "ratio": {k: v / first for k, v in values.items()}},
        )


def simulator(bench: Bench) -> None:
    runs = {
        days: measure(*simulate("noise5a", days, bench.folder / "scratch.h5")) for days in (7, 28)
    }
    show("lisainstrument and PyTDI, by days", runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument(
        "--peer",
        type=Path,
        metavar="VENV",
        help="also run logpsplinepsd on the month, in this environment",
    )
    parser.add_argument("--python312", default="python3.12", help="makes that environment")
    parser.add_argument("--data", type=Path, help="keep the simulated files in this folder")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"{unknown.pop()} is not one of {', '.join(PARTS)}")
    peer = options.peer and peer_python(options.peer, options.python312)
    print(f"{os.cpu_count()} cores")
    with tempfile.TemporaryDirectory() as folder:
        (options.data or Path(folder)).mkdir(parents=True, exist_ok=True)
        bench = Bench(options.data or Path(folder))
        for part in options.parts or PARTS:
            if part == "methods":
                methods(bench, peer)
            else:
                parts = ratios, scaling, simulator, budget, mission
                next(each for each in parts if each.__name__ == part)(bench)


if __name__ == "__main__":
    main()
