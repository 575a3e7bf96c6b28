"""Pixel covariances against wdm-transform's own coefficients."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import lisanoise_psd as lp

DAYS, DT = 28, 2.0
LAPLACE = lp.Recipe(engine="laplace", draws=100)


@pytest.fixture(scope="module")
def transform(package):
    wdm = package("wdm_transform")

    def transform(samples, dt, n_times, **options):
        return wdm.WDM.from_time_series(wdm.TimeSeries(samples.T, dt), nt=n_times, **options)

    return transform


@pytest.fixture(scope="module")
def month():
    """With moving arms and one gap, which is filled with zeros after the fit."""
    model = replace(lp.NoiseModel.preset("noise5a"), orbits=lp.Orbits.keplerian(DAYS))
    samples = np.array(lp.synthesise(model, DAYS, seed=0).read())
    samples[500_000:506_000] = np.nan
    fit = lp.fit(lp.TDI(samples, DT, "Hz", arms=model.orbits), "H2", LAPLACE)
    for start, stop in (fit.cuts[["start", "stop"]].to_numpy() / DT).round().astype(int):
        samples[start:stop] = 0.0
    return fit, samples


@pytest.mark.parametrize(("n_times", "a"), [(672, 1 / 3), (1680, 0.25)])
def test_unmasked_pixels_have_unit_variance_in_every_layer(month, transform, tmp_path, n_times, a):
    fit, samples = month
    pixels = transform(samples, DT, n_times, a=a)
    fit.export(tmp_path / "pixels.npz", "wdm", n_times=n_times, window=("meyer", a))
    with np.load(tmp_path / "pixels.npz") as file:
        np.testing.assert_allclose(file["time"], pixels.time_grid)
        np.testing.assert_allclose(file["frequency"], pixels.freq_grid)
        root, kept = np.linalg.cholesky(file["covariance"]), ~file["mask"]
    power = np.linalg.solve(root, np.moveaxis(pixels.coeffs, 0, -1)[..., None])[..., 0] ** 2
    assert power[kept].mean() == pytest.approx(1, abs=0.01)
    used, frequency = kept.any(0), pixels.freq_grid
    # A month is too short to get away from its ends in the double null, at 60 mHz.
    assert used[(frequency > 2e-3) & (frequency < 0.099) & (np.abs(frequency - 0.06) > 3e-4)].all()
    total, count = (power.sum(-1) * kept).sum(0)[used], 3 * kept.sum(0)[used]
    z = stats.norm.ppf(stats.chi2.cdf(total, count))
    assert np.abs(z).max() < 4.5
    assert z.std() < 1.2
    assert power[~kept & used].mean() > 10


def test_ignored_pixels_need_no_mask(month, transform, tmp_path):
    fit, samples = month
    pixels = np.moveaxis(transform(samples, DT, 672).coeffs, 0, -1)[..., None]
    fit.export(tmp_path / "pixels.npz", "wdm", n_times=672, outside="ignore")
    with np.load(tmp_path / "pixels.npz") as file:
        power = np.linalg.solve(np.linalg.cholesky(file["covariance"]), pixels) ** 2
        assert power[file["mask"]].sum() < 1
        assert power.sum() / (3 * np.sum(~file["mask"])) == pytest.approx(1, abs=0.01)


def test_the_edge_layers_have_the_packages_scale(transform):
    samples = np.random.default_rng(0).standard_normal((2**16, 2))
    found = lp.fit_series(samples, 0.5, recipe=LAPLACE).pixel_covariance("wdm", 2048)
    variance = transform(samples, 0.5, 2048).coeffs.var(axis=1).mean(0)
    np.testing.assert_allclose(np.einsum("nmii->m", found) / (2 * 2048), variance, rtol=0.15)
