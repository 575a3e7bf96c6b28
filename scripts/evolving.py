"""The evolving fits' accuracy, coverage and false alarms. Name the studies to run, or run all.

Exits with 1 if one misses its bounds. Moving arms are given, as a file would give them. No fit is
told its glitches or its steps.
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from artefacts import drifting, with_link_scaled
from budget import summarised
from calibration import random_levels
from named_studies import run_studies

import lisanoise_psd as lp
from lisanoise_psd.evaluation import metrics
from lisanoise_psd.evaluation.score_table import scored_stretches
from lisanoise_psd.evaluation.truth import Reference
from lisanoise_psd.series.intervals import outside
from lisanoise_psd.simulation.schedule import expected_schedule
from lisanoise_psd.tdi.conventions import LINKS
from lisanoise_psd.tdi.orbits import named_orbits

Truth = Callable[[float], lp.NoiseModel]  # at a time in seconds
DAYS, DAY = 364, 86_400.0
GALAXY_BAND = 4e-4, 4e-3  # Hz
CHECKS = "white", "uncorrelated", "gaussian", "stationary"
GAINS = {  # of a link's amplitudes, against the share of the year elapsed
    "grows": lambda share: np.interp(share, [0.25, 0.75], [1.0, 1.5]),
    "steps": lambda share: np.where(share < 0.43, 1.0, 1.2),
}


def levels(seed: int) -> lp.NoiseModel:
    """Random link levels, sampled just fast enough for the band."""
    return replace(random_levels(seed), fs=0.25, filters="continuous")


def mission_year(seed: int) -> tuple[lp.TDI, Truth]:
    model = replace(levels(seed), orbits=named_orbits("keplerian", DAYS), galaxy=1.0)
    samples = lp.synthesise(model, DAYS, seed=seed).read()
    expected_schedule(model, len(samples), seed).apply(samples)
    return lp.TDI(samples, 1 / model.fs, arms=model.orbits), lambda _: model


def drifting_year(seed: int, link: int, gain: Callable) -> tuple[lp.TDI, Truth]:
    model = levels(seed)
    tdi = lp.TDI(drifting(model, DAYS, link, gain, seed), 1 / model.fs)
    return tdi, lambda t: with_link_scaled(model, link, float(gain(t / tdi.duration)))


def scores(fit: lp.Fit, truth: Truth, n_times: int = 17) -> dict[str, float]:
    """Means over evenly spaced times, gaps included, on the logarithmic grid without the nulls."""
    rows = []
    for t in fit.time_range[1] * (np.arange(n_times) + 0.5) / n_times:
        reference, f = Reference(truth(t)), np.geomspace(1e-4, 0.1, 200)[1:-1]
        f = f[~outside(f, scored_stretches(fit._state, reference, t))]
        true, galactic = reference.spectrum(f, fit._state, t), ~outside(f, [GALAXY_BAND])
        covered = metrics.covered(*fit.band(f, t=t), true)
        error = metrics.whitened_error(fit.spectrum(f, t=t), true)
        rows.append((error, covered[galactic].mean(), covered[~galactic].mean()))
    error, inside, elsewhere = np.mean(rows, 0)
    return {
        "whitened error": error,
        "at the worst time": np.max(rows, 0)[0],
        "coverage, 0.4-4 mHz": inside,
        "coverage elsewhere": elsewhere,
    }


def outcome(fit: lp.Fit) -> dict[str, float]:
    failed = {f"fails {name}": not fit.checks[name].passed for name in CHECKS}
    return {**failed, "steps": len(fit.steps), "converged": fit.diagnostics.converged}


def evolving_fits(tdi: lp.TDI, engine: str, seed: int) -> dict[str, lp.Fit]:
    data = lp.prepare(tdi, lp.Recipe(evolving=True, engine=engine))
    return {name: lp.fit(data, name, seed=seed) for name in ("H2", "budget")}


def shown(name: str, seed: int, row: dict[str, float]) -> dict[str, float]:
    print(name, seed, *(f"{float(value):.3g}" for value in row.values()), flush=True)
    return row


def missions(engine: str, n: int | None) -> bool:
    """Ten years with moving arms, the modulated Galaxy, the expected gaps and a glitch a day."""
    rows: dict[str, list] = {"H2": [], "budget": []}
    for seed in range(8000, 8000 + (n or 10)):
        tdi, truth = mission_year(seed)
        for name, fit in evolving_fits(tdi, engine, seed).items():
            rows[name].append(shown(name, seed, scores(fit, truth) | outcome(fit)))
    met = True
    for name, bound in (("H2", 0.035), ("budget", 0.022)):
        print(name)
        mean = summarised(rows[name])
        met &= mean["whitened error"] <= bound and mean.filter(like="fails").mean() <= 0.05
        met &= mean.filter(like="coverage").between(0.85, 0.95).all()
    return met


def stationary(engine: str, n: int | None) -> bool:
    """Twenty years in which nothing changes."""
    rows = []
    for seed in range(8100, 8100 + (n or 20)):
        model = levels(seed)
        data = lp.prepare(lp.synthesise(model, DAYS, seed=seed), lp.Recipe(engine=engine))
        fits = [lp.fit(data, seed=seed, evolving=evolving) for evolving in (False, True)]
        constant, evolving = (scores(f, lambda _: model, 3)["whitened error"] for f in fits)  # noqa: B023
        row = {"constant": constant, "evolving": evolving, "reports": len(fits[1].changes) > 0}
        rows.append(shown("H2", seed, row))
    mean = summarised(rows)
    return mean.evolving <= 1.2 * mean.constant and mean.reports <= 0.05


def links(engine: str, n: int | None) -> bool:
    """Years in which one link's amplitudes grow by half over six months, or step by 20%."""
    met = True
    for first, (kind, gain) in zip((8200, 8300), GAINS.items(), strict=True):
        rows: dict[str, list] = {"H2": [], "budget": []}
        for seed in range(first, first + (n or 6)):
            tdi, truth = drifting_year(seed, seed % 6, gain)
            for name, fit in evolving_fits(tdi, engine, seed).items():
                row = scores(fit, truth) | outcome(fit)
                if fit.steps:
                    row["step's error (h)"] = abs(fit.steps[0] - 0.43 * DAYS * DAY) / 3600
                if name == "budget":
                    named = fit.budget.index[fit.budget.drifts & fit.budget.index.str.match("oms")]
                    row["names the link"] = list(named) == [f"oms_{LINKS[seed % 6]}"]
                rows[name].append(shown(f"{kind} {name}", seed, row))
        for name, own in rows.items():
            print(kind, name)
            mean = summarised(own)
            met &= (mean.filter(like="coverage") >= 0.85).all() and mean.get(
                "names the link", 1
            ) == 1
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realisations", type=int, help="in place of each study's own number")
    studies = {study.__name__: study for study in (missions, stationary, links)}
    return run_studies(parser, studies, lambda options: (options.engine, options.realisations))


if __name__ == "__main__":
    sys.exit(main())
