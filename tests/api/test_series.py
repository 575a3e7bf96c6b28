from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import lisanoise_psd as lp
from helpers import LAPLACE, QUICK, refused, relative_to
from lisanoise_psd.evaluation.metrics import l2_error
from lisanoise_psd.simulation.var import BIVARIATE, TRIVARIATE, VAR

SAMPLES = TRIVARIATE.simulate(16_384, seed=0)
FREQUENCY = np.fft.rfftfreq(16_384)[1::16]


def rms_error(fit, truth, frequency):
    deviation = relative_to(fit.spectrum(frequency), truth) - np.eye(truth.shape[-1])
    return np.sqrt(np.mean(np.abs(deviation) ** 2))


@pytest.fixture(scope="module")
def fit():
    return lp.fit_series(SAMPLES)


@pytest.mark.slow
def test_a_var_process_is_recovered_within_its_bands(fit):
    truth = TRIVARIATE.spectrum(FREQUENCY)
    lower, upper = fit.band(FREQUENCY)
    assert fit.diagnostics.converged
    assert rms_error(fit, truth, FREQUENCY) < 0.045
    assert np.mean((lower.real <= truth.real) & (truth.real <= upper.real)) > 0.8


@pytest.mark.slow
def test_adaptive_knots_do_as_well():
    fit = lp.fit_series(SAMPLES, recipe=replace(QUICK, knots="adaptive"))
    first, second = fit._state.posterior.bases[1][:2]
    assert not np.allclose(first.knots, second.knots, atol=0.01)
    assert rms_error(fit, TRIVARIATE.spectrum(FREQUENCY), FREQUENCY) < 0.045


@pytest.mark.slow
def test_dt_and_each_channels_units_only_rescale_the_result():
    gain = np.array([1e-20, 1.0, 1e12])
    plain = lp.fit_series(SAMPLES, recipe=QUICK).spectrum(FREQUENCY)
    scaled = lp.fit_series(SAMPLES * gain, dt=4.0, recipe=QUICK).spectrum(FREQUENCY / 4)
    np.testing.assert_allclose(scaled / np.outer(gain, gain) / 4, plain, atol=1e-4)


@pytest.mark.slow
def test_a_short_series_gets_a_small_basis_and_reaches_nyquist():
    fit = lp.fit_series(BIVARIATE.simulate(255, seed=0))
    frequency = np.linspace(1 / 255, 0.5, 100)
    assert fit.recipe.n_basis < 20
    assert fit.diagnostics.converged
    # The paper's L2 error at this length is 0.095 ± 0.022.
    assert l2_error(fit.spectrum(frequency), BIVARIATE.spectrum(frequency)) < 0.095 + 2 * 0.022


@pytest.mark.slow
def test_the_broad_peak_of_a_short_series_is_not_a_line():
    recipe = replace(LAPLACE, log_share=0, n_basis=8)
    found = [
        lp.fit_series(BIVARIATE.simulate(512, seed), recipe=recipe).lines
        for seed in range(150, 250)
    ]
    assert sum(map(len, found)) <= 1


@pytest.mark.slow
def test_one_red_channel_gets_a_logarithmic_axis():
    red = signal.lfilter([1], [1, -0.999], np.random.default_rng(0).standard_normal(100_000))
    fit = lp.fit_series(red, recipe=QUICK)
    frequency = np.geomspace(3e-4, 0.5, 100)
    assert fit.recipe.log_share > 0
    assert (
        rms_error(fit, VAR(np.array([[[0.999]]]), np.eye(1)).spectrum(frequency), frequency) < 0.1
    )


@pytest.mark.slow
def test_five_channels():
    process = VAR(np.array([0.4 * np.eye(5) + 0.3 * np.eye(5, k=1)]), 0.5 + np.eye(5))
    fit = lp.fit_series(process.simulate(16_384, seed=0), recipe=QUICK)
    assert rms_error(fit, process.spectrum(FREQUENCY), FREQUENCY) < 0.04


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"x": SAMPLES.T}, "a column for each channel"),
        ({"x": SAMPLES[:30]}, "too little data"),
        ({"x": SAMPLES[:, [0, 1, 0]]}, "column 2 duplicates column 0"),
        ({"x": np.full(100, np.nan)}, "every sample lies in a gap"),
        ({"x": np.zeros((2000, 65))}, "number of channels is 65"),
        ({"x": SAMPLES, "dt": -1}, "dt is -1"),
        ({"x": SAMPLES, "recipe": lp.Recipe(f_min=1e-6)}, "too little data for the band"),
        ({"x": SAMPLES, "recipe": lp.Recipe(block_duration=1.0)}, "too little data|below f_max"),
    ],
)
def test_a_bad_series_is_refused(arguments, cause):
    with refused(cause):
        lp.fit_series(**arguments)


def test_gaps_in_a_series_are_left_out():
    samples = np.ma.masked_array(SAMPLES.copy())
    samples[3000:3500], samples[9000, 1], samples[12_000:12_200] = np.nan, np.ma.masked, 0.0
    fit = lp.fit_series(samples, recipe=LAPLACE)
    assert fit.provenance["input"]["n_used"] == len(SAMPLES) - 701
    assert rms_error(fit, TRIVARIATE.spectrum(FREQUENCY[2:]), FREQUENCY[2:]) < 0.05


@pytest.mark.slow
def test_a_series_has_no_aet_basis(fit):
    with refused("not of TDI"):
        fit.spectrum(0.1, basis="AET")


def red_noise(order):
    noise = np.random.default_rng(0).standard_normal(66_384)
    return signal.lfilter([1], np.poly([0.995] * order), noise)[50_000:]


@pytest.mark.parametrize("sums", [0, 1])
def test_a_steep_series_is_right_wherever_it_is_not_left_out(sums, caplog):
    fit = lp.fit_series(red_noise(4).cumsum() if sums else red_noise(4), recipe=LAPLACE)
    f = np.linspace(0.01, 0.5, 50)
    delay = np.exp(-2j * np.pi * f)
    truth = 2 / np.abs(1 - 0.995 * delay) ** 8 / np.abs(1 - delay) ** (2 * sums)
    assert rms_error(fit, truth[:, None, None], f) < 0.15
    assert all(high < 0.003 for _, high in fit.excised)
    assert bool(fit.excised) == ("leaks there under every window" in caplog.text)
