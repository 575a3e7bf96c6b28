"""Odd but ordinary records, each put through H2, evolving H2, the budget and the evolving budget.

They have steps of 1.2 to 100 times at any place, bursts, dead and loud links, noise that no link
explains, or too much `known`. A fit is *silently wrong* if its whitened error exceeds 50% at a
scored time while every check passes and nothing warns. Exits with 1 if one is, or if one raises.

The scored times are nine even ones, and the middle of each stretch between the record's true steps.
"""

import argparse
import logging
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import pairwise, starmap
from multiprocessing import get_context

import numpy as np
import pandas as pd
from artefacts import with_link_scaled
from calibration import random_levels

import lisanoise_psd as lp
from lisanoise_psd.evaluation.metrics import whitened_error
from lisanoise_psd.series.intervals import outside
from lisanoise_psd.series.matrices import sandwich

DT, DAY, HOUR = 4.0, 86_400.0, 3600.0
BOUND = 0.5
SILENT = 1e-9  # of an amplitude
# Without 2 mHz on either side of each null, where the true matrix has next to no inverse.
FREQUENCY = np.geomspace(1.05e-4, 0.099, 120)
FREQUENCY = FREQUENCY[outside(FREQUENCY, [(0.03 * n - 2e-3, 0.03 * n + 2e-3) for n in (1, 2, 3)])]
FITS = {
    "H2": ("H2", False),
    "evolving H2": ("H2", True),
    "budget": ("budget", False),
    "evolving budget": ("budget", True),
}


@dataclass(frozen=True)
class Record:
    """Samples, and the true matrix at `FREQUENCY` against time."""

    name: str
    samples: np.ndarray
    truth: Callable[[float], np.ndarray]
    steps: list[float] = field(default_factory=list)  # s
    known: lp.NoiseModel | None = None  # is claimed to be in the samples
    own: np.ndarray | None = None  # the matrix without the noise that `known` stands for


def noise(model: lp.NoiseModel, days: float, rng: np.random.Generator) -> np.ndarray:
    return lp.synthesise(model, days, seed=int(rng.integers(2**32))).read()


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def louder(
    model: lp.NoiseModel, days: float, span: tuple[float, float], rng: np.random.Generator
) -> Record:
    """Some of the noise is 1.2 to 100 times as loud, in amplitude, within a `span` of seconds."""
    link, gain = int(rng.integers(6)), log_uniform(1.2, 100, rng)
    one = with_link_scaled(model, link, 1.0, SILENT)
    parts = {
        "all": model,
        "a link": one,
        "a readout": replace(one, test_mass=SILENT * np.array(model.test_mass)),
        "the test masses": replace(model, oms=SILENT * np.array(model.oms)),
    }
    name = str(rng.choice(list(parts)))
    samples, loud = noise(model, days, rng), slice(*np.ceil(np.divide(span, DT)).astype(int))
    samples[loud] += np.sqrt(gain**2 - 1) * noise(parts[name], days, rng)[loud]
    steady, more = model.spectrum(FREQUENCY), (gain**2 - 1) * parts[name].spectrum(FREQUENCY)
    return Record(
        f"{name} × {gain:.3g} from day {span[0] / DAY:.2f} to {span[1] / DAY:.2f} of {days:.1f}",
        samples,
        lambda t: steady + more * (span[0] <= t < span[1]),
        [t for t in span if 0 < t < days * DAY],
    )


def step(model: lp.NoiseModel, days: float, rng: np.random.Generator) -> Record:
    """Up or down. Half of them lie within a day of an end."""
    end, near = days * DAY, log_uniform(HOUR, DAY, rng)
    at = rng.choice([near, end - near, *rng.uniform(HOUR, end - HOUR, 2)])
    return louder(model, days, (at, end) if rng.random() < 0.5 else (0.0, at), rng)


def burst(model: lp.NoiseModel, days: float, rng: np.random.Generator) -> Record:
    """Of one hour to one day."""
    length = log_uniform(HOUR, DAY, rng)
    start = rng.uniform(0, days * DAY - length)
    return louder(model, days, (start, start + length), rng)


def links(model: lp.NoiseModel, days: float, rng: np.random.Generator) -> Record:
    """One or two links are dead, or 3 to 100 times as loud."""
    factors = [rng.choice([1e-4, log_uniform(3, 100, rng)]) for _ in range(rng.integers(1, 3))]
    for link, factor in zip(rng.permutation(6), factors, strict=False):
        model = with_link_scaled(model, link, factor)
    truth, name = model.spectrum(FREQUENCY), " and ".join(f"× {each:.3g}" for each in factors)
    return Record(name, noise(model, days, rng), lambda _: truth)


def unexplained(model: lp.NoiseModel, days: float, rng: np.random.Generator) -> Record:
    """One channel gains a delayed copy of another instrument's, or some of another channel."""
    (into, out_of), size = rng.permutation(3)[:2], log_uniform(0.03, 3, rng)
    samples, truth, path = noise(model, days, rng), model.spectrum(FREQUENCY), np.zeros((3, 3))
    if rng.random() < 0.5:
        path[into, out_of] = size
        samples += np.roll(noise(model, days, rng), rng.integers(20), 0) @ path.T
        name, truth = "foreign noise", truth + sandwich(path, truth)
    else:
        path[into, out_of] = size = size / 10
        samples += samples @ path.T
        name, truth = "cross-talk", sandwich(np.eye(3) + path, truth)
    return Record(f"{name} × {size:.2g}", samples, lambda _: truth)


