import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lisanoise_psd.series import intervals, scan
from lisanoise_psd.tdi.layouts.found_table import Columns
from lisanoise_psd.tdi.layouts.timeline import Joined, timeline

SIZE = 400
PAIRS = st.lists(st.tuples(st.integers(0, SIZE), st.integers(0, SIZE)), max_size=6)
GAPS = st.lists(st.tuples(st.integers(1, SIZE - 42), st.integers(8, 40)), max_size=5)


def mask_of(pairs):
    mask = np.zeros(SIZE, bool)
    for start, stop in pairs:
        mask[start:stop] = True
    return mask


@given(PAIRS, st.integers(0, SIZE // 2), st.integers(SIZE // 2 + 1, SIZE))
def test_interval_algebra_agrees_with_masks(pairs, start, stop):
    union, mask, span = intervals.merged(pairs), mask_of(pairs), mask_of([(start, stop)])
    np.testing.assert_array_equal(union, intervals.runs(mask))
    np.testing.assert_array_equal(intervals.within(union, start, stop), intervals.runs(mask & span))
    np.testing.assert_array_equal(
        intervals.complement(union, start, stop), intervals.runs(span & ~mask)
    )
    np.testing.assert_array_equal(intervals.outside(np.arange(SIZE) + 0.5, pairs), ~mask)


@given(
    GAPS,
    st.sampled_from([np.nan, 0.0, 7.0]),
    st.sampled_from([0, 2, slice(None)]),
    st.integers(20, 500),
)
def test_a_scan_finds_exactly_the_gaps_whatever_its_chunks(gaps, fill, channel, chunk):
    samples = np.random.default_rng(0).standard_normal((SIZE, 3))
    mask = mask_of((start, start + length) for start, length in gaps)
    samples[mask, channel] = fill
    before, scan.CHUNK = scan.CHUNK, chunk
    try:
        found = scan.scan(lambda a, b: samples[a:b], SIZE, "XYZ", "test", continuous=True)
    finally:
        scan.CHUNK = before
    np.testing.assert_array_equal(intervals.covered(found.gaps), intervals.runs(mask))


@given(GAPS, st.sampled_from([0.25, 2.5, 1 / 3]), st.sampled_from([0.0, -50.0, 1.4e9]))
def test_missing_rows_go_back_to_their_places(gaps, dt, t0):
    values, mask = np.arange(3.0 * SIZE).reshape(3, -1), mask_of((a, a + n) for a, n in gaps)
    line = timeline(Columns([t0 + dt * np.flatnonzero(~mask)]), "t")
    joined = Joined(line.pieces(Columns(list(values[:, ~mask]))))
    assert line.t0 == t0
    np.testing.assert_allclose(line.step, dt, rtol=1e-7)
    np.testing.assert_array_equal(joined[7:SIZE], np.where(mask, np.nan, values).T[7:])
    np.testing.assert_array_equal(intervals.covered(joined.gaps()), intervals.runs(mask))
