"""The budget's accuracy, coverage and verdicts. Name the studies to run, or run all.

Exits with 1 if one misses its bounds. No fit is told its arms.
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pandas as pd
from calibration import BUMPS, NOISE5A, Bump, random_levels
from named_studies import run_studies

import lisanoise_psd as lp
from lisanoise_psd.evaluation import metrics
from lisanoise_psd.evaluation.score_table import scored_stretches, scores_at
from lisanoise_psd.evaluation.truth import Reference
from lisanoise_psd.instrument.analytic import mixing
from lisanoise_psd.instrument.isotropic import link_covariance
from lisanoise_psd.instrument.noise_model import noise_spectra
from lisanoise_psd.models.budget.parts import baseline_strain
from lisanoise_psd.series.intervals import outside
from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.simulation.sources import add_sources
from lisanoise_psd.tdi.conventions import LINKS

Study = Callable[[str, int | None], bool]  # given the engine, and any number of realisations
STUDIES: dict[str, Study] = {}
MONTH, YEAR = 28, 364  # days


def study(function: Study) -> Study:
    STUDIES[function.__name__] = function
    return function


def summarised(rows: list[dict[str, float]]) -> pd.Series:
    """Print the mean, its error and the range of each score, and give the means."""
    table = pd.DataFrame(rows).astype(float).agg(["mean", "sem", "min", "max"])
    print(table.T.to_string(float_format="{:.4g}".format), flush=True)
    return table.loc["mean"]


def log_grid(fit: lp.Fit) -> np.ndarray:
    """The frequencies of the whitened error."""
    frequency = np.geomspace(1e-4, 0.1, 400)[1:-1]
    return frequency[~outside(frequency, scored_stretches(fit._state, Reference(NOISE5A)))]


def plain_scores(model: lp.NoiseModel, days: int, seed: int, engine: str) -> dict[str, float]:
    fit = lp.fit(lp.synthesise(model, days, seed=seed), "budget", seed=seed, engine=engine)
    truth = np.concatenate([model.oms, model.test_mass])
    inside = ((fit.budget.lower <= truth) & (truth <= fit.budget.upper)).to_numpy()
    spread = ((fit.budget.upper - fit.budget.lower) / fit.budget.level / 2).to_numpy()
    return {
        **scores_at(fit._state, Reference(model), None),
        "readouts covered": inside[:6].mean(),
        "test masses covered": inside[6:].mean(),
        "readouts' half width": np.median(spread[:6]),
        "test masses' half width": np.median(spread[6:]),
        "finds a sky": fit.spectrum(1e-3, component="sky").any(),
        "converged": fit.diagnostics.converged,
    }


@study
def months(engine: str, n: int | None) -> bool:
    """Forty months with random link levels."""
    seeds = range(7000, 7000 + (n or 40))
    mean = summarised([plain_scores(random_levels(seed), MONTH, seed, engine) for seed in seeds])
    return (
        mean.rise <= 3e-5
        and mean.whitened_error <= 0.018
        and mean[["coverage_linear", "coverage_log"]].between(0.86, 0.94).all()
        and mean[["readouts covered", "test masses covered"]].between(0.85, 0.96).all()
        and mean.converged >= 0.95
    )


def any_instrument(seed: int) -> lp.NoiseModel:
    """Random levels, knees, break and backlink. One in ten is Spritz's, and one Mojito's."""
    rng = np.random.default_rng([seed, 1])
    if seed % 10 < 2:
        return lp.NoiseModel.preset(("spritz", "mojito")[seed % 10])

    def between(low: float, high: float, size: int | None = None) -> np.ndarray:
        return low * (high / low) ** rng.random(size)

    def either(usual: object, other: object) -> object:
        return usual if rng.random() < 0.35 else other

    levels = random_levels(seed) if rng.random() < 0.7 else lp.NoiseModel()
    return replace(
        levels,
        oms_knee=either(2e-3, between(5e-4, 4e-3) * (rng.random() > 0.15)),
        test_mass_knee=either(4e-4, between(1e-4, 1e-3)),
        test_mass_break=either(None, between(4e-3, 2e-2)),
        test_mass_relaxation=between(5e-5, 1.5e-4) * (rng.random() < 0.25),
        backlink=either(0.0, rng.uniform(1e-12, 5e-12) * either(1.0, between(0.7, 1.4, 6))),
        backlink_knee=either(2e-3, between(1e-3, 3e-3)),
    )


def with_its_transfer(model: lp.NoiseModel, kind: str, frequency: np.ndarray) -> np.ndarray:
    """The true matrix of a kind. Each readout has half of its two spacecraft's backlinks."""
    other = "oms" if kind == "test_mass" else "test_mass"
    truth = replace(model, backlink=0.0, **{other: 1e-30}).spectrum(frequency)
    if kind == "oms" and np.any(model.backlink):
        power = dict(zip(LINKS, np.broadcast_to(np.square(model.backlink), 6), strict=True))
        shares = [sum(v for k, v in power.items() if k[0] in link) / 4 for link in LINKS]
        same = {"oms": np.sqrt(shares), "oms_knee": model.backlink_knee, "test_mass": 1e-30}
        truth += replace(model, backlink=0.0, **same).spectrum(frequency)
    return truth


