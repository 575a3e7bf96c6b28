"""A thirteenth noise joins the budget with no change to the package."""

from dataclasses import replace

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import NOISE4A
from lisanoise_psd.instrument.component import Component
from lisanoise_psd.models import named
from lisanoise_psd.models.budget.budget_model import Budget

MODEL = replace(NOISE4A, fs=0.25, filters="continuous")


def test_it_is_measured_saved_and_reported(monkeypatch, tmp_path):
    """The truth is a second simulation, of one test mass whose noise is white in acceleration."""
    truth = replace(MODEL, oms=1e-22, test_mass=[3e-14, *[1e-24] * 5], test_mass_knee=0.0)
    samples = lp.synthesise(MODEL, 7, seed=0).read() + lp.synthesise(truth, 7, seed=1).read()
    heater = Component("heater", {"test_mass_12": 1.0}, asd=lambda f: 2e-14)
    with monkeypatch.context() as patch:
        patch.setitem(named.HYPOTHESES.built_in, "budget", lambda recipe: Budget(add=[heater]))
        lp.fit(lp.TDI(samples, 4.0, arms=8.3), "budget", engine="laplace").save(tmp_path / "b.nc")
    fit, f = lp.load_fit(tmp_path / "b.nc"), np.array([1e-3, 3e-3])
    assert fit.budget.level["heater"] == pytest.approx(1.5, rel=0.05)
    found = fit.spectrum(f, component="heater")
    np.testing.assert_allclose(found[:, :2, :2], truth.spectrum(f)[:, :2, :2], rtol=0.1)
    parts = (fit.spectrum(f, component=name) for name in ("oms", "test_mass", "heater"))
    np.testing.assert_allclose(sum(parts), fit.spectrum(f), rtol=1e-6)
    assert ">heater</th>" in lp.compare([fit]).report(tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("heater", {"test_mass_14": 1}), "What heater enters"),
        (("heater", {"test_mass_12": 1, "oms_12": 1}), "whose units differ"),
        (("heater", {"oms_12": 1}, lambda f: f - 1), "not positive"),
        (("sky", {"oms_12": 1}), "already has a component 'sky'"),
    ],
)
def test_one_that_makes_no_sense_is_refused(arguments, words):
    with pytest.raises(lp.InputError, match=words):
        Budget(add=[Component(*arguments)])
