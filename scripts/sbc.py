"""Simulation-based calibration of NUTS and of the Laplace engine (Talts et al., arXiv:1804.06788).

Curves are drawn from the prior, Wishart bins from the curves, and the posterior from the bins. If
an engine is exact, the rank of each true value among its draws is uniform.

Exits with 1 if NUTS's ranks under the true prior are not uniform.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from lisanoise_psd._parallel import serial_blas
from lisanoise_psd.inference.engines import sample
from lisanoise_psd.inference.settings import Sampler
from lisanoise_psd.pspline import stiffness
from lisanoise_psd.pspline.basis import uniform_basis
from lisanoise_psd.pspline.cholesky import root_of
from lisanoise_psd.pspline.density import RowDensity, row_density
from lisanoise_psd.pspline.pilot import fit_pilot
from lisanoise_psd.pspline.prior import CurvePrior
from lisanoise_psd.pspline.roughness import roughness_of
from lisanoise_psd.pspline.splines import Splines
from lisanoise_psd.series.matrices import outer
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells

BASIS, AXIS = uniform_basis(16, 3), FrequencyAxis(1.0, 2.0, 0.0)
FREQUENCY = np.linspace(1.0, 2.0, 128)
DESIGN, PROBES = (BASIS.evaluate(x) for x in (FREQUENCY - 1, np.linspace(0, 1, 5)))
ROUGHNESS = roughness_of(BASIS, whitened=False)
N_CURVES = 4  # of two channels
N_RANKED, N_CLASSES = 199, 10
COUNTS = {"sparse": 1, "rich": 100}  # periodograms in a bin: 256 samples, and 25,600
# A fit's own prior on constant and slope is so wide that its draws would overflow.
TREND = ROUGHNESS.trend * (30 / 0.5) ** 2
MEAN_LOG_STIFFNESS = -3.0  # at which a curve bends by about 0.3
WIDEST = 1e8  # ratio of powers within one data set


def drawn_priors(rng: np.random.Generator) -> list[CurvePrior]:
    """Each with a stiffness from the random walks that a fit assumes."""
    n_bends = len(ROUGHNESS.even)
    walks = stiffness.SHARED_STEP * rng.standard_normal(n_bends).cumsum()
    walks = walks + stiffness.OWN_STEP * rng.standard_normal((N_CURVES, n_bends)).cumsum(1)
    logs = walks - walks.min(1, keepdims=True) + MEAN_LOG_STIFFNESS - 2
    return [CurvePrior(ROUGHNESS.penalty(log), TREND, n_bends, log) for log in logs]


def simulated(
    priors: list[CurvePrior], count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, Cells]:
    """The weights, each log φ and the data. A choice by the data alone leaves the ranks uniform."""
    while True:
        log_phi = rng.logistic(size=N_CURVES)
        precision = [np.exp(x) * p.penalty + p.fixed for x, p in zip(log_phi, priors, strict=True)]
        normal = rng.standard_normal((N_CURVES, BASIS.size, 1))
        weights = np.linalg.solve(np.linalg.cholesky(precision, upper=True), normal)[..., 0]
        curves = weights @ DESIGN.T
        white = rng.standard_normal((len(FREQUENCY), 2, 2 * count)).view(complex) / np.sqrt(2)
        total = outer(root_of([curves[:1], curves[1:]]) @ white)
        power = np.einsum("fii->fi", total).real
        if power.max() < WIDEST * power.min():
            return weights, log_phi, Cells(FREQUENCY, total, np.full(len(power), 1.0 * count))


def density_of(bins: Cells, priors: list[CurvePrior] | None) -> RowDensity:
    """Under the true `priors` or else, as in any fit, under those learned from the data."""
    splines = Splines(BASIS.size, BASIS.size, local=priors is None)
    density = row_density(bins, AXIS, splines, np.eye(2, dtype=complex))
    if priors is None:
        return density
    rows = [
        replace(r, priors=p) for r, p in zip(density.rows, (priors[:1], priors[1:]), strict=True)
    ]
    pilots = [fit_pilot(row, old.curves) for row, old in zip(rows, density.pilots, strict=True)]
    return replace(density, rows=rows, pilots=pilots)


def ranks_of(seed: int, count: int, engines: list[str]) -> list[dict[str, object]]:
    """For each prior, engine and kind of parameter, the ranks in one simulation."""
    rng = np.random.default_rng([seed, count])
    priors = drawn_priors(rng)
    weights, log_phi, bins = simulated(priors, count, rng)
    records = []
    for prior, density in (("true", density_of(bins, priors)), ("learned", density_of(bins, None))):
        for engine in engines:
            posterior, _ = sample(density, Sampler(2, 100, 400, 0.8, 10, engine=engine), seed)
            chosen, rows = posterior.spaced(N_RANKED), posterior.factors
            drawn = np.array([w.reshape(-1, BASIS.size)[chosen] for r in rows for w in r.weights])
            curves = np.sum(drawn @ PROBES.T < (weights @ PROBES.T)[:, None], 1)
            ranks = {"log variance": curves[[0, 1]].ravel(), "theta": curves[[2, 3]].ravel()}
            if prior == "true":  # a learned penalty has another scale, and so has its φ
                phis = np.array([x.ravel()[chosen] for row in rows for x in row.log_phi])
                ranks["log phi"] = np.sum(phis < log_phi[:, None], 1)
            case = {"prior": prior, "engine": engine}
            records += [{**case, "of": name, "ranks": each} for name, each in ranks.items()]
    return records


def summary(simulations: pd.Series) -> pd.Series:
    """The parameters of one simulation are correlated, so each is tested by itself."""
    place = (np.array(simulations.tolist()) + 0.5) / (N_RANKED + 1)
    counts = [np.histogram(column, N_CLASSES, (0, 1))[0] for column in place.T]
    p_values = stats.chisquare(counts, axis=1).pvalue
    inside = np.mean(np.abs(place - 0.5) < 0.45, 1)
    return pd.Series(
        {
            "50% covers": np.mean(np.abs(place - 0.5) < 0.25),
            "90% covers": inside.mean(),
            "its error": stats.sem(inside),
            "mean rank": place.mean(),
            "p of uniform ranks": min(len(p_values) * p_values.min(), 1.0),  # Bonferroni's
        }
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=500)
    options = parser.parse_args()
    with serial_blas():
        table = pd.DataFrame(
            {"data": name, **record}
            for name, count in COUNTS.items()
            for seed in range(options.simulations)
            for record in ranks_of(seed, count, ["nuts", "laplace"])
        )
    groups = table.groupby(["prior", "engine", "data", "of"]).ranks
    shown = groups.apply(summary).unstack()
    print(shown.to_string(float_format="{:.3g}".format))
    return 0 if shown.loc["true", "nuts"]["p of uniform ranks"].min() > 0.001 else 1


if __name__ == "__main__":
    sys.exit(main())
