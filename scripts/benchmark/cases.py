"""The benchmark's cases. Each imports what it needs inside its own clock, and prints JSON."""

import json
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

WEEK = 302_400  # samples
CHANNELS = ("X2", "Y2", "Z2")


def timed(function: Callable[[], Any], repeats: int = 3) -> tuple[dict[str, float], Any]:
    """The seconds of the first call and of the later ones, and the last result."""
    seconds, peak = [], 0.0
    for _ in range(1 + repeats):
        result, started = None, time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - started)
        peak = peak or _peak_gigabytes()
    return {"cold": seconds[0], "warm": statistics.median(seconds[1:]), "GB": peak}, result


def _peak_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def _warm_in_turns(calls: dict[str, Callable[[], Any]], turns: int) -> dict[str, float]:
    """The median seconds of calls that have run before. A slow spell then falls on all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for name, call in [*calls.items()] * turns:
        started = time.perf_counter()
        call()
        seconds[name].append(time.perf_counter() - started)
    return {name: statistics.median(values) for name, values in seconds.items()}


def floor(path: str) -> dict[str, float]:
    """What any method must do: read the file, and take each week's FFT."""

    def run() -> None:
        import h5py
        from scipy import fft

        with h5py.File(path) as file:
            for start in range(0, len(file["X2"]), WEEK):
                fft.rfft([file[name][start : start + WEEK] for name in CHANNELS])

    return timed(run, 5)[0]


def tuned_floor(path: str) -> dict[str, float]:
    """The same once a large array has been freed, after which glibc reuses memory, as in a fit."""
    bytes(31 * 2**20)
    return floor(path)


def csd(path: str) -> dict[str, float]:
    """Welch's method for the nine entries, with segments of a day and a half."""

    def run() -> tuple[Any, Any]:
        import h5py
        import numpy as np
        from scipy import signal

        with h5py.File(path) as file:
            x = [file[name][:] for name in CHANNELS]
        entries = [[signal.csd(b, a, 0.5, nperseg=2**16) for b in x] for a in x]
        return entries[0][0][0], np.moveaxis([[s for _, s in row] for row in entries], -1, 0)

    times, (frequency, estimate) = timed(run, 1)
    return times | on_own_grid(frequency, estimate)


def on_own_grid(frequency: Any, estimate: Any, band: Any = None) -> dict[str, float]:
    """Our scores, on the paper's mask, for an estimate that exists only at its own frequencies."""
    import numpy as np

    import lisanoise_psd as lp
    from lisanoise_psd.evaluation import metrics
    from lisanoise_psd.instrument import nulls

    model, edges = lp.NoiseModel.preset("noise5a"), (1e-4, 0.1)
    stretches = nulls.complement(nulls.around_nulls(model.arms, 2, 1e-3, edges), edges)
    pieces = [np.flatnonzero((frequency >= low) & (frequency <= high)) for low, high in stretches]
    kept = np.concatenate(pieces)
    log = kept[np.searchsorted(frequency[kept], np.geomspace(*edges, 400)).clip(max=len(kept) - 1)]
    truth = model.spectrum(frequency[kept])
    found = {
        "rise": metrics.rise([frequency[piece] for piece in pieces], estimate[kept], truth),
        "whitened_error": metrics.whitened_error(estimate[log], model.spectrum(frequency[log])),
    }
    if band is not None:
        lower, upper = band[:, kept]
        found["coverage_linear"] = metrics.coverage(lower, upper, truth)
        found["delta_psd"] = metrics.delta_psd(lower, estimate[kept], upper)
    return found


def score_peer(path: str) -> dict[str, float]:
    """The scores and diagnostics of what `peer.py` saved."""
    import numpy as np
    from arviz_stats.base import array_stats

    with np.load(path) as saved:
        frequency, quantiles, draws = saved["frequency"], saved["quantiles"], saved["draws"]
    tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    ess = min(array_stats.ess(draws).min(), tail.min())
    found = on_own_grid(frequency, quantiles[1], quantiles[::2])
    return found | {"ess": ess, "r_hat": array_stats.rhat(draws).max()}


def _timed_fit(
    path: str, repeats: int = 3, hypothesis: str = "H2", **options: Any
) -> tuple[dict[str, float], Any]:
    def run() -> Any:
        import lisanoise_psd as lp

        return lp.fit(lp.load_tdi(path), hypothesis, **options)

    times, fit = timed(run, repeats)
    assert fit.diagnostics.converged
    return times, fit


def _fitted(path: str, repeats: int = 3, **options: Any) -> dict[str, float]:
    times, fit = _timed_fit(path, repeats, **options)
    from lisanoise_psd.evaluation.score_table import scores_at
    from lisanoise_psd.evaluation.truth import Reference
    from lisanoise_psd.instrument.noise_model import NoiseModel

    ess = min(fit.diagnostics.ess_bulk, fit.diagnostics.ess_tail)
    return (
        times | scores_at(fit._state, Reference(NoiseModel.preset("noise5a")), None) | {"ess": ess}
    )


def default(path: str) -> dict[str, float]:
    return _fitted(path)


def unscored(path: str) -> dict[str, float]:
    """The default recipe, on data whose arms or filters are not those of noise5a."""
    return _timed_fit(path)[0]


