"""Smoothed ranges, against the orbits and clocks that they were made of."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

import lisanoise_psd as lp
from lisanoise_psd.tdi.measurements import Measurements
from lisanoise_psd.tdi.ranging import Delays, track_of

FS, YEAR = 4.0, 365 * 86_400 * 4
ORBITS = lp.Orbits.keplerian(366)
DRIFTS = 1e-6 * np.array([-0.6, 1.0, -0.4, 0.4, -1.0, 0.6])[:, None]
LATE = YEAR - 100_000


def true(start, stop):
    t = np.arange(start, stop) / FS
    return ORBITS.at(t).T + DRIFTS * (t + 1e-8 * t**2)


@dataclass(frozen=True, kw_only=True)
class Year(Measurements):
    """A year at 4 Hz that is made as it is read. `spoil` changes the ranges by their index."""

    spoil: object = None
    lengths: list = field(default_factory=list)

    def read(self, kinds, start, stop):
        index = np.arange(start, stop)
        ranges = true(start, stop) + NOISE[:, index % NOISE.shape[1]]
        self.lengths.append(stop - start)
        return {"mprs": self.spoil(ranges, index) if self.spoil else ranges}


NOISE = 3e-9 * np.sqrt(FS / 2) * np.random.default_rng(0).standard_normal((6, 100_003))


def year(spoil=None, ambiguity=0.0):
    unused = dict.fromkeys(Measurements.__dataclass_fields__)
    known = {"path": Path("year.h5"), "size": YEAR, "fs": FS, "t0": 0.0, "ambiguity": ambiguity}
    return Year(**unused | known | {"ranging_biases": (0.0,) * 6}, spoil=spoil)


def error(spoil, start=LATE, stop=LATE + 60_000):
    return Delays(year(spoil), 0).between(start, stop) - true(start, stop)


@pytest.mark.parametrize("start", [0, YEAR // 2, YEAR - 30_000])
def test_any_part_of_a_year_is_smoothed_from_the_hours_around_it(start):
    source = year()
    delays = Delays(source, 0).between(start, start + 30_000)
    expected = true(start, start + 30_000)
    assert np.abs(delays - expected).max() < 5e-10
    assert FS * np.abs(np.diff(delays - expected)).max() < 2e-12
    assert sum(source.lengths) < 70_000


def test_a_delay_does_not_depend_on_the_stretch_that_was_asked_for():
    delays = Delays(year(lambda x, i: np.where(i // 3000 % 7 == 0, np.nan, x)), 0)
    parts = [delays.between(LATE + at, LATE + at + 7001) for at in range(0, 35_005, 7001)]
    np.testing.assert_array_equal(np.concatenate(parts, -1), delays.between(LATE, LATE + 35_005))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x, i: np.where(abs(i - LATE - 20_000) < 3000, np.nan, x),
        lambda x, i: np.where(abs(i - LATE - 20_000) < 3000, 0.0, x),
        lambda x, i: np.where(i % 40, np.nan, x),
        lambda x, i: x + 1e-3 * (i % 997 == 0) + 1e9 * (i % 5003 == 0),
    ],
    ids=["NaN", "zeros", "every 10 s", "outliers"],
)
def test_short_gaps_and_outliers_are_bridged(spoil, caplog):
    assert np.abs(error(spoil)).max() < 2e-9
    assert not caplog.records


@pytest.mark.parametrize("length", [8200, 30_000])
def test_a_long_gap_is_unknown_and_its_edges_are_right(length):
    gap = slice(15_123, 15_123 + length)
    found = error(lambda x, i: np.where((i >= LATE + gap.start) & (i < LATE + gap.stop), np.nan, x))
    assert np.isnan(found[:, gap]).all()
    assert np.abs(np.delete(found, gap, axis=1)).max() < 2e-9


@pytest.mark.parametrize("jump", [3e-7, 1e-3, -2.0])
@pytest.mark.parametrize("at", [25_000, 27_500, 30_000, 32_000])
def test_ranges_that_jump_are_left_out_with_a_warning(jump, at, caplog):
    found = error(lambda x, i: x + jump * (i >= LATE + at))
    found[:, at:] -= jump
    assert np.nanmax(np.abs(found)) < 3e-8
    assert np.isnan(found).mean() < 0.45
    assert len(caplog.records) == 1
    assert "jump" in caplog.text


@pytest.mark.slow
def test_ambiguous_ranges_are_followed_through_a_year_with_a_gap_of_days():
    def spoil(ranges, index):
        return np.where(abs(index - YEAR // 3) < 500_000, np.nan, ranges % 1e-3)

    source = year(spoil, ambiguity=1e-3)
    delays = Delays(source, 0, track_of(source, 0))
    first, last = (delays.between(at, at + 10) - true(at, at + 10) for at in (0, LATE))
    np.testing.assert_allclose(first, last, atol=1e-9)
    assert sum(source.lengths) < YEAR / 25
