"""`known` that changes within a cell, comes in other units, or meets a saved step."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import xarray as xr

import lisanoise_psd as lp
from helpers import DAY, LAPLACE, LASER, NOISE4A, NOISE5A, refused

F = np.geomspace(5e-4, 0.025, 30)
IN_BLOCKS = replace(LAPLACE, block_duration=DAY, lines=False, glitches=False)


def level(fit):
    return np.median(fit.spectrum(F, units="Hz")[:, 0, 0].real / NOISE5A.spectrum(F)[:, 0, 0].real)


@pytest.fixture(scope="module")
def own():
    return lp.synthesise(NOISE5A, 4, seed=1).read()


@pytest.fixture(scope="module")
def other():
    return lp.synthesise(NOISE4A, 4, seed=2).read()


@pytest.fixture(scope="module")
def data(own):
    return lp.prepare(lp.TDI(own, 2.0), IN_BLOCKS)


@pytest.fixture
def step(data):
    """Take a Gibbs step from a new fit of the instrument alone."""
    return partial(lp.fit(data, "budget").refit, draws=1, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("draws", [None, 1])
def test_a_burst_within_a_block_is_averaged(own, other, step, draws):
    def gain(t):
        return 1 + 3 * np.exp(-(((t - 1.3 * DAY) / (0.1 * DAY)) ** 4))

    data = own + other * gain(2.0 * np.arange(len(own)))[:, None]
    rest = step(data, draws=draws, known=lambda f, t=None: gain(t) ** 2 * NOISE4A.spectrum(f))
    assert level(rest) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_narrow_peaks_on_the_fourier_grid_are_averaged(own, other, step):
    f = np.fft.rfftfreq(len(own), 2.0)
    comb = 10.0 * (np.arange(len(f)) % 10 == 3)
    peaks = np.fft.irfft(np.sqrt(comb)[:, None] * np.fft.rfft(other, axis=0), axis=0)
    known = comb[:, None, None] * NOISE4A.spectrum(f.clip(1e-5))
    known[0] = np.nan
    assert level(step(own + peaks, known=known)) == pytest.approx(1, abs=0.05)


def test_known_is_in_the_residuals_units_unless_it_says_otherwise(own, other, data, step, caplog):
    both, hertz = own + other, NOISE4A.spectrum(data.frequency)
    record = lp.TDI(both / LASER, 2.0, "fractional")
    for residual, known, options in (
        (record, hertz / LASER**2, {}),
        (record, hertz, {}),
        (both / LASER, NOISE4A.spectrum, {"units": "fractional"}),
        (both, xr.DataArray(hertz / LASER**2, attrs={"units": "1/Hz"}), {}),
        (both, xr.DataArray(1e6 * hertz, attrs={"units": "mHz²/Hz"}), {}),
    ):
        assert level(step(residual, known=known, **options)) == pytest.approx(1, abs=0.05)
    assert "known" not in caplog.text


def test_absurdly_quiet_noise_gets_one_warning_and_zeros_get_none(own, data, step, caplog):
    quiet = NOISE4A.spectrum(data.frequency, units="fractional")
    step(own, known=0 * quiet)
    assert "known" not in caplog.text
    for _ in range(2):
        step(own, known=quiet)
    assert caplog.text.count("known is over 1e+12 times too quiet") == 1


@pytest.mark.slow
def test_what_known_lacks_is_refused_by_its_name(own, other, data, step):
    narrow = lp.fit(lp.TDI(other, 2.0), "H2", replace(LAPLACE, f_min=1e-3))
    early = lp.fit(lp.TDI(other, 2.0, t0=-3 * DAY), "H2", replace(LAPLACE, every="2d"))
    hertz = NOISE4A.spectrum(data.frequency)
    for known, cause in (
        (narrow, "^known has values from 0.001 to 0.1 Hz"),
        (early.spectrum, "^known follows time from t = -259200 to 86400 s"),
        (lambda f: narrow.spectrum(f), "^known: .* outside the fitted band"),
        (NOISE4A.spectrum(data.frequency, basis="AET"), 'give basis="AET"'),
        (xr.DataArray(hertz, attrs={"units": "m^2/Hz"}), r"^known: it is in m\^2/Hz"),
        (xr.DataArray(hertz, {"f": 2 * data.frequency}, list("fij")), "other frequencies"),
        (np.ma.masked_less(hertz.real, 0), "no spectral matrix"),
    ):
        with refused(cause):
            step(own + other, known=known)


@pytest.mark.slow
def test_a_saved_or_pickled_step_takes_noise_on_the_cells(own, other, data, step, tmp_path):
    gains = np.array([1.0, 2, 1, 3])
    both = own + other * gains.repeat(len(own) // 4)[:, None]
    known = gains[:, None, None, None] ** 2 * NOISE4A.spectrum(data.frequency)
    first = step(both, known=known)
    first.save(tmp_path / "step.nc")
    for copy in (lp.load_fit(tmp_path / "step.nc"), pickle.loads(pickle.dumps(first))):
        for draws in (1, None):
            rest = copy.refit(both, draws=draws, seed=1, known=known)
            assert level(rest) == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_segments_each_get_their_own_times_of_known(own, other):
    fit = lp.fit(lp.TDI(own, 2.0), "budget", replace(IN_BLOCKS, every="2d"))
    both = own + other * np.repeat([0.5, 1.5], len(own) // 2)[:, None]
    for draws in (1, None):
        rest = fit.refit(
            both, draws=draws, known=lambda f, t: NOISE4A.spectrum(f) * (0.25, 2.25)[t > 2 * DAY]
        )
        for t in (0.5 * DAY, 3.5 * DAY):
            ratio = rest.spectrum(F, t=t)[:, 0, 0].real / NOISE5A.spectrum(F)[:, 0, 0].real
            assert np.median(ratio) == pytest.approx(1, abs=0.08)


def test_a_view_that_a_record_contradicts_is_refused(own, step):
    for view in ({"basis": "AET"}, {"units": "fractional"}):
        with refused("but the residual is a record in"):
            step(lp.TDI(own, 2.0), **view)


def test_a_likelihood_reads_the_labels_of_its_matrices(data, double_precision):
    expected = float(data.log_likelihood(NOISE5A.spectrum(data.frequency)))
    aet = NOISE5A.spectrum(data.frequency, basis="AET", units="fractional")
    axes = {"frequency": data.frequency, "i": list("AET"), "j": list("AET")}
    given = xr.DataArray(1e-3 * aet, axes, attrs={"units": "1/mHz"})
    assert float(data.log_likelihood(given)) == pytest.approx(expected, rel=1e-9)
    with refused("units is 'Hz', but S is in fractional"):
        data.log_likelihood(given, units="Hz")
    with refused("S has its channels in the order TAE"):
        data.log_likelihood(given.sel(i=list("TAE"), j=list("TAE")))
