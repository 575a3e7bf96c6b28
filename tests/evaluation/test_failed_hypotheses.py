"""A hypothesis that fails costs no other its result, and finished fits take no settings."""

import json
from pathlib import Path

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import LAPLACE, LAPLACE_FLAGS, refused
from lisanoise_psd.models.budget.budget_model import BudgetModel


@pytest.fixture
def _broken_budget(monkeypatch):
    def density(*_):
        raise ZeroDivisionError("no\nlevel")

    monkeypatch.setattr(BudgetModel, "density", density)


@pytest.mark.slow
@pytest.mark.usefixtures("_broken_budget")
def test_compare_goes_on_and_names_the_failure(two_days, laplace_fit, caplog):
    result = lp.compare(two_days, hypotheses=["H0", "budget", "H2"], recipe=LAPLACE)
    assert result.failures == {"budget": "ZeroDivisionError: no level"}
    assert list(result.table.index) == list(result.verdict.scores.index) == ["H0", "H2"]
    np.testing.assert_array_equal(result.fits["H2"].spectrum(0.01), laplace_fit.spectrum(0.01))
    assert "budget failed, and is left out" in caplog.text
    assert "FAILED budget" in repr(result)
    assert "FAILED budget" in result._repr_html_()


@pytest.mark.usefixtures("_broken_budget")
def test_the_error_is_raised_if_no_hypothesis_is_left(two_days):
    with pytest.raises(ZeroDivisionError):
        lp.compare(two_days, hypotheses=["budget"], recipe=LAPLACE)


@pytest.mark.slow
@pytest.mark.usefixtures("_broken_budget")
def test_the_command_saves_and_reports_the_others(run, tdi_file):
    code, output, messages = run("budget", tdi_file, "--json", *LAPLACE_FLAGS)
    summary = json.loads(output)
    assert (list(summary["failures"]), list(summary["files"])) == (["budget"], ["H2"])
    assert lp.load_fit(summary["files"]["H2"]).hypothesis == "H2"
    assert "FAILED budget: ZeroDivisionError" in Path(summary["report"]).read_text("utf-8")
    assert "budget failed" in messages
    assert code == 4


@pytest.mark.parametrize(
    "option",
    [
        {"hypotheses": ["H2"]},
        {"recipe": LAPLACE},
        {"seed": 3},
        {"engine": "nuts"},
        {"every": "1d"},
        {"evolving": False},
        {"steps": [1.0]},
    ],
)
def test_finished_fits_refuse_the_settings_of_a_fit(laplace_fit, option):
    with refused(f"{next(iter(option))} has no effect on finished fits"):
        lp.compare([laplace_fit], **option)


@pytest.mark.parametrize("option", [("--hypotheses", "H0"), ("--seed", 3), ("--engine", "svi")])
def test_saved_fits_refuse_the_flags_of_a_fit(run, laplace_fit, option):
    laplace_fit.save("fit.nc")
    code, _, messages = run("compare", "fit.nc", *option)
    assert code == 2
    assert f"{option[0]} has no effect on saved fits" in messages
