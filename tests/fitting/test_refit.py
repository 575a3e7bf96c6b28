import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import FREQUENCY, LAPLACE, NOISE5A, assert_close, refused, scores_of
from lisanoise_psd.simulation.var import TRIVARIATE


@pytest.mark.slow
def test_a_refit_of_the_same_samples_in_any_form_is_the_same_fit(two_days, laplace_fit, tmp_path):
    laplace_fit.save(tmp_path / "fit.nc")
    aet = two_days.read(basis="AET", units="fractional")
    for refit in (
        laplace_fit.refit(two_days),
        lp.load_fit(tmp_path / "fit.nc").refit(two_days.read()),
        laplace_fit.refit(2.0 * np.fft.rfft(aet, axis=0), basis="AET", units="fractional"),
    ):
        assert_close(refit.draws(FREQUENCY, 3), laplace_fit.draws(FREQUENCY, 3), 1e-5)
        assert (refit.arms, refit.excised) == (laplace_fit.arms, laplace_fit.excised)
        assert refit.checks["white"].p_value == pytest.approx(
            laplace_fit.checks["white"].p_value, rel=1e-3
        )


@pytest.mark.slow
def test_a_refit_keeps_the_cuts_and_follows_the_new_noise(week):
    samples = week.read()
    samples[100_000:101_000] = np.nan
    fit = lp.fit(lp.TDI(samples, 2.0), "H2", LAPLACE)
    other = lp.synthesise(lp.NoiseModel(), 7, seed=4).read()
    other[100_000:101_000] = 1.0
    assert scores_of(fit.refit(other), lp.NoiseModel())["whitened_error"] < 0.08


@pytest.mark.slow
def test_gibbs_steps_are_draws_and_follow_a_large_change(two_days, quick_fit):
    samples = two_days.read()
    draws = np.array(
        [quick_fit.refit(samples, draws=1).spectrum(0.02)[0, 0].real for _ in range(60)]
    )
    expected = quick_fit.draws(0.02, 200)[:, 0, 0].real
    assert abs(draws.mean() - expected.mean()) < 0.5 * expected.std()
    assert draws.std() == pytest.approx(expected.std(), rel=0.35)
    louder = quick_fit.refit(10 * samples, draws=1)
    assert louder.diagnostics.converged
    assert_close(louder.spectrum([0.01, 0.04]) / 100, NOISE5A.spectrum([0.01, 0.04]), 0.2)


@pytest.mark.slow
def test_one_gibbs_step_follows_any_change_of_level(two_days, quick_fit):
    samples, f = two_days.read(), [0.01, 0.04]
    for gain in (1.3, 0.8, 4, 0.2, 1e6, 1e-6, 1):
        step = quick_fit.refit(gain * samples, draws=1)
        assert_close(step.spectrum(f) / gain**2, NOISE5A.spectrum(f), 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("every", [None, 2048])
def test_adaptive_knots_are_those_of_the_first_fit_in_every_segment(every, tmp_path):
    def knots(fit):
        rows = [row for segment in fit._state.segments for row in segment.posterior.bases]
        return np.reshape([basis.knots for row in rows for basis in row], (len(fit.segments), -1))

    recipe = replace(LAPLACE, knots="adaptive", every=every)
    fit = lp.fit_series(TRIVARIATE.simulate(4096, 0), recipe=recipe)
    fit.save(tmp_path / "fit.nc")
    other = np.random.default_rng(1).standard_normal((4096, 3))
    assert np.abs(knots(lp.fit_series(other, recipe=fit.recipe)) - knots(fit)).max() > 0.02
    for first in (fit, lp.load_fit(tmp_path / "fit.nc")):
        for refit in (first.refit(other), first.refit(other, draws=1, seed=0)):
            assert np.all(knots(refit) == knots(fit)[0])


@pytest.mark.slow
def test_a_series_can_be_refitted_too():
    fit = lp.fit_series(TRIVARIATE.simulate(4096, 0), recipe=LAPLACE)
    other = TRIVARIATE.simulate(4096, 1)
    expected = lp.fit_series(other, recipe=fit.recipe).spectrum([0.1, 0.3])
    assert_close(fit.refit(other).spectrum([0.1, 0.3]), expected, 1e-9)
    assert_close(fit.refit(other, draws=1).spectrum([0.1, 0.3]), expected, 0.3)


@pytest.mark.parametrize("draws", [None, 1])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: x[:-1], r"shape \(86399, 3\)"),
        (lambda x: x.T, r"shape \(3, 86400\)"),
        (lambda x: np.fft.fft(x, axis=0), r"dt·rfft of shape \(43201, 3\)"),
        (lambda x: lp.TDI(x, 2.5), "2.5 s apart"),
        (lambda x: lp.TDI(x, 2.0, t0=1e6), "starts at t = 1000000 s"),
        (lambda x: lp.TDI(x, 2.0, generation=1.5), "is TDI 1.5"),
        (lambda x: x / 2.816e14, "Check its units"),
        (
            lambda x: np.fft.rfft(x * (np.abs(np.arange(len(x)) - 4e4) > 50)[:, None], axis=0),
            "zeros",
        ),
        (lambda x: np.where(np.arange(len(x))[:, None] == 40_000, np.nan, x), "NaN"),
    ],
)
def test_other_data_is_refused_and_the_fit_stays_usable(
    two_days, laplace_fit, change, cause, draws
):
    with refused(cause):
        laplace_fit.refit(change(two_days.read()), draws=draws)
    assert_close(
        laplace_fit.refit(two_days, draws=1).spectrum(0.02), laplace_fit.spectrum(0.02), 0.2
    )


@pytest.mark.slow
def test_the_example_recovers_the_amplitude_and_the_noise():
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "gibbs.py"))
    amplitudes, spectra = names["sample"](60)
    assert (
        abs(np.mean(amplitudes) - names["AMPLITUDE"])
        < 3 * np.std(amplitudes)
        < 0.1 * names["AMPLITUDE"]
    )
    assert_close(np.mean(spectra, 0), NOISE5A.spectrum(names["FREQUENCY"]), 0.12)
