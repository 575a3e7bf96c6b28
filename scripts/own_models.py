"""Studies of `log_likelihood` and `numpyro_model`. Name the ones to run, or run both.

levels: is examples/own_model.py calibrated? Exits with 1 if a level's ranks are not uniform.
stock: does NumPyro's own NUTS find our posterior? Exits with 1 if a moment is five errors off.
"""

import argparse
import runpy
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from numpyro.infer import MCMC, NUTS
from scipy import stats

import lisanoise_psd as lp

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "own_model.py"))


def levels(realisations: int) -> bool:
    """Each week has its own levels, drawn from the example's prior. No fit is told its arms."""
    rows = []
    for seed in range(realisations):
        oms, test_mass = np.random.default_rng(seed).uniform(np.log([1, 0.1]), np.log([100, 10]))
        truth = {"oms": np.exp(oms), "test_mass": np.exp(test_mass)}
        model = lp.NoiseModel(oms=1e-12 * truth["oms"], test_mass=1e-15 * truth["test_mass"])
        found = EXAMPLE["sample_levels"](lp.synthesise(model, 7, seed=seed)).get_samples()
        for name, draws in jax.device_get(found).items():
            error = (draws.mean() - truth[name]) / draws.std()
            rows.append((name, np.mean(draws < truth[name]), error, draws.std() / truth[name]))
            print(seed, truth[name], *rows[-1], file=sys.stderr, flush=True)
        jax.clear_caches()
    table = pd.DataFrame(rows, columns=["level", "rank", "error", "width"]).groupby("level")
    summary = table.agg(
        coverage_50=("rank", lambda rank: rank.between(0.25, 0.75).mean()),
        coverage_90=("rank", lambda rank: rank.between(0.05, 0.95).mean()),
        uniform_p=("rank", lambda rank: stats.kstest(rank, "uniform").pvalue),
        mean_error=("error", "mean"),
        error_deviation=("error", "std"),
        median_width=("width", "median"),
    )
    print(summary.to_string(float_format="{:.3g}".format))
    return bool((summary.uniform_p > 0.01).all())


def stock(n_draws: int) -> bool:
    """H2 and the default recipe on a month of noise5a: nine numbers at each of 40 frequencies."""
    data = lp.prepare(lp.synthesise(lp.NoiseModel.preset("noise5a"), 28, seed=0))
    f = np.geomspace(1e-4, 0.1, 40)
    kernel = NUTS(lp.numpyro_model(data, "H2", f=f, basis="AET"))
    mcmc = MCMC(kernel, num_warmup=500, num_samples=n_draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    print("divergences:", mcmc.get_extra_fields()["diverging"].sum())
    theirs, ours = (
        np.where(np.tri(3, dtype=bool), draws.real, draws.imag).reshape(len(draws), -1).T[:, None]
        for draws in (mcmc.get_samples()["spectrum"], lp.fit(data).draws(f, 4000, basis="AET"))
    )
    mean, deviation = ours.mean((1, 2), keepdims=True), ours.std((1, 2), keepdims=True)
    worst = 0.0
    for power in (1, 2):
        moments = [((each - mean) / deviation) ** power for each in (theirs, ours)]
        difference = moments[0].mean((1, 2)) - moments[1].mean((1, 2))
        errors = difference / np.hypot(*map(array_stats.mcse, moments))
        worst = max(worst, np.abs(errors).max())
        print(
            f"moment {power}: rms difference {np.sqrt(np.mean(difference**2)):.3f}, which is "
            f"{np.sqrt(np.mean(errors**2)):.2f} errors; worst {np.abs(errors).max():.1f}"
        )
    return worst < 5


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["levels", "stock"])
    parser.add_argument("--realisations", type=int, default=100)
    parser.add_argument("--draws", type=int, default=4000)
    options = parser.parse_args()
    studies = {"levels": (levels, options.realisations), "stock": (stock, options.draws)}
    passed = [study(size) for study, size in map(studies.__getitem__, options.studies)]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