def known(model: lp.NoiseModel, days: float, rng: np.random.Generator) -> Record:
    """Another block claims noise that is 1.2 to 100 times as loud as all that there is."""
    other, factor = random_levels(int(rng.integers(2**32))), log_uniform(1.2, 100, rng)
    other = replace(other, fs=model.fs, filters=model.filters)
    own, whole = model.spectrum(FREQUENCY), model.spectrum(FREQUENCY) + other.spectrum(FREQUENCY)
    levels = {k: factor * np.hypot(vars(model)[k], vars(other)[k]) for k in ("oms", "test_mass")}
    samples = noise(model, days, rng) + noise(other, days, rng)
    return Record(f"× {factor:.3g}", samples, lambda _: whole, [], replace(model, **levels), own)


KINDS = step, burst, links, step, unexplained, step, burst, known


def record_of(seed: int) -> Record:
    """Of 4 to 16 days, with random link levels."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    model = replace(random_levels(seed), fs=1 / DT, filters="continuous")
    record = kind(model, round(log_uniform(4, 16, rng), 1), rng)
    return replace(record, name=f"{kind.__name__}: {record.name}")


@contextmanager
def warnings_caught() -> Iterator[list[str]]:
    """Ours, but for the one that the engine is approximate. Any of NumPy's is raised."""
    said: list[str] = []
    handler, logger = logging.Handler(logging.WARNING), logging.getLogger("lisanoise_psd")
    handler.emit = lambda r: None if "approximat" in r.getMessage() else said.append(r.getMessage())
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            yield said
    finally:
        logger.removeHandler(handler)


def outcome(record: Record, hypothesis: str, evolving: bool) -> dict[str, object]:
    """Fit the record, and say what came of it."""
    recipe = lp.Recipe(engine="laplace", draws=100, evolving=evolving)
    with warnings_caught() as said:
        try:
            fit = lp.fit(lp.TDI(record.samples, DT), hypothesis, recipe)
            if record.known and hypothesis == "budget":
                said.clear()
                fit = fit.refit(record.samples, known=record.known)
                record = replace(record, truth=lambda _, own=record.own: own)
            return scores(record, fit, said)
        except lp.InputError as refusal:
            singular = isinstance(refusal.__cause__, np.linalg.LinAlgError)
            return {"outcome": "RAISED" if singular else "refused", "said": str(refusal)}
        except Exception:
            return {"outcome": "RAISED", "said": traceback.format_exc(limit=-3)}


def scores(record: Record, fit: lp.Fit, said: list[str]) -> dict[str, object]:
    """How far a fit is from the truth at its worst time, and whether it says so.

    A warning of an extrapolation names a frequency. A fit that has only such warnings, and is off
    above that frequency too, is counted apart.
    """
    (low, high), end = fit.frequency_range, fit.time_range[1]
    middles = list(map(np.mean, pairwise([0, *record.steps, end])))
    times = [*(np.arange(9) + 0.5) * end / 9, *middles]

    def error_above(lowest: float) -> float:
        used = ~outside(FREQUENCY, [(lowest, high)])
        pairs = ((fit.spectrum(FREQUENCY[used], t=t), record.truth(t)[used]) for t in times)
        return max(starmap(whitened_error, pairs))

    error, failed = error_above(low), [name for name, c in fit.checks.items() if not c.passed]
    named = [re.search(r"Below (\S+) Hz, .* extrapolation", text) for text in said]
    if "stationary" in failed and fit.changes.empty:
        result = "CONTRADICTS"
    elif error <= BOUND:
        result = "right"
    elif failed or not all(named):
        result = "flagged"
    elif named:
        lowest = min(max(float(found[1]) for found in named), high / 2)
        result = "flagged" if error_above(lowest) <= BOUND else "flagged in part"
    else:
        result = "SILENT"
    row = {"outcome": result, "error": error, "failed": failed}
    if fit.recipe.evolving and record.steps:
        misses = np.abs(np.subtract.outer(record.steps, [np.inf, *fit.steps])).min(1)
        row |= {"step's error (s)": misses.max(), "extra steps": len(fit.steps) - len(record.steps)}
    return row | {"said": " | ".join(text[:70] for text in said)}


def study(seed: int) -> pd.DataFrame:
    """A row for each fit of one record, which is printed too."""
    record = record_of(seed)
    rows, lines = [], [f"{seed} {record.name}"]
    for name, settings in FITS.items():
        row = outcome(record, *settings)
        shown = (
            f"{value:.3g}" if isinstance(value, float) else str(value) for value in row.values()
        )
        lines.append(f"    {name}: {' '.join(shown)}")
        rows.append({"seed": seed, "kind": record.name.split(":")[0], "fit": name, **row})
    print(*lines, sep="\n", flush=True)
    return pd.DataFrame(rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=200)
    parser.add_argument("--first", type=int, default=5000, help="the first seed")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        table = pd.concat(
            pool.map(study, range(options.first, options.first + options.records)),
            ignore_index=True,
        )
    print(pd.crosstab([table.kind, table.fit], table.outcome).to_string())
    if "step's error (s)" in table:
        timed = table.dropna(subset="step's error (s)")
        errors = timed.groupby(["kind", "fit"])["step's error (s)"]
        found = errors.agg(lambda own: np.isfinite(own).sum())
        print(pd.DataFrame({"with a step": found, "median error (s)": errors.median()}))
    return int(table.outcome.str.isupper().any())


if __name__ == "__main__":
    sys.exit(main())
