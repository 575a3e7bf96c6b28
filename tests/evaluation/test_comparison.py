from dataclasses import replace

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import NOISE4A, NOISE5A, QUICK
from lisanoise_psd.evaluation.score_table import score_table, scored_stretches
from lisanoise_psd.evaluation.truth import Reference


@pytest.mark.slow
def test_a_month_of_noise5a_needs_h2(month):
    table = month.table
    assert 0.030 < table.rise["H0"] < 0.035
    assert table.rise["H0"] > table.rise["H1"] > table.rise["H2"]
    assert table.rise["H2"] <= 2.5e-4
    assert table.whitened_error["H2"] <= 0.05
    assert table.coverage_linear["H0"] < 0.5 < table.coverage_linear["H2"]
    assert table.converged.all()


@pytest.mark.slow
def test_every_hypothesis_suits_a_month_of_noise4a():
    table = lp.compare(lp.synthesise(NOISE4A, 28, seed=0), NOISE4A, recipe=QUICK).table
    assert (table.rise <= 2.5e-4).all()


@pytest.mark.slow
def test_the_reference_never_changes_a_fit(two_days, quick_fit, caplog):
    wrong = lp.compare(two_days, replace(NOISE4A, arms=8.5), recipe=QUICK)
    frequency = np.geomspace(1e-4, 0.1, 20)
    np.testing.assert_array_equal(
        wrong.fits["H2"].spectrum(frequency), quick_fit.spectrum(frequency)
    )
    assert "The reference is TDI 2 with arms of 8.50000 s" in caplog.text


def test_without_a_reference_only_the_columns_that_need_none_remain(quick_fit):
    scored, bare = (score_table([quick_fit._state], truth) for truth in (Reference(NOISE5A), None))
    missing = set(scored) - set(bare)
    assert missing == {"rise", "whitened_error", "coverage_linear", "coverage_log"}
    assert bare.delta_psd["H2"] == pytest.approx(scored.delta_psd["H2"], rel=0.01)


@pytest.mark.slow
def test_scores_do_not_depend_on_units_or_builder(two_days, quick_fit):
    fractional = lp.fit(lp.TDI(two_days.read(units="fractional"), 2.0, "fractional"), "H2", QUICK)
    found = score_table([fractional._state], Reference(NOISE5A, "segwo"))
    expected = score_table([quick_fit._state], Reference(NOISE5A))
    for column in ("rise", "whitened_error", "delta_psd"):
        assert found[column]["H2"] == pytest.approx(expected[column]["H2"], rel=1e-2)


def test_scores_use_the_papers_mask(quick_fit):
    edges = [1e-4, *(k / 33.2 + side for k in (1, 2, 3) for side in (-1e-3, 1e-3)), 0.1]
    np.testing.assert_allclose(
        np.ravel(scored_stretches(quick_fit._state, Reference(NOISE5A))), edges
    )
