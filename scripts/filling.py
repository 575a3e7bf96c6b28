"""Fill the gaps, and test the whole record. Name the studies to run, or run all.

Exits with 1 if one misses its bounds. `year` needs wdm-transform, so run it with the Python that
`make interop` sets up.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float
from named_studies import run_studies
from scipy import fft, linalg, stats

import lisanoise_psd as lp
from lisanoise_psd.series import intervals
from lisanoise_psd.simulation.schedule import expected_schedule

DAY, DT = 86_400.0, 2.0  # s
NOISE = lp.NoiseModel.preset("noise5a")


def gapped_year(days: int, seed: int) -> lp.TDI:
    orbits = lp.Orbits.keplerian(days)
    model = replace(NOISE, orbits=orbits, galaxy=1.0)
    samples = np.array(lp.synthesise(model, days, seed=seed).read())
    expected_schedule(model, len(samples), seed).apply(samples)
    return lp.TDI(samples, DT, arms=orbits)


def year(options: argparse.Namespace) -> bool:
    """With moving arms, the Galaxy, and the expected gaps and glitches. No pixel is masked."""
    tdi = gapped_year(options.days, options.seed)
    fit = lp.fit(tdi, seed=options.seed, engine=options.engine, evolving=True)
    print("\nOf the fit's cuts alone:")
    plain = is_white(fit, tdi, options.seed, False, (720,))
    print("\nWith recut:")
    return is_white(fit, tdi, options.seed, True, (720, 1440, 2880, 7200)) and plain


def is_white(fit: lp.Fit, tdi: lp.TDI, seed: int, recut: bool, hops: tuple[int, ...]) -> bool:
    whole = fit.fill(tdi, seed=seed, recut=recut, n_samples=len(tdi) + round(2 * DAY / DT))
    samples = whole.read(basis="AET")
    print(f"{np.diff(whole.filled).sum() / whole.duration:.2%} of the samples are filled.")
    ratios = chi_squares(fit, samples)
    print("χ² of one FFT, from each half decade's start:", ratios.round(4), sep="\n")
    table = pd.DataFrame({hop: layer_scores(fit, samples, hop) for hop in hops})
    print(table.rename(columns=lambda hop: f"{hop * DT / 60:g} min").round(4).to_string())
    missed = table[720].filter(like="beyond").sum()
    return bool(not missed and np.abs(ratios - 1).max(axis=None) < 0.02)


def chi_squares(fit: lp.Fit, samples: Float[np.ndarray, "n 3"]) -> pd.DataFrame:
    """For each channel, after those before it are taken out, and outside `excised`."""
    dft, frequency, rows = fft.rfft(samples, axis=0), fft.rfftfreq(len(samples), DT), {}
    for low in 10 ** np.arange(-4, -1, 0.5):
        used = (low <= frequency) & (frequency < low * 10**0.5)
        used = np.flatnonzero(used & intervals.outside(frequency, fit.excised))
        # The mean over time is smooth, so neighbours share a matrix.
        runs = used[: len(used) // (size := len(used) // 3000 + 1) * size].reshape(-1, size)
        runs = runs[np.ptp(runs, axis=1) < size]
        root = np.linalg.cholesky(fit.spectrum(frequency[runs].mean(1), basis="AET"))
        white = np.linalg.solve(root, dft[runs].swapaxes(1, 2))
        rows[f"{1e3 * low:.3g} mHz"] = 2 * DT / len(samples) * (np.abs(white) ** 2).mean((0, 2))
    return pd.DataFrame(rows, index=list("AET"))


def layer_scores(fit: lp.Fit, samples: Float[np.ndarray, "n 3"], hop: int) -> dict[str, float]:
    """A layer is beyond its bound if it is off by 5%, and by more than noise is once in 100."""
    from pixels import wavelets

    spacing = 1 / (2 * hop * DT)
    layers = slice(int(np.ceil(3e-4 / spacing)), int(0.099 / spacing) + 1)
    grid = {"n_times": len(samples) // hop, "n_samples": len(samples), "layers": layers}
    coefficients = wavelets(samples, hop, layers)
    for row, own in enumerate(fit.pixel_covariance("wdm", **grid, basis="AET")):
        coefficients[row] = np.linalg.solve(np.linalg.cholesky(own), coefficients[row, ..., None])[
            ..., 0
        ]
    time, frequency = DT * hop * np.arange(len(coefficients)), spacing * np.r_[layers]
    edges = np.sort(fit.cuts[["start", "stop"]].to_numpy().ravel())
    near = np.diff(np.searchsorted(edges, time[:, None] + DT * hop * np.array([-1, 1])))[:, 0] > 0
    holes = [(low - spacing / 2, high + spacing / 2) for low, high in fit.excised]
    at_null, found = ~intervals.outside(frequency, holes), {}
    for name, power in (("all", coefficients**2), ("beside gaps", coefficients[near] ** 2)):
        error = power.mean(0) - 1
        chance = stats.norm.isf(0.005 / error.size) * np.sqrt(2 / len(power))
        found |= {
            f"{name}: variance": power.mean(),
            f"{name}: lowest layer": 1 + error[0][np.abs(error[0]).argmax()],
            f"{name}: worst elsewhere": np.abs(error[~at_null]).max(),
            f"{name}: worst at a null": np.abs(error[at_null]).max(),
            f"{name}: sampling bound": chance,
            f"{name}: layers beyond": np.any(np.abs(error) > max(0.05, chance), 1).sum(),
        }
    return {"layers": len(frequency), **found}


def gibbs(options: argparse.Namespace) -> bool:
    """Weeks with the expected gaps, and a pulse of SNR 20 of which a gap of its own hides much."""
    model, size, rows = replace(NOISE, fs=0.1, filters="continuous"), 60_480, []
    time = (np.arange(size) - size // 2) / model.fs
    wave = np.outer(np.cos(2 * np.pi * 3e-3 * time) * np.exp(-((time / 1500) ** 2) / 2), [1, -1, 0])
    for seed in range(9500, 9500 + options.weeks):
        noise, rng = lp.synthesise(model, 7, seed=seed).read(), np.random.default_rng(seed)
        gaps = expected_schedule(model, size, seed, glitches=False).gaps
        gaps = gaps[np.abs(gaps - size // 2).min(1) > 1500]  # so that some of the pulse is seen
        gaps = gaps[(gaps[:, 1] < size // 2) | (gaps[:, 0] > size // 2)]
        start = size // 2 + rng.integers(-200, 0)
        gaps = intervals.merged([*gaps, (start, start + 200)])
        fit = lp.fit(lp.TDI(noise, 10.0, arms=8.3, gaps=10.0 * gaps), engine=options.engine)
        pulse = wave * 20 / fit.snr(wave).mean()
        chain, once = amplitudes(fit, noise + pulse, pulse, rng, options.steps)
        mean, error = exact(fit, noise + pulse, pulse, slice(size // 2 - 700, size // 2 + 700))
        lower, upper = stats.norm.interval(0.9, chain.mean(), chain.std())
        rows.append(
            {
                "covers": lower < 1 < upper,
                "error bar / exact": chain.std() / error,
                "(mean − exact) / error": (chain.mean() - mean) / error,
                "one filling's / exact": once / error,
            }
        )
    table = pd.DataFrame(rows).astype(float).agg(["mean", "std", "min", "max"])
    print(table.T.round(3).to_string())
    return bool(0.84 <= table.covers["mean"] <= 0.96 and abs(table.iloc[0, 1] - 1) < 0.1)


def amplitudes(
    fit: lp.Fit, data: np.ndarray, pulse: np.ndarray, rng: np.random.Generator, n_steps: int
) -> tuple[Float[np.ndarray, " steps"], float]:
    """Return the chain, and the error bar that a whole record would give."""
    frequency = fft.rfftfreq(len(data), 10.0)
    used = (frequency > 1e-3) & (frequency < 5e-3)  # the pulse has no power elsewhere
    weighted = np.zeros((len(frequency), 3), complex)
    weighted[used] = np.matvec(fit.inverse(frequency[used])[0], fft.rfft(pulse, axis=0)[used])
    weights = 2 * 10.0 * fft.irfft(weighted, len(data), axis=0)
    error, chain = np.vdot(weights, pulse) ** -0.5, [0.0]
    for _ in range(n_steps + 20):
        residual = fit.fill(data - chain[-1] * pulse).read()
        chain.append(chain[-1] + error**2 * np.vdot(weights, residual) + error * rng.normal())
    return np.array(chain[21:]), error


def exact(fit: lp.Fit, data: np.ndarray, pulse: np.ndarray, part: slice) -> tuple[float, float]:
    """The amplitude and its error, from the dense covariance of the samples around the pulse."""
    frequency = fft.rfftfreq(2**14, 10.0).clip(*fit.frequency_range)
    lags = fft.irfft(fit.spectrum(frequency, basis="AET"), axis=0) / (2 * 10.0)
    index = np.r_[part]
    index = index[intervals.outside(10.0 * (index + 0.5), fit.cuts[["start", "stop"]].to_numpy())]
    covariance = lags[index[:, None] - index].swapaxes(1, 2).reshape(3 * len(index), -1)
    data, pulse = (lp.TDI(x, 10.0).read(basis="AET")[index].ravel() for x in (data, pulse))
    weights = linalg.solve(covariance, pulse, assume_a="pos")
    return weights @ data / (weights @ pulse), (weights @ pulse) ** -0.5


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=364)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--weeks", type=int, default=100)
    parser.add_argument("--steps", type=int, default=200, help="of each Gibbs chain")
    return run_studies(parser, {"year": year, "gibbs": gibbs}, lambda options: (options,))


if __name__ == "__main__":
    sys.exit(main())
