from dataclasses import replace

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import FREQUENCY, LAPLACE, NOISE5A, refused, relative_to, scores_of
from lisanoise_psd.models import cholesky_splines

MODEL = replace(NOISE5A, fs=0.25, foreground=10.0)
pytestmark = pytest.mark.slow


@pytest.fixture
def carried(monkeypatch):
    found, carried_on = [], cholesky_splines._carried_on

    def recording(*arguments):
        found.append(carried_on(*arguments))
        return found[-1]

    monkeypatch.setattr(cholesky_splines, "_carried_on", recording)
    return found


def test_a_chain_of_fits_is_as_good_as_one_from_nothing(carried):
    samples = lp.synthesise(MODEL, 24, seed=3).read()
    data, fit = lp.prepare(lp.TDI(samples[: 21_600 * 12], 4.0, arms=8.3), LAPLACE), None
    for day in range(12, 24):
        data = data.append(lp.TDI(samples[21_600 * day :][:21_600], 4.0, t0=86_400.0 * day))
        fit = lp.fit(data, like=fit)
    assert sum(density is not None for density in carried) >= 8
    chained, fresh = (scores_of(each, MODEL)["whitened_error"] for each in (fit, lp.fit(data)))
    assert chained < 1.1 * fresh


def test_a_fit_that_does_not_suit_is_ignored(carried):
    plain = lp.synthesise(replace(MODEL, foreground=0.0), 4, seed=1)
    earlier = lp.fit(plain, "H2", LAPLACE)
    bump = lp.Component(
        "bump",
        enters={"oms_12": 1.0},
        asd=lambda f: 3e-11 * np.exp(-((f / 0.02 - 1) ** 2) * 400) + 1e-14,
    )
    other = lp.synthesise(replace(MODEL, foreground=0.0, components=[bump]), 4, seed=2)
    for data, hypothesis in ((other, "H2"), (plain, "H0")):
        one, two = (lp.fit(data, hypothesis, LAPLACE, like=like) for like in (earlier, None))
        found = relative_to(one.spectrum(FREQUENCY), two.spectrum(FREQUENCY))
        np.testing.assert_allclose(found - np.eye(3), 0, atol=1e-6)
    assert not any(carried)
    with refused("like is not a fit"):
        lp.fit(plain, like="fit.nc")
