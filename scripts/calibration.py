"""Accuracy, coverage and convergence of H2 over many synthesised months.

Exits with 1 if a fit has not converged, or if a case's mean coverage is outside 0.86 to 0.94.
noise4a is shown but has no such target: whitened, it is nearly flat, and its bands are cautious.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np
import pandas as pd

import lisanoise_psd as lp
from lisanoise_psd.evaluation.score_table import score_table
from lisanoise_psd.evaluation.truth import Reference

NOISE4A, NOISE5A = lp.NoiseModel.preset("noise4a"), lp.NoiseModel.preset("noise5a")


def random_levels(seed: int) -> lp.NoiseModel:
    """Twelve levels of 0.5 to 2 times the baseline, drawn as the paper drew noise5a's."""
    test_mass, oms = np.random.default_rng([1, seed]).uniform(0.5, 2.0, (2, 6))
    return replace(NOISE4A, test_mass=test_mass * NOISE4A.test_mass, oms=oms * NOISE4A.oms)


# No fit is told its arms.
CASES = {
    "noise5a": lambda seed: NOISE5A,
    "random-levels": random_levels,
    "8.339s-arms": lambda seed: replace(NOISE5A, arms=8.339),
    "unequal-arms": lambda seed: replace(NOISE5A, arms=(8.33, 8.28, 8.37, 8.37, 8.28, 8.33)),
    "noise4a": lambda seed: NOISE4A,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realisations", type=int, default=20)
    parser.add_argument("--days", type=float, default=28.0)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--engine", choices=["nuts", "laplace"], default="nuts")
    options = parser.parse_args()

    summaries = {}
    for case in options.cases:
        tables = []
        for realisation in range(options.realisations):
            seed = 1000 * list(CASES).index(case) + realisation
            model = CASES[case](seed)
            fit = lp.fit(
                lp.synthesise(model, options.days, seed=seed),
                "H2",
                seed=seed,
                engine=options.engine,
            )
            tables.append(score_table([fit._state], Reference(model)))
            print(f"{case}: {realisation + 1} of {options.realisations}", file=sys.stderr)
        table = pd.concat(tables)
        summaries[case] = {
            **table[["rise", "whitened_error", "coverage_linear", "coverage_log"]].mean(),
            "worst_rise": table.rise.max(),
            "worst_whitened_error": table.whitened_error.max(),
            "worst_r_hat": table.r_hat.max(),
            "divergences": table.divergences.sum(),
            "converged": table.converged.mean(),
        }
    summary = pd.DataFrame(summaries).T
    print(summary.to_string(float_format="{:.4g}".format))
    targeted = summary.loc[summary.index != "noise4a", ["coverage_linear", "coverage_log"]]
    covered = targeted.stack().between(0.86, 0.94).all()
    return 0 if covered and (summary.converged == 1).all() else 1


if __name__ == "__main__":
    sys.exit(main())
