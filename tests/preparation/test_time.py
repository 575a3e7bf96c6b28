"""Moving arms, and noise that drifts."""

from dataclasses import replace

import artefacts
import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import DAY, FREQUENCY, LAPLACE, LASER, NOISE5A, assert_close, refused, scores_of
from lisanoise_psd.preparation.block_grids import grid_of
from lisanoise_psd.preparation.excision import holes_for
from lisanoise_psd.preparation.instrument import Instrument
from lisanoise_psd.series import intervals
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.tdi.channels import Channels

FLYING = replace(NOISE5A, orbits=lp.Orbits.keplerian(28))
DAYS = (0.5 * DAY, 14 * DAY, 27.5 * DAY)


@pytest.fixture(scope="module")
def samples():
    return lp.synthesise(FLYING, 28, seed=1).read()


@pytest.fixture(scope="module")
def flying(samples):
    return lp.compare(lp.TDI(samples, 2.0, arms=FLYING.orbits), NOISE5A, recipe=LAPLACE)


@pytest.mark.slow
def test_the_fit_follows_moving_arms(flying):
    for t in DAYS:
        found = scores_of(flying.fits["H2"], FLYING, t)
        assert found["rise"] < 2.5e-4
        assert found["whitened_error"] < 0.05
    assert flying.table.whitened_error["H2"] < 0.05  # the reference took the data's arms
    assert flying.verdict.hypothesis == "H2"


@pytest.mark.slow
def test_moving_arms_are_found_from_the_nulls(samples):
    fit = lp.fit(lp.TDI(samples, 2.0), "H2", LAPLACE)
    assert fit.provenance["arms_source"] == "nulls"
    for t in DAYS:
        found, true = fit.orbits.at(t), FLYING.orbits.at(t)
        np.testing.assert_allclose(found + found[::-1], true + true[::-1], rtol=1e-4)
        assert scores_of(fit, FLYING, t)["whitened_error"] < 0.075


@pytest.mark.slow
def test_h0_stays_diagonal_and_no_time_means_the_average(flying):
    for t in (None, DAY):
        assert not np.any(flying.fits["H0"].draws(FREQUENCY, 3, basis="AET", t=t) * (1 - np.eye(3)))
    fit = flying.fits["H2"]
    mean = np.mean([fit.spectrum(FREQUENCY, t=t) for t in np.arange(0.25, 28, 0.5) * DAY], axis=0)
    assert_close(fit.spectrum(FREQUENCY), mean, 0.01)
    assert_close(fit.draws(FREQUENCY, 400).mean(0), fit.spectrum(FREQUENCY), 0.02)
    with refused("within the data"):
        fit.spectrum(0.01, t=29 * DAY)


@pytest.mark.slow
def test_arms_that_move_ten_times_as_fast_get_shorter_blocks():
    slow = lp.Orbits.keplerian(140)
    model = replace(NOISE5A, orbits=lp.Orbits(np.divide(slow.times, 10), slow.arms))
    fit = lp.fit(lp.TDI(lp.synthesise(model, 14).read(), 2.0, arms=model.orbits), "H2", LAPLACE)
    assert fit.recipe.block_duration < 2 * DAY
    assert max(scores_of(fit, model, t)["whitened_error"] for t in (DAY, 13 * DAY)) < 0.08


@pytest.mark.parametrize(
    ("orbits", "cause"),
    [
        (lambda: lp.Orbits.keplerian(10), "span -86400 to .* but are needed"),
        (lambda: lp.Orbits([0, 3e6], np.full((2, 6), 2.5e9)), "metres"),
        (lambda: lp.Orbits([3e6, 0], np.full((2, 6), 8.3)), "do not ascend"),
        (lambda: lp.Orbits([0, 3e6], np.full((6, 2), 8.3)), r"\(n, 6\)"),
        (lambda: lp.Orbits([0, 3e6], [[8.3] * 6, [8.31] * 6]), "disagree with the data's nulls"),
    ],
)
def test_wrong_light_travel_times_are_refused(samples, orbits, cause):
    with refused(cause):
        lp.fit(lp.TDI(samples, 2.0, arms=orbits()), "H2", LAPLACE)


@pytest.mark.slow
def test_a_step_in_one_link_is_caught_and_segments_are_recommended():
    samples = artefacts.drifting(NOISE5A, 28, 0, lambda share: 1 + 0.2 * (share > 0.5), seed=0)
    result = lp.compare(lp.TDI(samples, 2.0), recipe=LAPLACE)
    assert result.fits["H2"].checks["stationary"].p_value < 1e-10
    assert result.fits["H2"].cuts.empty
    assert result.verdict.status == "no fit"
    assert "--every 7d" in str(result.verdict)


@pytest.mark.slow
def test_segments_track_a_growing_link(tmp_path):
    samples = artefacts.drifting(NOISE5A, 56, 0, lambda share: 1 + share / 2, seed=0)
    result = lp.compare(lp.TDI(samples, 2.0), recipe=LAPLACE, every="14d")
    fit = result.fits["H2"]
    np.testing.assert_allclose(np.array(fit.segments) / DAY, 14 * (np.arange(4)[:, None] + [0, 1]))
    found = [
        scores_of(fit, artefacts.with_link_scaled(NOISE5A, 0, 1 + day / 112), day * DAY)
        for day in (7, 18, 35, 49)
    ]
    assert np.mean([each["coverage_linear"] for each in found]) > 0.85
    assert result.verdict.hypothesis == "H2" and fit.checks["stationary"].passed
    fit.save(tmp_path / "fit.nc")
    loaded = lp.load_fit(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.band(0.01, t=3e6), fit.band(0.01, t=3e6))
    assert "Change with time" in result.report(tmp_path / "report.html").read_text("utf-8")


def holes_at(blur=0.0, f_max=0.1):
    """Those that the preparation cuts in a week, for nulls that are so blurred."""
    channels = Channels(3, "AET", "Hz", LASER)
    recipe = lp.Recipe(f_min=1e-4, f_max=f_max, taper=0.1)
    grid = grid_of([range(302_400)], 2.0, recipe, channels, intervals.merged([]))
    geometry = Geometry((8.3,) * 6, 2, "nulls", blur=blur)
    return np.array(holes_for(Instrument.of(geometry, channels, 0.0), grid, recipe, steep=False))


def test_very_blurred_nulls_leave_most_of_the_band():
    assert 0.02 < np.diff(holes_at(blur=1e-3)).sum() < 0.03


def test_a_sliver_beyond_the_last_null_is_left_out():
    f_max = 3 / (4 * 8.3) + 2e-4
    assert holes_at(f_max=f_max)[-1, 1] == f_max
