import logging
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from artefacts import drifting, with_link_scaled
from scipy import signal

import lisanoise_psd as lp
from helpers import DAY, LAPLACE, NOISE5A, refused
from lisanoise_psd.evaluation import metrics

MODEL = replace(NOISE5A, fs=0.25, filters="continuous")
EVOLVING = replace(LAPLACE, evolving=True)
F = np.geomspace(2e-4, 0.025, 40)
N = 2**15
SERIES_F = np.linspace(0.02, 0.48, 24)
STEP = 0.41  # of the record


def gain(share):
    return np.where(share < STEP, 1.0, 1.5)


@pytest.fixture(scope="module")
def stepped():
    return lp.TDI(drifting(MODEL, 10, 1, gain, 5), 4.0)


@pytest.fixture(scope="module")
def stepped_fits(stepped):
    return lp.compare(stepped, recipe=EVOLVING, hypotheses=["budget", "H0", "H2"])


def colour(t):
    """The share of a low-pass noise in the first channel."""
    return 1.0 + 0.6 * np.sin(2 * np.pi * 1.5 * t / N)


def series(seed, gap=None):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((N, 2))
    x[:, 0] += colour(np.arange(N)) * signal.lfilter([1], [1, -0.7], rng.standard_normal(N))
    if gap:
        x[slice(*gap)] = np.nan
    return x


def series_truth(t):
    red = colour(t) ** 2 / np.abs(1 - 0.7 * np.exp(-2j * np.pi * SERIES_F)) ** 2
    return 2 * (np.eye(2) + red[:, None, None] * np.diag([1.0, 0.0]))


@pytest.fixture(scope="module")
def series_fit():
    return lp.fit_series(series(0), recipe=EVOLVING)


def test_a_series_is_followed_where_it_changes(series_fit):
    times = np.linspace(0.03, 0.97, 12) * N
    constant = lp.fit_series(series(0), recipe=LAPLACE).spectrum(SERIES_F)
    errors = [
        [
            metrics.whitened_error(s, series_truth(t))
            for s in (series_fit.spectrum(SERIES_F, t=t), constant)
        ]
        for t in times
    ]
    evolving, fixed = np.mean(errors, 0)
    assert evolving < 0.08 < fixed / 3
    covered = [metrics.coverage(*series_fit.band(SERIES_F, t=t), series_truth(t)) for t in times]
    assert np.mean(covered) == pytest.approx(0.9, abs=0.05)
    assert all(check.passed for check in series_fit.checks.values())
    assert set(series_fit.changes.channels) == {series_fit._state.channels.names[:1]}
    assert not series_fit.steps


def test_without_a_time_it_is_the_mean_over_the_data(series_fit):
    each = [series_fit.spectrum(SERIES_F, t=t) for t in (np.arange(200) + 0.5) * N / 200]
    assert metrics.whitened_error(series_fit.spectrum(SERIES_F), np.mean(each, 0)) < 0.005


@pytest.mark.slow
def test_nuts_agrees_with_laplace(series_fit):
    fit = lp.fit_series(series(0), recipe=lp.Recipe(evolving=True, draws=400))
    assert not fit.diagnostics.divergences
    assert fit.diagnostics.r_hat < 1.03
    exact, quick = (
        np.array(f.band(SERIES_F, t=0.2 * N))[..., 0, 0].real for f in (fit, series_fit)
    )
    assert np.abs((exact - quick) / np.diff(exact, axis=0)).mean() < 0.08


@pytest.mark.slow
def test_bands_widen_across_a_long_gap():
    fit = lp.fit_series(series(1, (int(0.4 * N), int(0.62 * N))), recipe=EVOLVING)

    def width(share):
        lower, upper = fit.band(0.03, t=share * N)
        return np.log(upper[0, 0].real / lower[0, 0].real)

    assert width(0.51) > 1.5 * max(width(0.25), width(0.78))


@pytest.mark.slow
def test_stationary_noise_gets_the_constant_fit_of_the_same_blocks(week):
    fit = lp.fit(week, recipe=EVOLVING)
    constant = lp.fit(week, recipe=replace(fit.recipe, evolving=False))
    np.testing.assert_array_equal(fit.spectrum(F, t=DAY), constant.spectrum(F, t=DAY))
    assert fit.changes.empty


def test_too_little_data_gives_the_constant_fit_and_says_so(two_days, laplace_fit, caplog):
    with caplog.at_level(logging.WARNING):
        fit = lp.fit(two_days, recipe=LAPLACE, evolving=True)
    assert "too little data to see a change" in caplog.text
    np.testing.assert_array_equal(fit.spectrum(F), laplace_fit.spectrum(F))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["H2", "budget"])
def test_a_step_is_found_and_not_smeared(stepped_fits, name):
    fit, step = stepped_fits.fits[name], STEP * 10 * DAY
    assert fit.steps == pytest.approx([step], abs=0.1 * DAY)
    for t in (step - 0.15 * DAY, step + 0.15 * DAY):
        truth = with_link_scaled(MODEL, 1, float(gain(t / (10 * DAY))))
        assert metrics.coverage(*fit.band(F, 0.99, t=t), truth.spectrum(F)) > 0.9
        high = np.linspace(0.01, 0.025, 10)
        then, mean = (
            metrics.whitened_error(fit.spectrum(high, t=at), truth.spectrum(high))
            for at in (t, None)
        )
        assert then < min(0.04, mean / 3)
    assert fit.checks["stationary"].passed


