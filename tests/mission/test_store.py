import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE5A, refused, scores_of, stretch, write_day
from lisanoise_psd.instrument.analytic import mixing
from lisanoise_psd.mission.assembly import empty_store

DAY = 21_600  # samples
SLOW = replace(NOISE5A, fs=0.25)


@pytest.fixture(scope="module")
def record():
    return lp.synthesise(SLOW, 5, seed=11)


@pytest.fixture(scope="module")
def first(record):
    """Of the second day, so that a store can grow both ways."""
    return lp.prepare(stretch(record, DAY, 2 * DAY))


def assert_same_cells(one, other):
    np.testing.assert_allclose(one.time, other.time)
    np.testing.assert_allclose(one.frequency, other.frequency)
    for a, b in zip(one._prepared.sums.values(), other._prepared.sums.values(), strict=True):
        np.testing.assert_allclose(a.by_block.total, b.by_block.total, 1e-6, 1e-6)
        np.testing.assert_allclose(a.fine.total, b.fine.total, 1e-6, 1e-6)
        np.testing.assert_allclose(a.copies, b.copies)
    assert one._prepared.cuts == other._prepared.cuts


def test_the_cells_depend_on_neither_the_files_nor_their_order(record, first):
    grown = first
    for start, stop in ((4.2, 5), (2, 2.3), (0.4, 1), (3.5, 4.2), (0, 0.4), (2.3, 3.5)):
        grown = grown.append(stretch(record, round(start * DAY), round(stop * DAY)))
    assert_same_cells(grown, lp.prepare(record, like=first))
    assert len(grown.time) == 5 and len(first.time) == 1 and not grown._store.open


def test_cells_hold_the_periodogram_of_their_days(record, first, double_precision):
    """The likelihood's best scale is the mean of dᴴ S⁻¹ d / 3, which is 1 to 0.3%."""
    data = lp.prepare(record, like=first)
    truth = SLOW.spectrum(data.frequency)
    best, low, high = (data.log_likelihood(scale * truth) for scale in (1, 0.98, 1.02))
    assert best > max(low, high)


def test_stores_of_other_stretches_merge(record, first):
    edges = [(0, 30_000), (70_000, 5 * DAY), (30_000, 70_000)]
    a, b, c = (lp.prepare(stretch(record, *pair), like=first) for pair in edges)
    merged = a.append(pickle.loads(pickle.dumps(b))).append(c)
    assert_same_cells(merged, lp.prepare(record, like=first))
    assert merged.append(c) is merged
    with refused("Both stores hold"):
        a.append(b).append(b.append(c))
    with refused("prepared on another plan"):
        first.append(lp.prepare(stretch(record, 3 * DAY, 4 * DAY)))


def test_an_unfinished_block_counts_and_a_missing_day_is_a_gap(record, first):
    fit = lp.fit(first.append(stretch(record, 3 * DAY, 3 * DAY + 15_000)), "H0", LAPLACE)
    assert fit.cuts[["start", "stop", "reason"]].to_numpy().tolist() == [
        [2 * 86_400, 3 * 86_400, "no file"]
    ]
    assert fit.provenance["input"]["n_used"] == DAY + 15_000


