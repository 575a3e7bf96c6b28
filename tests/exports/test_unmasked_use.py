"""Exports as their consumers take them: with no mask, and only if positive definite."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import ShortTimeFFT, get_window

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE5A, refused


@pytest.fixture(scope="module")
def budget():
    model = replace(NOISE5A, fs=0.25, filters="continuous", foreground=10.0)
    return lp.fit(lp.synthesise(model, 2, seed=4), "budget", LAPLACE)


def exported(fit, folder, kind, **options):
    fit.export(folder / "a.npz", kind, overwrite=True, **options)
    with np.load(folder / "a.npz") as file:
        return dict(file)


def test_ignored_pixels_add_nothing_to_the_chi_square_of_a_whole_grid(two_days, tmp_path):
    samples = two_days.read()
    samples[40_000:41_000] = np.nan
    fit = lp.fit(lp.TDI(samples, 2.0), "H2", LAPLACE)
    grid = ShortTimeFFT(get_window("hann", 720), 360, 0.5)
    pixels = grid.stft(np.nan_to_num(samples).T, p0=0, p1=240).T[..., None]
    totals = {}
    for outside in ("hold", "ignore"):
        file = exported(fit, tmp_path, "stft", n_times=240, outside=outside)
        white = np.linalg.solve(np.linalg.cholesky(file["covariance"]), pixels)
        totals[outside] = np.sum(np.abs(white) ** 2) / (3 * np.sum(~file["mask"]))
    assert totals["ignore"] == pytest.approx(1, abs=0.02)
    assert totals["hold"] > 100


@pytest.mark.parametrize("kind", ["lisatools-wdm", "enchilada-wdm"])
def test_consumers_without_a_mask_get_no_weight_on_masked_pixels(
    laplace_fit, tmp_path, kind, caplog
):
    options = {"n_times": 120, "times": slice(0, 30)}
    ignored = exported(laplace_fit, tmp_path, kind, **options)
    assert "and so no weight" in caplog.text
    held = exported(laplace_fit, tmp_path, kind, outside="hold", **options)
    assert "reads no mask" in caplog.text
    factor = np.where(held["mask"], 1e12, 1)
    assert 0 < held["mask"].mean() < 1
    np.testing.assert_array_equal(ignored["covariance"], factor * held["covariance"])


@pytest.mark.slow
@pytest.mark.parametrize("component", [None, "instrument", "sky", "oms_12", "lines"])
def test_enchilada_gets_exactly_hermitian_positive_definite_matrices(budget, tmp_path, component):
    fourier = exported(budget, tmp_path, "enchilada", component=component, draws=2)
    pixels = exported(
        budget, tmp_path, "enchilada-wdm", component=component, n_times=60, times=slice(29, 31)
    )
    for matrices in (
        np.moveaxis(fourier["covariance"], -1, 0),
        np.moveaxis(fourier["draws"], -1, 1),
        pixels["covariance"].T,
    ):
        np.testing.assert_array_equal(matrices, matrices.conj().swapaxes(-1, -2))
        assert np.linalg.eigvalsh(matrices).min() > 0
        assert np.isfinite(np.linalg.cholesky(matrices)).all()
    f = fourier["f"][fourier["in_band"]]
    found = np.moveaxis(fourier["covariance"], -1, 0)[fourier["in_band"]] / 86_400
    error = np.abs(found - budget.spectrum(f, component=component)).max((1, 2))
    assert np.all(error < 1e-12 * budget.spectrum(f)[:, 0, 0].real)


def test_the_glass_psd_export_says_what_glass_does_with_it(laplace_fit, tmp_path, caplog):
    laplace_fit.export(tmp_path / "psd.dat", "glass-psd", f=[1e-3, 2e-3])
    assert "SNR of 0" in caplog.text and "wavelet mode ignores --psd" in caplog.text


@pytest.mark.parametrize(
    ("kind", "options", "cause"),
    [
        ("wdm", {"n_times": 120, "outside": "nan"}, "outside, for pixels, is 'nan'"),
        ("wdm", {"n_times": 120, "t": 0.0}, r"no room for t \(--time\)"),
        ("csv", {"overwrite": "no"}, "overwrite is 'no'"),
    ],
)
def test_an_option_that_would_have_no_effect_is_refused(
    laplace_fit, tmp_path, kind, options, cause
):
    with refused(cause):
        laplace_fit.export(tmp_path / "a", kind, **options)