@pytest.mark.slow
def test_the_budget_names_the_link_and_its_components_still_sum(stepped_fits):
    fit = stepped_fits.fits["budget"]
    assert [name for name in fit.budget.index[:6] if fit.budget.drifts[name]] == ["oms_23"]
    early, late = (fit.spectrum(0.01, t=d * DAY, component="oms_23")[1, 1].real for d in (2, 8))
    assert late / early == pytest.approx(1.5**2, rel=0.08)
    parts = sum(fit.spectrum(F, t=DAY, component=name) for name in ("oms", "test_mass", "sky"))
    assert metrics.whitened_error(parts, fit.spectrum(F, t=DAY)) < 1e-3
    assert stepped_fits.verdict.hypothesis == "budget"


@pytest.mark.slow
def test_h0_stays_diagonal_as_it_changes(stepped_fits):
    early, late = (stepped_fits.fits["H0"].spectrum(F, t=d * DAY, basis="AET") for d in (2, 8))
    assert np.abs(late[:, 0, 1]).max() < 1e-12 * np.abs(late[:, 0, 0]).min()
    assert np.mean(late[:, 2, 2].real / early[:, 2, 2].real) > 1.05


@pytest.mark.slow
def test_a_given_step_is_kept_as_it_is(stepped):
    fit = lp.fit(stepped, recipe=EVOLVING, steps=["+4.1d"])
    assert fit.steps == fit.recipe.steps == pytest.approx([4.1 * DAY])


@pytest.mark.slow
def test_a_constant_fits_verdict_says_where_the_noise_changes(stepped):
    verdict = lp.compare(stepped, recipe=replace(LAPLACE, block_duration=2.5 * DAY)).verdict
    assert "The noise changes with time" in verdict.change
    assert "--evolving" in verdict.change
    assert verdict.changes.f_max.max() > 0.02


@pytest.mark.slow
@pytest.mark.parametrize("name", ["H2", "budget"])
def test_it_is_saved_whole_and_steps_on_from_the_file(stepped, stepped_fits, name, tmp_path):
    fit = stepped_fits.fits[name]
    fit.save(tmp_path / "fit.nc")
    loaded = lp.load_fit(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.draws(F, 5, t=DAY), fit.draws(F, 5, t=DAY))
    np.testing.assert_array_equal(loaded.spectrum(F), fit.spectrum(F))
    assert loaded.changes.equals(fit.changes)
    drawn = loaded.refit(stepped, draws=1, seed=1)
    assert drawn.steps == fit.steps
    for t in (DAY, 9 * DAY):
        assert metrics.whitened_error(drawn.spectrum(F[20:], t=t), fit.spectrum(F[20:], t=t)) < 0.08


@pytest.mark.slow
def test_gibbs_steps_scatter_as_the_posterior_does(series_fit):
    x, t = series(0), 0.2 * N
    steps = [series_fit.refit(x, draws=1).spectrum(SERIES_F, t=t)[:, 0, 0].real for _ in range(40)]
    draws = series_fit.draws(SERIES_F, 400, t=t)[..., 0, 0].real
    assert np.abs((np.mean(steps, 0) - draws.mean(0)) / draws.std(0)).max() < 0.7
    assert np.mean(np.std(steps, 0) / draws.std(0)) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_a_refit_and_a_step_take_up_a_change_that_the_fit_lacked():
    fit = lp.fit_series(np.random.default_rng(2).standard_normal((N, 2)), recipe=EVOLVING)
    for other in (fit.refit(series(3)), fit.refit(series(3), draws=1)):
        for t in (N / 6, N / 2):
            assert metrics.whitened_error(other.spectrum(SERIES_F, t=t), series_truth(t)) < 0.2


def _step(arguments):
    fit, samples, seed = arguments
    return fit.refit(samples, draws=1, seed=seed)


@pytest.mark.slow
def test_it_is_pickled_and_stepped_in_a_spawned_worker(stepped, stepped_fits):
    samples = stepped.read()
    fits = [stepped_fits.fits[name].refit(samples, draws=1) for name in ("H2", "budget")]
    jobs = [(fit, samples, 7) for fit in fits]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = list(pool.map(_step, jobs))
    here = [_step(pickle.loads(pickle.dumps(job))) for job in jobs]
    for one, other in zip(here, there, strict=True):
        assert metrics.whitened_error(one.spectrum(F, t=DAY), other.spectrum(F, t=DAY)) < 1e-6


@pytest.mark.slow
def test_the_command_reports_the_surface_and_the_link(stepped_fits, run, tmp_path):
    for name in ("budget", "H2"):
        stepped_fits.fits[name].save(f"{name}.nc")
    code, text, _ = run("compare", "budget.nc", "H2.nc")
    assert code == 0
    assert "oms_23 drifts" in text
    assert "with a step at" in text
    for name in ("surface", "whitened", "link_drift"):
        assert (tmp_path / "results" / f"{name}.png").stat().st_size


@pytest.mark.parametrize(
    ("settings", "pattern"),
    [
        ({"evolving": True, "every": "1d"}, "Both evolving and every"),
        ({"steps": [DAY]}, "Only an evolving fit has steps"),
        ({"evolving": True, "steps": ["+3d"]}, "within the data"),
        ({"evolving": True, "steps": ["soon"]}, "A step is 'soon'"),
        ({"evolving": "yes"}, "evolving is 'yes'"),
    ],
)
def test_bad_settings_are_refused(two_days, settings, pattern):
    with refused(pattern):
        lp.fit(two_days, **settings)
