"""Statistical studies of the default recipe on awkward data. Name the ones to run, or run all.

Each prints its figures, and the script exits with 1 if one misses its bound.
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import artefacts
import numpy as np
import pandas as pd
from named_studies import run_studies
from scipy import signal

import lisanoise_psd as lp
from lisanoise_psd.evaluation import metrics
from lisanoise_psd.evaluation.score_table import scores_at
from lisanoise_psd.evaluation.truth import Reference
from lisanoise_psd.evaluation.verdict import Verdict
from lisanoise_psd.instrument.nulls import around_nulls
from lisanoise_psd.series.intervals import outside
from lisanoise_psd.simulation.sources import add_binaries
from lisanoise_psd.simulation.var import TRIVARIATE
from lisanoise_psd.tdi.conventions import XYZ_TO_AET

NOISE4A, NOISE5A = lp.NoiseModel.preset("noise4a"), lp.NoiseModel.preset("noise5a")
DAY = 86_400.0
LINES = [
    artefacts.Resonance(*line, link=link)
    for link, line in enumerate(
        [
            (2e-3, 4e-6, 1000),
            (7e-3, 1e-5, 10),
            (0.015, 2e-6, 100),
            (0.042, 3e-5, 300),
            (0.077, 5e-6, 30),
        ]
    )
]
STUDIES: dict[str, Callable[[lp.Recipe], bool]] = {}


def study(function: Callable[[lp.Recipe], bool]) -> Callable[[lp.Recipe], bool]:
    STUDIES[function.__name__] = function
    return function


def show(table: pd.DataFrame | pd.Series) -> None:
    print(table.to_string(float_format="{:.3g}".format), flush=True)


def scored(fit: lp.Fit, model: lp.NoiseModel, t: float | None = None) -> dict[str, float]:
    return {**scores_at(fit._state, Reference(model), t), "converged": fit.diagnostics.converged}


def share_cut(fit: lp.Fit) -> float:
    return 1 - fit.provenance["input"]["n_used"] / fit.provenance["input"]["n_samples"]


def verdict(tdi: lp.TDI, recipe: lp.Recipe) -> Verdict:
    return lp.compare(tdi, recipe=recipe).verdict


@study
def gaps(recipe: lp.Recipe) -> bool:
    """Ten months of noise5a, clean and then with gaps and glitches."""
    rows = {}
    for seed in range(10):
        samples, rng = lp.synthesise(NOISE5A, 28, seed=seed).read(), np.random.default_rng(seed)
        for kind in ("clean", "spoiled"):
            if kind == "spoiled":
                artefacts.add_gaps(samples, 2.0, rng)
                artefacts.add_glitches(samples, NOISE5A, rng)
            fit = lp.fit(lp.TDI(samples, 2.0), recipe=recipe)
            passed = all(check.passed for check in fit.checks.values())
            rows[kind, seed] = {**scored(fit, NOISE5A), "cut": share_cut(fit), "passed": passed}
    table = pd.DataFrame(rows).T.astype(float)
    mean, worst = table.groupby(level=0).mean(), table.groupby(level=0).max()
    show(mean.assign(worst_whitened_error=worst.whitened_error))
    ratio = (mean.loc["spoiled"] / mean.loc["clean"])[["rise", "whitened_error"]]
    coverage = mean.loc["spoiled", ["coverage_linear", "coverage_log"]]
    return (ratio <= 2).all() and (coverage >= 0.85).all() and worst.cut["clean"] < 0.005


@study
def verdicts(recipe: lp.Recipe) -> bool:
    """The verdict on 40 weeks of each noise, and on 5 months of noise5a."""
    counts = {}
    for name, days, n in (("noise4a", 7, 40), ("noise5a", 7, 40), ("noise5a", 28, 5)):
        model = lp.NoiseModel.preset(name)
        found = [verdict(lp.synthesise(model, days, seed=100 + s), recipe) for s in range(n)]
        counts[name, days] = pd.Series([(v.hypothesis, v.status) for v in found]).value_counts()
        print(name, days, "days:", counts[name, days].to_dict(), flush=True)

    def n_of(case: tuple[str, int], hypothesis: str) -> int:
        return sum(n for (chosen, _), n in counts[case].items() if chosen == hypothesis)

    return (
        n_of(("noise4a", 7), "H0") >= 37
        and not n_of(("noise5a", 7), "H0")
        and n_of(("noise5a", 28), "H2") == 5
    )


@study
def imbalance(recipe: lp.Recipe) -> bool:
    """In how many of ten realisations H0 is rejected, when one MOSA's amplitudes are raised."""
    for days, excesses in (
        (7, (0.03, 0.04, 0.05, 0.06)),
        (28, (0.015, 0.02, 0.025, 0.03)),
        (364, (0.005, 0.0075, 0.01)),
    ):
        hits = dict.fromkeys(excesses, 0)
        for seed in range(10):
            base = lp.synthesise(NOISE4A, days, seed=200 + seed).read()
            link = artefacts.with_link_scaled(NOISE4A, 0, 1.0, others=1e-9)
            extra = lp.synthesise(link, days, seed=300 + seed).read()
            for excess in excesses:
                tdi = lp.TDI(base + np.sqrt((1 + excess) ** 2 - 1) * extra, 2.0)
                hits[excess] += verdict(tdi, recipe).hypothesis != "H0"
        print(f"{days} days:", {f"{excess:.2%}": n for excess, n in hits.items()}, flush=True)
    return True


