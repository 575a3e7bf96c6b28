from dataclasses import replace

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE5A, refused
from lisanoise_psd.evaluation import metrics

INSTRUMENT = replace(NOISE5A, fs=0.25, filters="continuous")
WHOLE = replace(INSTRUMENT, foreground=10.0)
F = np.geomspace(3e-4, 0.02, 30)


def sky(f):
    return WHOLE.spectrum(f) - INSTRUMENT.spectrum(f)


@pytest.fixture(scope="module")
def tdi():
    return lp.synthesise(WHOLE, 7, seed=4)


@pytest.fixture(scope="module")
def data(tdi):
    return lp.prepare(tdi, LAPLACE)


@pytest.fixture(scope="module")
def fit(data):
    return lp.fit(data, "budget")


def test_the_budget_leaves_out_what_is_known(tdi, fit):
    rest = fit.refit(tdi, known=sky)
    assert fit.spectrum(1e-3, component="sky").any()
    assert not rest.spectrum(1e-3, component="sky").any()
    assert metrics.whitened_error(rest.spectrum(F), INSTRUMENT.spectrum(F)) < 0.08
    assert rest.checks["white"].passed


@pytest.mark.slow
def test_every_form_gives_the_same_step(tdi, data, fit, caplog):
    fourier = np.fft.rfftfreq(len(tdi), tdi.dt).clip(1e-5)
    forms = sky, lambda f, t: sky(f), sky(fourier), sky(data.frequency), sky(data.frequency)[None]
    fit.refit(tdi, draws=1, known=sky)
    first, *others = (fit.refit(tdi, draws=1, seed=1, known=form).spectrum(F) for form in forms)
    assert metrics.whitened_error(first, INSTRUMENT.spectrum(F)) < 0.12
    assert max(metrics.whitened_error(other, first) for other in others) < 0.01
    assert "misses the data" not in caplog.text


@pytest.mark.slow
def test_a_noise_model_can_be_known(tdi, fit):
    half = replace(
        WHOLE,
        oms=np.multiply(WHOLE.oms, 0.5**0.5),
        test_mass=np.multiply(WHOLE.test_mass, 0.5**0.5),
    )
    rest = fit.refit(tdi, known=half).spectrum(F)
    assert metrics.whitened_error(rest + half.spectrum(F), WHOLE.spectrum(F)) < 0.05
    assert metrics.whitened_error(rest[-5:], INSTRUMENT.spectrum(F[-5:]) / 2) < 0.08


@pytest.mark.parametrize(
    ("known", "pattern"),
    [
        (np.zeros((7, 3, 3)), r"known has shape \(7, 3, 3\)"),
        (lambda f: np.zeros((len(f), 2, 2)), "known gave the shape"),
        (lambda f: -sky(f), "no spectral matrix"),
        (lambda f: np.nan * sky(f), "no spectral matrix"),
        (lambda f: 1e29 * WHOLE.spectrum(f), "units"),
        ("galaxy", "no array of numbers"),
    ],
)
def test_what_is_no_spectrum_of_the_data_is_refused(tdi, fit, known, pattern):
    with refused(pattern):
        fit.refit(tdi, draws=1, known=known)


def test_splines_have_no_part_to_leave_out(two_days, laplace_fit):
    with refused('Fit the hypothesis "budget"'):
        laplace_fit.refit(two_days, draws=1, known=sky)
