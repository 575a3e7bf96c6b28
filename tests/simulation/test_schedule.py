import numpy as np
import pytest

import lisanoise_psd as lp
from lisanoise_psd.simulation.schedule import expected_schedule
from lisanoise_psd.simulation.simulated_file import simulate_file

MODEL = lp.NoiseModel.preset("noise5a")
DAY = 43_200  # samples


def test_ten_years_have_the_expected_losses():
    size = 3652 * DAY
    schedule = expected_schedule(MODEL, size, 0)
    lengths = np.diff(schedule.gaps)[:, 0]
    assert 1 - lengths.sum() / size == pytest.approx(0.82, abs=0.02)
    assert np.median(lengths) / MODEL.fs == pytest.approx(190, abs=2)
    assert np.mean(lengths < 100) > 0.9
    assert len(schedule.glitches) == pytest.approx(3652, rel=0.05)


def test_a_schedule_is_the_same_however_the_record_is_split():
    schedule = expected_schedule(MODEL, 4 * DAY, 1)
    whole, parts = np.zeros((2, 4 * DAY, 3))
    schedule.apply(whole)
    for start in range(0, len(parts), 10_000):
        schedule.apply(parts[start : start + 10_000], start)
    assert np.nanmax(np.abs(whole)) > 0
    np.testing.assert_array_equal(parts, whole)


@pytest.mark.parametrize("layout", ["paper", "mojito"])
def test_a_fit_cuts_the_simulated_gaps_and_glitches(tmp_path, layout):
    simulate_file(tmp_path / "tdi.h5", MODEL, 5, 3, True, layout, gaps=True, glitches=True)
    cuts = lp.fit(lp.load_tdi(tmp_path / "tdi.h5"), engine="laplace").cuts
    schedule = expected_schedule(MODEL, 5 * DAY, 3)
    assert schedule.glitches
    for sample in [*schedule.gaps.mean(1), *schedule.glitches]:
        t = sample / MODEL.fs
        assert ((cuts.start <= t + 200) & (t <= cuts.stop)).any()