def test_data_that_is_too_late_for_its_block_is_still_used(record, first):
    grown = lp.prepare(stretch(record, 0, DAY // 2), like=first)
    for day in range(1, 5):  # five open blocks are too many, so the second is closed
        grown = grown.append(stretch(record, day * DAY, day * DAY + DAY // 2))
    before = grown._cells.count.sum(1)
    after = grown.append(stretch(record, DAY + DAY // 2, 2 * DAY))._cells.count.sum(1)
    assert len(grown._store.open) == 4
    np.testing.assert_allclose(after / before, [1, 2, 1, 1, 1], rtol=0.05)


def test_a_blank_day_is_recorded_and_may_be_filled(record, first):
    blank = lp.TDI(np.full((DAY, 3), np.nan), 4.0, "Hz", t0=2 * 86_400.0)
    grown = first.append(blank)
    assert lp.fit(grown, "H0", LAPLACE).cuts.reason.tolist() == ["NaN"]
    day = stretch(record, 2 * DAY, 3 * DAY)
    assert_same_cells(grown.append(day), first.append(day))


def test_a_slow_glitch_that_hides_from_a_days_own_whitening_is_cut(record):
    """A kick of 1,000 s on a test mass, of SNR 15."""
    f = np.fft.rfftfreq(DAY, 4.0)[1:]
    s = 2j * np.pi * f
    kick = mixing(f, SLOW.arms, 2)[:, :, 6] * (np.exp(-s * 4e4) / s / (1 + 1e3 * s) ** 2)[:, None]
    band = (f > 1e-4) & (f < 0.02)
    weighted = np.linalg.solve(SLOW.spectrum(f[band]), kick[band, :, None])[..., 0]
    kick *= 15 / np.sqrt(4 * f[0] * np.vdot(kick[band], weighted).real)
    samples = record.read(0, DAY) + np.fft.irfft(np.pad(kick, ((1, 0), (0, 0))), axis=0) / 4
    empty = empty_store(record, lp.Recipe())
    (cut,) = empty.with_record(lp.TDI(samples, 4.0)).sums.glitches
    assert cut.start < 10_300 < cut.stop and not empty.with_record(record).sums.glitches


def test_a_day_too_empty_to_search_gives_no_low_frequencies(record):
    empty = empty_store(record, lp.Recipe())
    for size, lowest in ((4000, (1e-3, 6e-3)), (DAY, (1e-4, 1.2e-4))):
        (data,) = empty.with_record(stretch(record, 0, size)).sums.periodograms.values()
        assert lowest[0] < data.fine.frequency[data.fine.count > 0][0] < lowest[1]


def test_what_does_not_belong_is_refused(record, first, tmp_path):
    assert first.append(stretch(record, DAY, 2 * DAY)) is first
    late = lp.load_tdi(write_day(tmp_path / "late.h5", record, 2 * DAY - 5, 3 * DAY))
    with refused("late.h5 overlaps TDI array from t = 172780 s"):
        first.append(late)
    samples, t0 = record.read(2 * DAY, 3 * DAY), 2 * 86_400.0
    for data, cause in [
        (lp.TDI(samples, 2.0, t0=t0), "sampling interval"),
        (lp.TDI(samples / 2.816e14, 4.0, "fractional", t0=t0), "units"),
        (lp.TDI(samples, 4.0, generation=1.5, t0=t0), "TDI generation"),
        (lp.TDI(samples, 4.0), "does not say when it starts"),
        (lp.TDI(samples, 4.0, arms=lp.Orbits.keplerian(9), t0=t0), "has moving arms"),
        (lp.TDI(samples, 4.0, arms=9.0, t0=t0), "has arms of 9.00000 s"),
        (samples, "not a TDI record"),
    ]:
        with refused(cause):
            first.append(data)
    for model in (replace(SLOW, arms=8.32), replace(SLOW, generation=1.5)):
        with refused("does not have the nulls of TDI 2"):
            first.append(lp.TDI(lp.synthesise(model, 1, seed=1).read(), 4.0, t0=t0))
    with refused("Leave out every"):
        lp.prepare(record, lp.Recipe(every="2d")).save(tmp_path / "no.nc")


@pytest.mark.parametrize("grown", [False, True])
def test_a_saved_store_gives_the_same_fit_and_goes_on(record, first, tmp_path, grown):
    data = first.append(stretch(record, 2 * DAY, 50_000)) if grown else first
    data.save(tmp_path / "store.nc")
    loaded, f = lp.load_prepared(tmp_path / "store.nc"), np.geomspace(2e-4, 0.02, 9)
    np.testing.assert_array_equal(loaded._cells.total, data._cells.total)
    np.testing.assert_allclose(*(lp.fit(d, "H2", LAPLACE).spectrum(f) for d in (loaded, data)))
    more = stretch(record, 50_000, 3 * DAY)
    assert_same_cells(loaded.append(more), data.append(more))


def test_saving_and_loading_refuse_other_files(first, tdi_file, tmp_path):
    with refused("holds other data"):
        first.save(tdi_file)
    with refused("is not a saved store"):
        lp.load_prepared(tdi_file)
    first.save(path := tmp_path / "store.nc")
    with h5py.File(path, "r+") as file:
        del file["starts"]
    with refused("is damaged"):
        lp.load_prepared(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] += 1
    with refused("Upgrade"):
        lp.load_prepared(path)


@pytest.mark.slow
def test_every_model_fits_a_store_on_moving_arms(tmp_path):
    model = replace(SLOW, orbits=lp.Orbits.keplerian(days=30))
    tdi = lp.TDI(lp.synthesise(model, 24, seed=12).read(), 4.0, arms=model.orbits)
    days = [write_day(tmp_path / f"{d}.h5", tdi, d * DAY, (d + 1) * DAY) for d in range(24)]
    begun = lp.load_tdi(days[:2])
    data = first = lp.PreparedData(empty_store(begun, lp.Recipe()).with_record(begun))
    for day in days[2:]:
        data = data.append(lp.load_tdi(day))
    assert_same_cells(data, first.append(lp.load_tdi(days[2:])))
    data.save(tmp_path / "store.nc")
    data, t = lp.load_prepared(tmp_path / "store.nc"), 20 * 86_400.0
    usual = scores_of(lp.fit(tdi, "H2", LAPLACE), model, t)["whitened_error"]
    for name, evolving in (("H2", False), ("H2", True), ("budget", False), ("budget", True)):
        fit = lp.fit(data, name, engine="laplace", evolving=evolving)
        assert scores_of(fit, model, t)["whitened_error"] < 1.2 * usual
        assert all(check.passed for check in fit.checks.values())
    assert lp.compare(data, engine="laplace").verdict.hypothesis == "H2"
    again = lp.fit(data, engine="laplace").refit(tdi)
    assert scores_of(again, model, t)["whitened_error"] < 1.2 * usual
