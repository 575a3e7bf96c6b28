"""Segments that hold too little data."""

from dataclasses import replace

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import DAY, LAPLACE, NOISE5A, scores_of

LENGTH = 6000
RECIPE = replace(LAPLACE, every=LENGTH, f_min=0.04)
F = np.linspace(0.05, 0.45, 9)


def with_a_remnant(n_segments, sparse, remnant):
    """Unit white noise, of which one segment has only the short `remnant` left."""
    x = np.random.default_rng(5).standard_normal((n_segments, LENGTH))
    x[sparse] = np.nan
    # The record must end in data, or its segments would be laid out anew.
    stop = LENGTH if sparse == n_segments - 1 else LENGTH // 2
    x[sparse, stop - len(remnant) : stop] = remnant
    return x.ravel()


@pytest.mark.parametrize(("n_segments", "sparse"), [(2, 1), (3, 1), (3, 2)])
def test_nothing_in_a_fit_depends_on_a_dropped_segment(n_segments, sparse, caplog):
    quiet = np.random.default_rng(6).standard_normal(100)
    loud = 50 * quiet**3 + 500 * np.sin(2 * np.pi * 0.3 * np.arange(100))
    calm, wild = (
        lp.fit_series(with_a_remnant(n_segments, sparse, remnant), recipe=RECIPE)
        for remnant in (quiet, loud)
    )
    np.testing.assert_allclose(wild.spectrum(F).real, 2, rtol=0.15)
    np.testing.assert_allclose(wild.spectrum(F), calm.spectrum(F), rtol=1e-9)
    assert (wild.checks, len(wild.segments)) == (calm.checks, n_segments - 1)
    assert wild.lines.empty
    assert wild.provenance["input"]["n_used"] == (n_segments - 1) * LENGTH
    start, stop = sparse * LENGTH, (sparse + 1) * LENGTH
    assert [start, stop, "dropped"] in wild.cuts.to_numpy().tolist()
    assert f"dropped the segments from t = {start} to {stop} s" in caplog.text


def test_a_dropped_segment_hides_no_line():
    x = with_a_remnant(2, 1, 300 * np.random.default_rng(6).standard_normal(100))
    x += 0.5 * np.sin(2 * np.pi * 0.2 * np.arange(len(x)))
    lines = lp.fit_series(x, recipe=RECIPE).lines
    np.testing.assert_allclose(lines[["frequency", "power"]], [[0.2, 0.5**2 / 2]], rtol=0.2)


@pytest.mark.slow
def test_a_dropped_segment_is_named_once_and_stays_out_of_refits(week, caplog, tmp_path):
    samples = week.read()
    samples[100_000:200_000] = np.nan
    samples[149_000:151_000] = 30 * week.read(149_000, 151_000)
    result = lp.compare(lp.TDI(samples, 2.0), recipe=replace(LAPLACE, every=7 * DAY / 3))
    result.fits["H2"].save(tmp_path / "fit.nc")
    fit = lp.load_fit(tmp_path / "fit.nc")
    assert len(fit.segments) == 2
    assert scores_of(fit, NOISE5A, 3.5 * DAY)["whitened_error"] < 0.12
    again = fit.refit(samples)
    samples[149_000:151_000] *= 100
    np.testing.assert_array_equal(fit.refit(samples).spectrum(0.01), again.spectrum(0.01))
    assert fit.refit(samples, draws=1, seed=0).segments == again.segments == fit.segments
    assert caplog.text.count("dropped the segments") == 1
