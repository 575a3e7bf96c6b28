import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lisanoise_psd as lp
from helpers import refused

VALUES = 1e-6 * np.random.default_rng(0).standard_normal((30, 3))
TIMES = 100 + 2.5 * np.arange(30)
ROWS = [",".join(map(repr, row)) for row in np.column_stack([TIMES, VALUES]).tolist()]


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "table.csv"

    def load(lines, encoding="utf-8", newline="\n", **options):
        path.write_bytes(newline.join(lines).encode(encoding))
        return lp.load_tdi(path, **options)

    return load


@pytest.mark.slow
@settings(max_examples=300)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    separator=st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
    decimal_comma=st.booleans(),
    exponent=st.sampled_from("eEdD"),
    names=st.sampled_from(
        [None, "t X Y Z", "TIME x2 y2 z2", "T X Y Z", "time[s] X(Hz) Y(Hz) Z(Hz)"]
    ),
    commented=st.booleans(),
    title=st.sampled_from([[], ["Run 7 of 12, à 0.4 Hz"], ["# made in 2026", "% by hand", ""]]),
    empty_rows=st.sets(st.integers(0, 30), max_size=3),
    quoted=st.booleans(),
    trailing=st.booleans(),
)
def test_however_a_table_is_saved_it_reads_the_same(
    load, encoding, newline, separator, decimal_comma, exponent, names, commented, title,
    empty_rows, quoted, trailing,
):  # fmt: skip
    def line(cells):
        return separator.join(f'"{c}"' if quoted else c for c in cells) + separator * trailing

    point = "," if decimal_comma and "," not in separator else "."
    rows = [
        line(f"{value:.17e}".replace("e", exponent).replace(".", point) for value in row)
        for row in np.column_stack([TIMES, VALUES])
    ]
    for index in empty_rows:
        rows.insert(index, separator * 3 * (index % 2))
    header = ["# " * commented + line(names.split())] if names else []
    tdi = load([*title, *header, *rows], encoding, newline, basis="XYZ")
    np.testing.assert_array_equal(tdi.read(), VALUES)
    assert (tdi.t0, tdi.dt, tdi.units) == (100, 2.5, "Hz")


@given(st.text(st.sampled_from('0123456789.,;-+eD \t\n"#tXYZnan'), max_size=200))
def test_any_text_is_read_or_refused_in_one_line(load, text):
    try:
        assert load([text], dt=1, units="Hz").read().shape[1] == 3
    except lp.InputError as error:
        assert "\n" not in str(error)


def test_columns_are_found_by_name_in_any_order(load):
    rows = [
        f"{i},{z!r},ok,{t / 86400!r},{x!r},{y!r}"
        for i, (t, x, y, z) in enumerate(np.column_stack([TIMES, VALUES]).tolist())
    ]
    tdi = load([",Z,note,Time (days),X,Y", *rows])
    np.testing.assert_array_equal(tdi.read(), VALUES)
    assert tdi.dt == pytest.approx(2.5)
    np.testing.assert_array_equal(load(rows, channels="5,6,2", dt=2.5).read(), VALUES)


def test_the_time_and_the_channel_t_are_told_apart(load):
    for header in ("t,A,E,T", "T,A,E,T", "t,a,e,t"):
        np.testing.assert_array_equal(load([header, *ROWS]).read(basis="AET"), VALUES)


def test_named_channels_go_by_their_names_whatever_the_options_say(load):
    np.testing.assert_array_equal(load(["t,X,Y,Z", *ROWS], channels="Z,X,Y").read(), VALUES)
    with refused("the channels read are XYZ"):
        load(["t,X,Y,Z", *ROWS], basis="AET")


def test_empty_cells_and_missing_rows_are_gaps(load):
    rows = ["100.0,,,", *ROWS[1:5], "112.5,NA,nan,#N/A", *ROWS[6:20], *ROWS[23:]]
    expected = VALUES.copy()
    expected[[0, 5, 20, 21, 22]] = np.nan
    np.testing.assert_array_equal(load(["t,X,Y,Z", *rows]).read(), expected)