def laplace(path: str) -> dict[str, float]:
    return _fitted(path, 5, engine="laplace")


def budget(path: str, engine: str, repeats: str) -> dict[str, float]:
    return _timed_fit(path, int(repeats), "budget", engine=engine)[0]


def paper(path: str) -> dict[str, float]:
    return _fitted(path, 1, recipe="paper")


def compare(path: str) -> dict[str, float]:
    """The three fits; then the verdict and the report, with its PDF and PNG figures."""

    def run() -> Any:
        import lisanoise_psd as lp
        from lisanoise_psd.fitting.estimation import fit_each, prepared_for
        from lisanoise_psd.tdi.intake import tdi_intake

        names = ["H0", "H1", "H2"]
        prepared = prepared_for(tdi_intake(lp.load_tdi(path)), lp.Recipe(), names)
        return list(map(lp.Fit, fit_each(prepared, names, 0, None)))

    times, fits = timed(run)
    import lisanoise_psd as lp

    scored = lp.compare(fits, lp.NoiseModel.preset("noise5a"))
    with tempfile.TemporaryDirectory() as folder:

        def report() -> Path:
            fresh = lp.Comparison(
                fits=scored.fits, table=scored.table, _reference=scored._reference
            )
            return fresh.report(Path(folder) / "report.html", figures=True)

        added, written = timed(report)
        size = written.stat().st_size / 1e6
    return times | {"report cold": added["cold"], "report warm": added["warm"], "report MB": size}


def gibbs(path: str) -> dict[str, float]:
    """One step, beside one FFT of the whole record."""
    from scipy import fft

    import lisanoise_psd as lp

    tdi = lp.load_tdi(path)
    fit, samples = lp.fit(tdi), tdi.read()
    transform = tdi.dt * fft.rfft(samples, axis=0)
    calls = {
        "fft": lambda: fft.rfft(samples, axis=0),
        "samples": lambda: fit.refit(samples, draws=1),
        "transform": lambda: fit.refit(transform, draws=1),
    }
    # In turns, so that a slow spell of the machine falls on all alike.
    turns = [{name: timed(call)[0]["warm"] for name, call in calls.items()} for _ in range(9)]
    return {name: statistics.median(turn[name] for turn in turns) for name in calls}


def _fit(path: str, **options: Any) -> Any:
    import lisanoise_psd as lp

    return lp.fit(lp.load_tdi(path), **options)


def once(path: str) -> dict[str, float]:
    """A cold fit, for its memory."""
    assert _fit(path).diagnostics.converged
    return {}


def in_turns(first: str, second: str) -> dict[str, float]:
    """Warm fits of two files."""
    calls = {"first": partial(_fit, first), "second": partial(_fit, second)}
    _warm_in_turns(calls, 1)
    return _warm_in_turns(calls, 2)


def evolving(path: str) -> dict[str, float]:
    """The memory of an evolving fit; then its warm time, a constant fit's, and a Gibbs step's."""
    fit, peak = _fit(path, evolving=True), _peak_gigabytes()
    _fit(path)
    calls = {"constant": partial(_fit, path), "evolving": partial(_fit, path, evolving=True)}
    return {"GB": peak} | _warm_in_turns(calls, 1) | _step_of(fit, path)


def evolving_step(path: str) -> dict[str, float]:
    return _step_of(_fit(path, evolving=True), path)


def _step_of(fit: Any, path: str) -> dict[str, float]:
    """A Gibbs step, beside one FFT of the whole record."""
    import numpy as np
    from scipy import fft

    import lisanoise_psd as lp

    samples = lp.load_tdi(path).read()
    filled = np.nan_to_num(samples)
    calls = {"fft": lambda: fft.rfft(filled, axis=0), "step": lambda: fit.refit(samples, draws=1)}
    _warm_in_turns(calls, 1)
    return _warm_in_turns(calls, 3)


def scaling(path: str) -> dict[str, Any]:
    """Warm fits as one size grows. The others stay at a month, 512 bins and 40 functions."""
    import numpy as np

    import lisanoise_psd as lp
    from lisanoise_psd.simulation.var import VAR

    def of_tdi(days: int = 28, **settings: int) -> float:
        recipe = lp.Recipe(draws=1000, **settings)
        return timed(lambda: lp.fit(lp.load_tdi(path, t_max=f"+{days}d"), "H2", recipe), 1)[0][
            "warm"
        ]

    def of_series(p: int) -> float:
        x = VAR(np.array([0.4 * np.eye(p) + 0.3 * np.eye(p, k=1)]), 0.5 + np.eye(p)).simulate(
            2**16, 0
        )
        return timed(lambda: lp.fit_series(x, recipe=lp.Recipe(draws=1000, log_share=0)), 1)[0][
            "warm"
        ]

    warm = {
        "days": {n: of_tdi(n) for n in (7, 28, 91, 364)},
        "bins": {n: of_tdi(n_bins=n) for n in (128, 512, 2048)},
        "basis size": {n: of_tdi(n_basis=n) for n in (20, 40, 80)},
        "channels": {p: of_series(p) for p in (2, 3, 6, 12)},
    }
    return {"warm": warm}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:]), default=float))
