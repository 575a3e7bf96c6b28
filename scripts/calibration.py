"""Accuracy, coverage and convergence over many synthesised months.

Exits with 1 if a fit has not converged, or if H2's 90% bands miss a target: a coverage of 0.86 to
0.94 in each half decade, 0.85 to 0.96 of whole curves, and 0.8 or more on a bump.
"""

import argparse
import sys
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import fft

import lisanoise_psd as lp
from lisanoise_psd.evaluation.metrics import covered
from lisanoise_psd.evaluation.score_table import score_table, scored_stretches
from lisanoise_psd.evaluation.truth import Reference
from lisanoise_psd.instrument.analytic import mixing
from lisanoise_psd.instrument.noise_model import link_spectra
from lisanoise_psd.series.intervals import outside

NOISE4A, NOISE5A = lp.NoiseModel.preset("noise4a"), lp.NoiseModel.preset("noise5a")
HALF_DECADES = ["0.1-0.3", "0.3-1", "1-3", "3-10", "10-32", "32-100"]  # mHz
BUMP_WIDTH, BUMP_HEIGHT = 2e-4, 1.5  # Hz; times the readout's own noise


def random_levels(seed: int) -> lp.NoiseModel:
    """Twelve levels of 0.5 to 2 times the baseline, drawn as the paper drew noise5a's."""
    test_mass, oms = np.random.default_rng([1, seed]).uniform(0.5, 2.0, (2, 6))
    return replace(NOISE4A, test_mass=test_mass * NOISE4A.test_mass, oms=oms * NOISE4A.oms)


# No fit is told its arms.
CASES = {
    "noise5a": lambda seed: NOISE5A,
    "random-levels": random_levels,
    "foreground": lambda seed: replace(random_levels(seed), foreground=10.0),
    "unequal-arms": lambda seed: replace(NOISE5A, arms=(8.33, 8.28, 8.37, 8.37, 8.28, 8.33)),
    "noise4a": lambda seed: NOISE4A,
}
# The standard deviation of a Gaussian bump, if its width is that at half maximum, and if it is not.
BUMPS = {"bump": BUMP_WIDTH / 2.355, "broad-bump": BUMP_WIDTH}
TARGETED = ["random-levels", "foreground", "noise4a"]


@dataclass(frozen=True)
class Bump:
    """Further noise in one readout of noise5a."""

    link: int
    centre: float  # Hz
    deviation: float  # Hz

    def transfer(self, frequency: np.ndarray) -> np.ndarray:
        """From unit white noise to X, Y and Z, shaped (nf, 3)."""
        shape = BUMP_HEIGHT * np.exp(-(((frequency - self.centre) / self.deviation) ** 2) / 2)
        amplitude = np.sqrt(shape * link_spectra(NOISE5A, frequency)[:, self.link])
        return mixing(frequency, NOISE5A.arms, 2)[..., self.link] * amplitude[:, None]

    def samples(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """A realisation, shaped (size, 3)."""
        frequency = fft.rfftfreq(size, 1 / NOISE5A.fs)
        near = np.abs(frequency - self.centre) < 8 * self.deviation
        white = rng.standard_normal((near.sum(), 2)).view(complex) * np.sqrt(size * NOISE5A.fs / 4)
        dft = np.zeros((len(frequency), 3), complex)
        dft[near] = white * self.transfer(frequency[near])
        return fft.irfft(dft, size, axis=0)


def smooth_month(model: lp.NoiseModel, seed: int, options: argparse.Namespace) -> pd.DataFrame:
    """A row of scores for each hypothesis."""
    data = lp.prepare(lp.synthesise(model, options.days, seed=seed))
    fits = [lp.fit(data, name, seed=seed, engine=options.engine) for name in options.hypotheses]
    table = score_table([fit._state for fit in fits], Reference(model))
    frequency = np.geomspace(1e-4, 0.1, 300, endpoint=False)
    frequency = frequency[~outside(frequency, scored_stretches(fits[0]._state, Reference(model)))]
    half_decade, truth = (2 * np.log10(frequency / 1e-4)).astype(int), model.spectrum(frequency)
    for fit in fits:
        inside = covered(*fit.band(frequency), truth)
        shares = [inside[half_decade == index].mean() for index in range(len(HALF_DECADES))]
        whole = covered(*fit.band(frequency, simultaneous=True), truth).all(0).mean()
        table.loc[fit.hypothesis, [*HALF_DECADES, "whole"]] = *shares, whole
    return table


def bumpy_month(deviation: float, seed: int, options: argparse.Namespace) -> pd.DataFrame:
    """H2's coverage on a bump anywhere from 2 to 25 mHz: to its half maximum, and twice as far."""
    rng, plain = np.random.default_rng([2, seed]), lp.synthesise(NOISE5A, options.days, seed=seed)
    bump = Bump(rng.integers(6), np.exp(rng.uniform(np.log(2e-3), np.log(25e-3))), deviation)
    samples = plain.read() + bump.samples(len(plain.read()), rng)
    fit = lp.fit(lp.TDI(samples, plain.dt, "Hz"), seed=seed, engine=options.engine)
    frequency = bump.centre + 2.355 * deviation * np.linspace(-1, 1, 41)
    transfer = bump.transfer(frequency)
    truth = NOISE5A.spectrum(frequency) + transfer[:, :, None] * transfer[:, None].conj()
    inside = covered(*fit.band(frequency), truth)
    table = score_table([fit._state], None)
    return table.assign(summit=inside[10:31].mean(), bump=inside.mean())


def main() -> int:
    names = [*CASES, *BUMPS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realisations", type=int, default=40)
    parser.add_argument("--days", type=float, default=28.0)
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--hypotheses", nargs="+", choices=["H0", "H1", "H2"], default=["H2"])
    parser.add_argument("--engine", choices=["nuts", "laplace"], default="nuts")
    options = parser.parse_args()

    tables = []
    for case in options.cases:
        for realisation in range(options.realisations):
            seed = 1000 * names.index(case) + realisation
            if case in BUMPS:
                table = bumpy_month(BUMPS[case], seed, options)
            else:
                table = smooth_month(CASES[case](seed), seed, options)
            tables.append(table.assign(case=case))
            print(f"{case}: {realisation + 1} of {options.realisations}", file=sys.stderr)
    scores = ["rise", "whitened_error", "coverage_linear", "coverage_log"]
    shares = [*HALF_DECADES, "whole", "summit", "bump"]
    columns = ["case", *scores, *shares, "converged", "r_hat", "divergences"]
    groups = pd.concat(tables).reindex(columns=columns).groupby(["case", "hypothesis"], sort=False)
    mean = groups.mean()
    worst = groups[["rise", "whitened_error", "r_hat", "divergences"]].max().add_prefix("worst_")
    for table in (mean[[*scores, "converged"]].join(worst), mean[shares], groups[shares].sem()):
        print(table.dropna(axis=1, how="all").to_string(float_format="{:.4g}".format), "\n")
    print("The last table has the standard errors of the one before it.")

    targeted = mean.loc[mean.index.isin([(case, "H2") for case in TARGETED])]
    met = (
        targeted[HALF_DECADES].stack().between(0.86, 0.94).all()
        and targeted.whole.between(0.85, 0.96).all()
        and (mean.bump.dropna() >= 0.8).all()
    )
    return 0 if met and (mean.converged == 1).all() else 1


if __name__ == "__main__":
    sys.exit(main())
