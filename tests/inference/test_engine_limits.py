"""What a fit says when its engine runs out of steps, or would run out of memory."""

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import LAPLACE, refused
from lisanoise_psd.pspline import pilot
from lisanoise_psd.simulation.var import TRIVARIATE


def test_laplace_reports_a_pilot_that_ran_out_of_steps(monkeypatch, caplog, tmp_path):
    x = TRIVARIATE.simulate(1024, 0)
    sound = lp.fit_series(x, recipe=LAPLACE)
    assert sound.diagnostics.converged
    assert "converged" not in caplog.text

    monkeypatch.setattr(pilot, "MAX_STEPS", 0)
    lp.fit_series(x, recipe=LAPLACE).save(tmp_path / "fit.nc")
    assert 'pilot fit of 3 row(s) was still moving. Use engine="nuts"' in caplog.text
    loaded = lp.load_fit(tmp_path / "fit.nc")
    assert "pilot" in loaded.diagnostics.problems[0]
    assert "NOT CONVERGED" in repr(loaded)
    assert "NOT CONVERGED" in loaded._repr_html_()

    caplog.clear()
    assert not sound.refit(np.cumsum(x, 0), draws=1).diagnostics.converged
    assert "pilot fit" in caplog.text


@pytest.mark.parametrize(
    ("settings", "n_draws"),
    [
        ({"every": 256, "draws": 20_000, "engine": "laplace"}, 32 * 4 * 20_000),
        ({"every": 1024, "chains": 64}, 8 * 64 * 4000),  # unmixed chains double their draws twice
    ],
)
def test_the_memory_limit_counts_every_draw_that_may_be_held(settings, n_draws):
    gigabytes = 9 * 40 * n_draws * np.dtype(float).itemsize / 2**30
    with refused(f"draws would take {gigabytes:.1f} GB.*fewer segments"):
        lp.fit_series(TRIVARIATE.simulate(8192, 0), recipe=lp.Recipe(**settings))