@study
def other_instruments(engine: str, n: int | None) -> bool:
    """Sixty months of instruments that are not the baseline, fitted with no option."""
    rows, edges = [], np.geomspace(1e-4, 0.1, 7)
    for seed in range(7700, 7700 + (n or 60)):
        model = any_instrument(seed)
        fit = lp.fit(lp.synthesise(model, MONTH, seed=seed), "budget", seed=seed, engine=engine)
        frequency = np.geomspace(1e-4, 0.1, 242)[1:-1]
        frequency = frequency[~outside(frequency, scored_stretches(fit._state, Reference(model)))]
        whole, sky = (fit.spectrum(frequency, basis="AET", component=c) for c in (None, "sky"))
        truths = {None: model.spectrum(frequency)}
        truths |= {kind: with_its_transfer(model, kind, frequency) for kind in ("oms", "test_mass")}
        row = {
            "whitened error": metrics.whitened_error(fit.spectrum(frequency), truths[None]),
            "puts 5% of A into a sky": np.max(sky[:, 0, 0].real / whole[:, 0, 0].real) > 0.05,
            "converged": fit.diagnostics.converged,
        }
        for name, truth in truths.items():
            lower, upper = fit.band(frequency, component=name)
            for low, high in pairwise(edges):
                own = (low <= frequency) & (frequency < high)
                covered = metrics.coverage(lower[own], upper[own], truth[own])
                row[f"covers {name or 'all'} from {1e3 * low:.2g} mHz"] = covered
        rows.append(row)
        print(seed, np.round(np.array(list(row.values()), float), 2).tolist(), file=sys.stderr)
    mean = summarised(rows)
    return mean.filter(like="covers").min() >= 0.8 and mean["puts 5% of A into a sky"] <= 0.05


@study
def declared(engine: str, n: int | None) -> bool:
    """Forty months of lisainstrument's links and backlink, with their shapes declared."""
    shapes = lp.NoiseModel(test_mass_break=8e-3)
    budget, rows = lp.Budget(add=["backlink"], baseline=shapes, freedom=0.0), []
    for seed in range(7800, 7800 + (n or 40)):
        tdi = lp.synthesise(replace(shapes, oms=7.17e-12, backlink=3e-12), MONTH, seed=seed)
        fit = lp.fit(tdi, budget, seed=seed, engine=engine)
        rows.append(level_scores(fit, "backlink", 3e-12))
    mean = summarised(rows)
    return mean["squared error"] <= 0.03**2 and mean.covered >= 0.8


@study
def own_component(engine: str, n: int | None) -> bool:
    """Forty weeks with a heater on one spacecraft, at 0.5 to 2 times its declared amplitude."""

    def heater(factor: float) -> lp.Component:
        both = {"test_mass_12": factor, "test_mass_13": factor}
        return lp.Component("heater", both, lambda f: 2e-15 * (1e-3 / f))

    rows = []
    for seed in range(7900, 7900 + (n or 40)):
        factor = 0.5 * 4 ** np.random.default_rng([seed, 1]).random()
        model = replace(random_levels(seed), components=[heater(factor)])
        tdi = lp.synthesise(model, 7, seed=seed)
        fit = lp.fit(tdi, lp.Budget([heater(1.0)]), seed=seed, engine=engine)
        rows.append(level_scores(fit, "heater", factor))
    mean = summarised(rows)
    return mean.covered >= 0.8 and 0.5 <= mean["squared error, in deviations"] <= 1.6


def level_scores(fit: lp.Fit, name: str, truth: float) -> dict[str, float]:
    level, lower, upper = fit.budget.loc[name, ["level", "lower", "upper"]]
    return {
        "covered": lower <= truth <= upper,
        "squared error": (level / truth - 1) ** 2,
        "squared error, in deviations": (3.29 * (level - truth) / (upper - lower)) ** 2,
        "half width": (upper - lower) / level / 2,
        "finds a sky": fit.spectrum(1e-3, component="sky").any(),
        "converged": fit.diagnostics.converged,
    }


