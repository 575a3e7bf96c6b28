"""What a fit says when its engine runs out of steps, or would run out of memory."""

import numpy as np

import lisanoise_psd as lp
from helpers import LAPLACE
from lisanoise_psd.pspline import pilot
from lisanoise_psd.simulation.var import TRIVARIATE


def test_laplace_reports_a_pilot_that_ran_out_of_steps(monkeypatch, caplog, tmp_path):
    x = TRIVARIATE.simulate(1024, 0)
    sound = lp.fit_series(x, recipe=LAPLACE)
    assert sound.diagnostics.converged
    assert "converged" not in caplog.text

    monkeypatch.setattr(pilot, "_MAX_STEPS", 1)
    lp.fit_series(x, recipe=LAPLACE).save(tmp_path / "fit.nc")
    assert 'pilot fit of 3 row(s) was still moving. Use engine="nuts"' in caplog.text
    loaded = lp.load_fit(tmp_path / "fit.nc")
    assert "pilot" in loaded.diagnostics.problems[0]
    assert "NOT CONVERGED" in repr(loaded)
    assert "NOT CONVERGED" in loaded._repr_html_()

    caplog.clear()
    assert not sound.refit(np.cumsum(x, 0), draws=1).diagnostics.converged
    assert "pilot fit" in caplog.text