@study
def false_alarms(recipe: lp.Recipe) -> bool:
    """How often each check of a correct fit falls below 0.01, 0.05 and 0.2, and a line is found."""
    cases = {
        "noise5a week": (
            200,
            lambda seed: lp.fit(lp.synthesise(NOISE5A, 7, seed=seed), recipe=recipe),
        ),
        "noise5a month": (
            100,
            lambda seed: lp.fit(lp.synthesise(NOISE5A, 28, seed=seed), recipe=recipe),
        ),
        "VAR, 4096": (
            200,
            lambda seed: lp.fit_series(TRIVARIATE.simulate(4096, seed), recipe=recipe),
        ),
    }
    met = True
    for name, (n, make) in cases.items():
        rows = []
        for fit in map(make, range(1000, 1000 + n)):
            refined = fit._state.posterior.bases[0][0].size > fit.recipe.n_basis
            found = {"lines": len(fit.lines) > 0, "cuts": len(fit.cuts) > 0, "refined": refined}
            rows.append({**{k: check.p_value for k, check in fit.checks.items()}, **found})
        table = pd.DataFrame(rows)
        rates = pd.DataFrame({p: (table.iloc[:, :4] < p).mean() for p in (0.01, 0.05, 0.2)})
        print(f"{name}, {n} fits; share with", table.iloc[:, 4:].mean().to_dict())
        show(rates.T)
        met &= table.lines.mean() < 0.05 and rates[0.05].between(0.005, 0.12).all()
    return met


@study
def alarms(recipe: lp.Recipe) -> bool:
    """The largest p-value in five months, for a 20% step in one link and an unmodelled line."""
    steps, lines = [], []
    for seed in range(5):
        samples = artefacts.drifting(NOISE5A, 28, seed, lambda share: 1 + 0.2 * (share > 0.5), seed)
        steps.append(lp.fit(lp.TDI(samples, 2.0), recipe=recipe).checks["stationary"].p_value)
        samples = lp.synthesise(NOISE5A, 28, seed=seed).read()
        LINES[1].add_to(samples, NOISE5A, np.random.default_rng(seed))
        fit = lp.fit(lp.TDI(samples, 2.0), recipe=replace(recipe, lines=False))
        lines.append(fit.checks["white"].p_value)
    print(f"step: {max(steps):.1g}; line of ten times the noise: {max(lines):.1g}")
    return max(*steps, *lines) < 0.01