def with_power_law(instrument: lp.NoiseModel, factor: float) -> lp.NoiseModel:
    """Add the sky's baseline so many times over: isotropic, and with no cut-off."""

    def matrix(frequency: np.ndarray) -> np.ndarray:
        readouts = mixing(frequency, instrument.arms, instrument.generation)[..., : len(LINKS)]
        response = sandwich(readouts, link_covariance(frequency, np.mean(instrument.arms)))
        return factor * baseline_strain(frequency)[:, None, None] * response

    return replace(instrument, components=[lp.Component("waves", matrix=matrix, unit="fractional")])


def with_cut_off(instrument: lp.NoiseModel, factor: float) -> lp.NoiseModel:
    """Add a steady foreground that is so many times the Galaxy at 0.1 mHz, and ends near 4 mHz."""
    galaxy, unit = (
        noise_spectra(replace(instrument, **{sky: 1.0}), np.array([1e-4]))[0, -1]
        for sky in ("galaxy", "foreground")
    )
    return replace(instrument, foreground=factor * galaxy / unit)


@study
def loud_skies(engine: str, n: int | None) -> bool:
    """Ten months with each of two skies, at ten and at a hundred times the usual power."""
    frequency, passed = np.geomspace(1e-4, 3e-3, 30)[1:], True
    for with_sky, factor in product((with_power_law, with_cut_off), (10, 100)):
        print(with_sky.__name__, factor)
        rows = []
        for seed in range(8000, 8000 + (n or 10)):
            instrument = random_levels(seed)
            model = with_sky(instrument, factor)
            fit = lp.fit(lp.synthesise(model, MONTH, seed=seed), "budget", seed=seed, engine=engine)
            truth = with_its_transfer(instrument, "test_mass", frequency)
            level, true = fit.budget_sums.loc["test_mass"], np.linalg.norm(instrument.test_mass)
            rows.append(
                {
                    "test masses' level, over the truth": level.level / true,
                    "its half width": (level.upper - level.lower) / true / 2,
                    "it is covered": level.lower <= true <= level.upper,
                    "coverage": metrics.coverage(
                        *fit.band(frequency, component="test_mass"), truth
                    ),
                }
            )
        mean = summarised(rows)
        passed &= mean["it is covered"] >= 0.7 and mean.coverage >= 0.8
    return passed


@study
def years(engine: str, n: int | None) -> bool:
    """Three years with random link levels."""
    seeds = range(7100, 7100 + (n or 3))
    mean = summarised([plain_scores(random_levels(seed), YEAR, seed, engine) for seed in seeds])
    return mean.rise <= 3e-6 and mean.converged >= 0.95


@study
def bumps(engine: str, n: int | None) -> bool:
    """Twenty months of noise5a with a bump in one readout, anywhere from 2 to 25 mHz."""
    rows = []
    for seed in range(7200, 7200 + (n or 20)):
        rng, samples = np.random.default_rng(seed), lp.synthesise(NOISE5A, MONTH, seed=seed).read()
        bump = Bump(rng.integers(6), 2e-3 * 12.5 ** rng.random(), BUMPS["bump"])
        data = lp.prepare(lp.TDI(samples + bump.samples(len(samples), rng), 2.0, "Hz"))
        budget, full = (lp.fit(data, name, seed=seed, engine=engine) for name in ("budget", "H2"))

        def error(fit: lp.Fit, frequency: np.ndarray, bump: Bump = bump) -> float:
            transfer = bump.transfer(frequency)
            truth = NOISE5A.spectrum(frequency) + transfer[:, :, None] * transfer[:, None].conj()
            return metrics.whitened_error(fit.spectrum(frequency), truth)

        # Each component's gain on the bump, over a baseline link's, as that is the same for all.
        frequency = np.array([bump.centre, 0.04])
        unit = replace(NOISE5A, oms=1e-11, test_mass=1e-30).spectrum(frequency).trace(0, 1, 2).real
        powers = [budget.spectrum(frequency, component=f"oms_{link}") for link in LINKS]
        level = np.trace(powers, axis1=2, axis2=3).real / unit
        rise = level[:, 0] / level[:, 1]
        near = bump.centre + 2.355 * bump.deviation * np.linspace(-1, 1, 41)
        rows.append(
            {
                "given to its link": rise.argmax() == bump.link and rise.max() > 1.3,
                "given to another": np.delete(rise, bump.link).max() > 1.3,
                "finds a sky": budget.spectrum(bump.centre, component="sky").any(),
                "whitened error": error(budget, log_grid(budget)),
                "H2's": error(full, log_grid(budget)),
                "on the bump": error(budget, near),
                "H2's on the bump": error(full, near),
                "converged": budget.diagnostics.converged,
            }
        )
        print(f"link {bump.link}, {1e3 * bump.centre:.2f} mHz: {rise.round(2)}", file=sys.stderr)
    mean = summarised(rows)
    return mean["given to its link"] >= 0.9 and mean["whitened error"] <= mean["H2's"]