def test_a_row_of_units_or_a_rule_under_the_header_is_skipped(load):
    for row in ("s,Hz,Hz,Hz", "-,,,", "----------"):
        np.testing.assert_array_equal(load(["t,X,Y,Z", row, *ROWS]).read(), VALUES)


def test_a_row_of_units_says_what_the_time_is_in(load):
    assert load(["t,X,Y,Z", "min,Hz,Hz,Hz", *ROWS]).dt == 150
    assert (
        load(["# t X Y Z", "# [ms] [Hz] [Hz] [Hz]", *(r.replace(",", " ") for r in ROWS)]).dt
        == 0.0025
    )
    with refused("is not in Hz"):
        load(["t,X,Y,Z", "s,mHz,mHz,mHz", *ROWS])


@pytest.mark.parametrize("header", ["t,A,E,T,gap", "t,A,E,T,remark", "# t,A,E,T,gap"])
def test_an_empty_last_column_does_not_cost_the_header(load, header):
    tdi = load([header, *(f"{row}," for row in ROWS)])
    np.testing.assert_array_equal(tdi.read(basis="AET"), VALUES)


def test_gaps_may_be_marked_in_an_otherwise_empty_column(load):
    tdi = load(["t,X,Y,Z,gap", *(f"{row},{'1' * (i == 4)}" for i, row in enumerate(ROWS))])
    assert np.flatnonzero(np.isnan(tdi.read()[:, 0])).tolist() == [4]


def test_a_spreadsheets_error_is_a_gap_and_not_a_comment(load):
    rows = [row.split(",", 1)[1] for row in ROWS]
    rows[4] = "#DIV/0!,1e-6,1e-6"
    samples = load(["X,Y,Z", *rows], dt=1).read()
    assert (len(samples), np.isnan(samples[4, 0])) == (30, True)


def test_times_with_few_digits_and_fortrans_long_exponents(load):
    rows = [f"{1e6 + 2.5 * i:.6e} 1.5-100 {i + 1}.0D-06 -2.0d-6" for i in range(2000)]
    tdi = load(rows, units="Hz", basis="XYZ")
    assert tdi.dt == 2.5
    np.testing.assert_array_equal(tdi.read(1, 2), [[1.5e-100, 2e-6, -2e-6]])


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([], "it is empty"),
        (["t,A,E", "about 0,1e-6,2e-6", "2,3e-6,1e-6"], "line 2 has 'about 0'"),
        (["a letter", "with no numbers"], "no rows of two or more numbers"),
        (["t,X,Y,Z", *ROWS[:9], "122.5,1e-6"], "line 11 has 2 cell"),
        (["t,X,Y,Z", *ROWS[:9], "122.5,1e-6,oops,1e-6"], "line 11 has 'oops'"),
        (["t,X,Y,Z", *ROWS[:9], '"1,122.5",1e-6,1e-6,1e-6'], "thousands separators"),
        (["t;X;Y;Z", "0;1,5;2,5;3,5", "1;1,5;2,5;3,5", "2;1.5;2,5;3,5"], "one decimal mark"),
        (["t,X,Y,Z", *(f"2035-01-0{d} 00:00,1e-6,2e-6,3e-6" for d in (1, 2))], "not as a date"),
        ([row.replace(".", ",") for row in ROWS], "8 columns with no names"),
        (["t,X,Y,Z", *reversed(ROWS)], "t runs backward"),
        (["t,X,Y,Z", ROWS[0], *ROWS], "t repeats"),
        (["t [yr],X,Y,Z", *ROWS], "the unit of 't .yr.' is unknown"),
        (["t,X [mHz],Y,Z", *ROWS], "is not in Hz"),
        (["X,Y,Z", *ROWS], "does not name all 4 columns"),
        (["t,X,Y,Q", *ROWS], "no column Z"),
        (["clock,X,Y,Z", *ROWS], "not clear that 'clock' is the time"),
        (["X,Y,Z", *(row.split(",", 1)[1] for row in ROWS)], "Give --dt"),
    ],
)
def test_an_ambiguous_or_broken_table_is_refused_with_the_cause(load, lines, cause):
    with refused(f"table.csv: .*{cause}"):
        load(lines)