@study
def structure(recipe: lp.Recipe) -> bool:
    """Ten months with a foreground ten times the noise, five lines, or both."""
    rows, pulls = {}, []
    f, dense = np.geomspace(1e-4, 0.1, 400), np.linspace(1e-4, 0.1, 200_001)
    around = [
        (line.frequency - 10 * line.width, line.frequency + 10 * line.width) for line in LINES
    ]
    f = f[outside(f, [*around, *around_nulls(NOISE5A.arms, 2, 1e-3, (1e-4, 0.1))])]
    powers = []
    for line in LINES:
        near = dense[np.abs(dense - line.frequency) < 100 * line.width]
        powers.append(np.trace(line.spectrum(NOISE5A, near).sum(0)).real * (dense[1] - dense[0]))
    for name, foreground, lines in (
        ("foreground", 10, []),
        ("lines", 0, LINES),
        ("both", 10, LINES),
    ):
        model = replace(NOISE5A, foreground=foreground)
        truth = model.spectrum(f) + sum(line.spectrum(NOISE5A, f) for line in lines)
        for seed in range(10):
            samples, rng = lp.synthesise(model, 28, seed=seed).read(), np.random.default_rng(seed)
            for line in lines:
                line.add_to(samples, NOISE5A, rng)
            fit = lp.fit(lp.TDI(samples, 2.0), recipe=recipe)
            found = fit.lines
            matches = [
                found[(found.frequency - line.frequency).abs() < 3 * line.width] for line in lines
            ]
            pulls += [
                (m.power.sum() - p) / m.power_error.max()
                for m, p in zip(matches, powers, strict=False)
            ]
            rows[name, seed] = {
                "whitened_error": metrics.whitened_error(fit.spectrum(f), truth),
                "coverage_log": metrics.coverage(*fit.band(f), truth),
                "missed": sum(match.empty for match in matches),
                "spurious": len(found) - sum(not match.empty for match in matches),
                "basis": fit._state.posterior.bases[0][0].size,
                "converged": fit.diagnostics.converged,
            }
    groups = pd.DataFrame(rows).T.astype(float).groupby(level=0, sort=False)
    mean = groups.mean()
    show(mean.assign(worst_whitened_error=groups.max().whitened_error))
    print(f"power less the truth, in its errors: {np.mean(pulls):.2f} ± {np.std(pulls):.2f}")
    return (
        (mean.whitened_error <= 0.06).all()
        and (mean.coverage_log >= 0.85).all()
        and not mean.missed.any()
    )


@study
def binaries(recipe: lp.Recipe) -> bool:
    """Five months with 5,000 binaries: each octave's fitted power over the periodogram's."""
    rows, edges = {}, np.minimum(1e-4 * 2.0 ** np.arange(11), 0.1)
    for seed in range(5):
        samples = lp.synthesise(NOISE5A, 28, seed=seed).read()
        add_binaries(samples, NOISE5A, 5000, np.random.default_rng(seed))
        fit = lp.fit(lp.TDI(samples, 2.0), recipe=recipe)
        print(f"seed {seed}: {len(fit.lines)} lines", flush=True)
        for basis, series in (("XYZ", samples), ("AET", samples @ XYZ_TO_AET.T)):
            # Nearly flat, as the binaries wax and wane and a fit is their average over the month.
            f, power = signal.periodogram(series, 0.5, ("tukey", 0.05), axis=0)
            for low, high in pairwise(edges):
                octave = (f >= low) & (f < high)
                fitted = np.einsum("fii->i", fit.spectrum(f[octave], basis=basis)).real
                for channel, ratio in zip(basis, fitted / power[octave].sum(0), strict=True):
                    rows[f"{1e3 * low:g} mHz", channel, seed] = ratio
    ratios = pd.Series(rows)
    show(ratios.groupby(level=0, sort=False).agg(["min", "mean", "max"]))
    return ratios.between(0.85, 1.15).all()


@study
def moving(recipe: lp.Recipe) -> bool:
    """A synthesised year on Keplerian orbits, in the middle of each month."""
    model = replace(NOISE5A, orbits=lp.Orbits.keplerian(364))
    samples, worst = lp.synthesise(model, 364).read(), {}
    for name, arms in (("given", model.orbits), ("from the nulls", None)):
        fit = lp.fit(lp.TDI(samples, 2.0, arms=arms), recipe=recipe)
        table = pd.DataFrame([scored(fit, model, (m + 0.5) * 364 / 12 * DAY) for m in range(12)])
        print("arms", name)
        show(table.astype(float).agg(["min", "max"]))
        worst[name] = table.whitened_error.max()
    return worst["given"] <= 0.02


@study
def drift(recipe: lp.Recipe) -> bool:
    """One link's amplitude grows by half over 182 days, fitted every 14 and scored every 3.5."""
    samples = artefacts.drifting(NOISE5A, 182, 0, lambda share: 1 + share / 2, seed=0)
    rows = {}
    for every in ("14d", None):
        fit = lp.fit(lp.TDI(samples, 2.0), recipe=recipe, every=every)
        each = [
            scored(fit, artefacts.with_link_scaled(NOISE5A, 0, 1 + day / 364), day * DAY)
            for day in np.linspace(0, 182, 53)
        ]
        rows[str(every)] = {**pd.DataFrame(each).mean(), "p": fit.checks["stationary"].p_value}
    show(pd.DataFrame(rows).T)
    return min(rows["14d"]["coverage_linear"], rows["14d"]["coverage_log"]) >= 0.85


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    return run_studies(parser, STUDIES, lambda options: (lp.Recipe(engine=options.engine),))


if __name__ == "__main__":
    sys.exit(main())