@study
def verdicts(engine: str, n: int | None) -> bool:
    """Twenty months with random link levels, and the same with 1% of one channel in another."""
    rows = []
    for seed in range(7300, 7300 + (n or 20)):
        samples = lp.synthesise(random_levels(seed), MONTH, seed=seed).read()
        source, target, _ = np.random.default_rng(seed).permutation(3)
        mixed = samples.copy()
        mixed[:, target] += 0.01 * samples[:, source]
        plain, crossed = (
            lp.compare(lp.TDI(x, 2.0, "Hz"), hypotheses=["budget", "H2"], engine=engine).verdict
            for x in (samples, mixed)
        )
        rows.append(
            {
                "plain: the budget": plain.hypothesis == "budget",
                "plain: H2's score": plain.scores.difference["H2"],
                "cross-talk: H2": crossed.hypothesis == "H2",
                "cross-talk: the budget's score": crossed.scores.difference["budget"],
            }
        )
    mean = summarised(rows)
    return mean["plain: the budget"] >= 0.9 and mean["cross-talk: H2"] >= 0.95


@study
def galaxy(engine: str, n: int | None) -> bool:
    """Three years with the modulated Galaxy, each scored in 13 months, and then with sources."""
    rows = []
    for seed in range(7400, 7400 + (n or 3)):
        instrument = random_levels(seed)
        model = replace(instrument, galaxy=1.0)
        samples = lp.synthesise(model, YEAR, seed=seed).read()
        fit = lp.fit(lp.TDI(samples, 2.0, "Hz"), "budget", seed=seed, engine=engine)
        frequency, times = log_grid(fit), (np.arange(13) + 0.5) * MONTH * 86_400
        loud = frequency[(frequency > 4e-4) & (frequency < 4e-3)]
        errors = [
            metrics.whitened_error(fit.spectrum(frequency, t=t), model.spectrum(frequency, t=t))
            for t in times
        ]
        covered = [metrics.coverage(*fit.band(loud, t=t), model.spectrum(loud, t=t)) for t in times]

        add_sources(samples, model, 3000, 4, np.random.default_rng(seed))
        crowded = lp.fit(lp.TDI(samples, 2.0, "Hz"), "budget", seed=seed, engine=engine)
        rows.append(
            {
                "whitened error": np.mean(errors),
                "its worst month": np.max(errors),
                "coverage, 0.4 to 4 mHz": np.mean(covered),
                "converged": fit.diagnostics.converged,
                **instrument_scores(crowded, instrument),
            }
        )
        print(rows[-1], file=sys.stderr)
    mean = summarised(rows)
    return (
        mean["its worst month"] <= 0.02
        and mean["coverage, 0.4 to 4 mHz"] >= 0.85
        and mean["with sources: whitened error"] <= 0.06
        and mean["with sources: coverage"] >= 0.8
    )


@study
def crowded_months(engine: str, n: int | None) -> bool:
    """Ten months with the same sources, so with four mergers each. It has no bounds."""
    rows = []
    for seed in range(7600, 7600 + (n or 10)):
        model = random_levels(seed)
        samples = lp.synthesise(model, MONTH, seed=seed).read()
        add_sources(samples, model, 3000, 4, np.random.default_rng(seed))
        fit = lp.fit(lp.TDI(samples, 2.0, "Hz"), "budget", seed=seed, engine=engine)
        rows.append(instrument_scores(fit, model))
    summarised(rows)
    return True


def instrument_scores(fit: lp.Fit, instrument: lp.NoiseModel) -> dict[str, float]:
    frequency = log_grid(fit)
    truth, estimate = (
        instrument.spectrum(frequency),
        fit.spectrum(frequency, component="instrument"),
    )
    return {
        "with sources: whitened error": metrics.whitened_error(estimate, truth),
        "with sources: coverage": metrics.coverage(
            *fit.band(frequency, component="instrument"), truth
        ),
        "with sources: converged": fit.diagnostics.converged,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realisations", type=int, help="in place of each study's own number")
    return run_studies(parser, STUDIES, lambda options: (options.engine, options.realisations))


if __name__ == "__main__":
    sys.exit(main())
