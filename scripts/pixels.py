"""Whiten a year's pixels by `pixel_covariance`. Name the studies to run, or run all.

The year has moving arms and the modulated Galaxy. Its unmasked pixels must have unit variance, to
sampling error, in every layer and in every month. Exits with 1 if they do not. It needs
wdm-transform, so run it with the Python that `make interop` sets up.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Inexact
from named_studies import run_studies
from scipy import fft, signal, stats
from wdm_transform.transforms import from_freq_to_wdm_band

import lisanoise_psd as lp
from lisanoise_psd.simulation.schedule import expected_schedule
from lisanoise_psd.tdi.conventions import XYZ_TO_AET

DAY, DT = 86_400.0, 2.0  # s
MONTH = 28 * DAY
FALSE_ALARMS = 0.01  # the chance that pure noise misses a bound, among all its layers or months
LAGS = 3  # pixels, beyond which their powers are independent


def gapped(options: argparse.Namespace) -> bool:
    """With the expected gaps and glitches, in pixels of 8 and 24 minutes."""
    return whitened_year(options, True, (240, 720))


def unbroken(options: argparse.Namespace) -> bool:
    """Without them, in pixels of 1 and 8 hours."""
    return whitened_year(options, False, (1800, 14_400))


def whitened_year(options: argparse.Namespace, broken: bool, hops: tuple[int, ...]) -> bool:
    orbits = lp.Orbits.keplerian(options.days)
    model = replace(lp.NoiseModel.preset("noise5a"), orbits=orbits, galaxy=1.0)
    samples = np.array(lp.synthesise(model, options.days, seed=options.seed).read())
    if broken:
        expected_schedule(model, len(samples), options.seed).apply(samples)
    tdi = lp.TDI(samples, DT, "Hz", arms=orbits)
    fit = lp.fit(tdi, "H2", seed=options.seed, engine=options.engine, evolving=True)
    samples = samples @ XYZ_TO_AET.T
    for start, stop in (fit.cuts[["start", "stop"]].to_numpy() / DT).round().astype(int):
        samples[start:stop] = 0.0
    rows = {
        f"{name} {hop * DT / 60:g} min": scores(fit, samples, name, hop)
        for hop in hops
        for name in ("wdm", "stft")
    }
    table = pd.DataFrame(rows)
    print(table.to_string(float_format="{:.4g}".format), flush=True)
    return all(
        (table.loc[f"{cells}: worst |z|"] <= table.loc[f"{cells}: bound"]).all()
        for cells in ("layers", "months")
    )


def scores(fit: lp.Fit, samples: Float[np.ndarray, "n 3"], name: str, hop: int) -> dict[str, float]:
    """Of one grid, over the layers of the band."""
    spacing = 1 / (2 * hop * DT)
    low, high = np.divide(fit.frequency_range, spacing)
    layers = slice(int(np.ceil(low)), int(high) + 1)
    if name == "wdm":
        grid = {"grid": "wdm", "n_times": len(samples) // hop}
        coefficients = wavelets(samples, hop, layers)
        time = DT * hop * np.arange(len(coefficients))
    else:
        transform = signal.ShortTimeFFT(signal.get_window("hann", 2 * hop), hop, 1 / DT)
        grid, time = {"grid": transform}, transform.t(len(samples))
        coefficients = np.stack([transform.stft(x)[layers].T for x in samples.T], -1)
    kept = ~fit.pixel_mask(**grid, layers=layers)
    covariance = fit.pixel_covariance(**grid, layers=layers, basis="AET")
    excess = np.zeros(coefficients.shape)
    for row, (own, used) in enumerate(zip(covariance, kept, strict=True)):
        white = np.linalg.solve(np.linalg.cholesky(own[used]), coefficients[row, used, :, None])
        excess[row, used] = np.abs(white[..., 0]) ** 2 - 1
    freedom = 1 if name == "wdm" else 2

    frequency = spacing * np.arange(layers.start, layers.stop)
    holes = [(a, b) for a, b in fit.excised if a > fit.frequency_range[0]]
    at_null = np.any(
        [np.abs(frequency - frequency.clip(*hole)) <= spacing / 2 for hole in holes], 0
    )
    count = np.repeat(kept.sum(0)[:, None], 3, 1)
    in_layers = deviates(excess.sum(0), count, freedom / inflation(excess, kept, 0))
    month = np.clip(time // MONTH, 0, max(len(samples) * DT // MONTH - 1, 0))
    overall = inflation(excess, kept, 0).mean(0) * inflation(excess, kept, 1).mean(0)
    in_months = []
    for part in (frequency < 4e-3, at_null, (frequency >= 4e-3) & ~at_null):
        for rows in (month == each for each in np.unique(month)):
            total, size = excess[rows][:, part].sum((0, 1)), kept[rows][:, part].sum()
            in_months.append(deviates(total, np.full(3, size), freedom / overall))
    return {
        "share unmasked": kept.mean(),
        "layers": len(frequency),
        "layers with pixels": kept.any(0).sum(),
        "lowest of them, mHz": 1e3 * frequency[kept.any(0)].min(initial=np.inf),
        "variance": 1 + excess.sum() / count.sum(),
        "pixels at the nulls": kept[:, at_null].sum(),
        "their variance": 1 + excess[:, at_null].sum() / (count[at_null].sum() or np.nan),
        **summary("layers", in_layers),
        "layers: worst at, mHz": 1e3 * frequency[np.nanargmax(np.abs(in_layers)) // 3],
        **summary("months", np.array(in_months)),
    }


def wavelets(
    samples: Float[np.ndarray, "n 3"], hop: int, layers: slice
) -> Float[np.ndarray, "times layers 3"]:
    """wdm-transform's coefficients.

    Its edge layers take memory in the square of the number of times. So the spectrum is moved up by
    two layers, which changes no coefficient, and only the band is transformed.
    """
    n_times = len(samples) // hop
    return np.stack(
        [
            from_freq_to_wdm_band(
                fft.rfft(x)[: (layers.stop + 1) * n_times // 2],
                df=1 / (len(samples) * DT),
                nfreqs_fourier=len(samples) // 2 + 1,
                kmin=n_times,
                nfreqs_wdm=hop,
                ntimes_wdm=n_times,
                mmin=layers.start + 2,
                nf_sub_wdm=layers.stop - layers.start,
            )
            for x in samples.T
        ],
        -1,
    )


def inflation(
    excess: Float[np.ndarray, "times layers 3"], kept: Bool[np.ndarray, "times layers"], axis: int
) -> Float[np.ndarray, "_ 3"]:
    """How much the correlation of neighbours along `axis` adds to the variance of their sum."""
    excess, kept = np.moveaxis(excess, axis, 0), np.moveaxis(kept, axis, 0)
    excess = (excess - excess.sum(0) / np.maximum(kept.sum(0), 1)[:, None]) * kept[..., None]
    products = sum((excess[lag:] * excess[:-lag]).sum(0) for lag in range(1, LAGS + 1))
    used = kept.any(0)
    ratio = 1 + 2 * products / np.maximum((excess**2).sum(0), 1e-300)
    # One layer's own estimate is noisy, and the powers of Gaussians never anticorrelate.
    return np.maximum(ratio, 1.0) if axis == 0 else ratio[used]


def deviates(
    total: Float[np.ndarray, "..."], count: np.ndarray, freedom: Inexact[np.ndarray, "..."]
) -> Float[np.ndarray, "..."]:
    """The standard normals that match sums of `count` excess powers; NaN for empty ones."""
    count = np.where(count, count, np.nan)
    law, value = stats.chi2(count * freedom), (total + count) * freedom
    return np.where(total > 0, stats.norm.isf(law.sf(value)), stats.norm.ppf(law.cdf(value)))


def summary(cells: str, z: Float[np.ndarray, "..."]) -> dict[str, float]:
    z = z[~np.isnan(z)]
    bound = stats.norm.isf(FALSE_ALARMS / 2 / len(z))
    return {
        f"{cells}: rms z": np.sqrt(np.mean(z**2)),
        f"{cells}: worst |z|": np.abs(z).max(),
        f"{cells}: bound": bound,
        f"{cells}: beyond it": np.sum(np.abs(z) > bound),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=364, help="an even number")
    parser.add_argument("--seed", type=int, default=0)
    return run_studies(parser, {"gapped": gapped, "unbroken": unbroken}, lambda options: (options,))


if __name__ == "__main__":
    sys.exit(main())
