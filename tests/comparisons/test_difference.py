"""`difference` and `diff`."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE5A, UNEQUAL_ARMS, refused
from lisanoise_psd.comparisons.frame import Frame
from lisanoise_psd.comparisons.same_noise import Sums, chances, shared_samples
from lisanoise_psd.estimates.holdings import Holdings

LOUDER = replace(NOISE5A, oms=(1.2 * NOISE5A.oms[0], *NOISE5A.oms[1:]))
GRID = np.geomspace(1e-5, 0.2, 1000)


@pytest.fixture(scope="module")
def budgets(week):
    return [lp.fit(t, "budget", LAPLACE) for t in (week, lp.synthesise(LOUDER, 7, seed=4))]


def table_of(path, model=NOISE5A, basis="AET", factor=1.0, f=GRID):
    powers = factor * np.einsum("fii->fi", model.spectrum(f, basis=basis)).real
    np.savetxt(path, np.column_stack([f, powers]), header=" ".join(["f", *basis]))
    return path


def wishart_tiles(rng, count):
    """By Bartlett's decomposition."""
    root = np.tril(rng.normal(size=(len(count), 3, 3, 2)) @ [1, 1j] / np.sqrt(2), -1)
    root += np.sqrt(rng.gamma(count[:, None] - np.arange(3)))[..., None] * np.eye(3)
    return root @ root.conj().swapaxes(1, 2)


@pytest.mark.parametrize("cross_terms", ["complex", "real", "none"])
@pytest.mark.parametrize("seconds", [[2e5], [2e5, 1e6]])
def test_the_p_value_is_uniform_for_wishart_sums(cross_terms, seconds):
    holds, rng = Holdings("AET", cross_terms), np.random.default_rng(0)
    frame = Frame(holds=holds, band=(1e-4, 0.1), holes=(), generation=2.0)
    counts = [3 + each * np.diff(frame.tile_edges) for each in seconds]
    found = [
        chances([Sums(holds.of(wishart_tiles(rng, n)), n) for n in counts], frame).overall
        for _ in range(300)
    ]
    assert stats.kstest(found, "uniform").pvalue > 0.01


def test_shared_samples_are_measured():
    rng, count = np.random.default_rng(1), np.full(128, 100.0)
    part, rest, other = (wishart_tiles(rng, k * count) for k in (1, 3, 1))
    whole = Sums(part + rest, 4 * count)
    assert shared_samples(Sums(part, count), whole) == pytest.approx(0.5, abs=0.1)
    assert shared_samples(Sums(other, count), whole) == 0


def test_a_louder_readout_is_sized_by_band_and_named(budgets):
    change = lp.difference(*budgets)
    assert change.p_value < 1e-20 and list(change.links.index[change.links.differs]) == ["oms_12"]
    assert change.links.change["oms_12"] == pytest.approx(0.2, abs=0.025)
    assert "oms_12 by +" in change.sentence and "oms_23" not in change.sentence
    f = np.linspace(0.01, 0.0291, 200)
    true = (LOUDER.spectrum(f, basis="AET") / NOISE5A.spectrum(f, basis="AET")).real.mean(0) - 1
    rows = change.table[np.isclose(change.table.f_min, 0.01)].set_index("entry")
    np.testing.assert_allclose(rows.change[["A", "E", "T"]], true.diagonal(), atol=0.025)
    assert rows.differs[["A", "E", "T"]].all()


def test_the_same_noise_on_other_arms_is_no_difference():
    """With these links, the whitened matrices of such arms lie several errors apart."""
    model = replace(NOISE5A, oms=(3e-11, *[8e-12] * 5))
    fit = lp.fit(lp.synthesise(model, 14, seed=5), "H2", LAPLACE)
    change = lp.difference(fit, replace(model, arms=(8.5, 8.2, 8.4, 8.4, 8.2, 8.5)))
    assert change.p_value > 0.01 and "That is taken out" in change.sentence
    exact = lp.difference(model, replace(model, arms=UNEQUAL_ARMS))
    assert exact.p_value is None and exact.table.change.abs().max() < 0.002


def test_fits_of_shared_samples_get_only_sizes(week, week_fit, budgets):
    part = lp.fit(lp.TDI(week.read(0, len(week) // 2), 2.0, "Hz"), "H2", LAPLACE)
    for other in (budgets[0], part):
        change = lp.difference(week_fit, other)
        assert change.p_value is None and "only sizes" in change.sentence
        assert change.table.lower.isna().all() and not change.table.differs.any()


def test_a_narrow_feature_gets_a_row_of_its_own(week_fit, tmp_path):
    def with_bump(f):
        bump = 1 + np.exp(-(((f - 0.02) / 6e-4) ** 2))[:, None]
        return lp.difference(week_fit, table_of(tmp_path / "a.txt", factor=bump, f=f))

    change = with_bump(GRID)
    assert "From 19" in change.sentence and "too coarse" in change.sentence
    row = change.table.loc[change.table.change.idxmax()]
    assert row.differs and 0.018 < row.f_min < row.f_max < 0.022 and row.change > 0.5


@pytest.mark.parametrize("basis", ["AE", "AET", "XYZ"])
def test_a_diagonal_table_is_compared_on_its_powers(week_fit, basis, tmp_path):
    """The true cross-terms are far from zero."""
    change = lp.difference(week_fit, table_of(tmp_path / "a.txt", basis=basis))
    assert change.p_value > 0.01 and set(change.table.entry) == set(basis)
    assert "compared on the powers" in change.sentence


def test_a_real_export_is_compared_on_its_real_part(week_fit, tmp_path):
    week_fit.export(tmp_path / "a.npz", "lisatools")
    table = lp.difference(week_fit, tmp_path / "a.npz").table
    assert len(set(table.entry)) == 6 and table.change.abs().max() < 0.01


def test_a_table_of_half_the_power_gets_its_cause(week_fit, tmp_path):
    half = table_of(tmp_path / "half.txt", basis="AE", factor=0.5)
    assert "scale=2" in lp.difference(week_fit, half).sentence
    assert "scale=2" in lp.difference(half, week_fit).sentence
    assert "scale" not in lp.difference(week_fit, lp.load_noise(half, scale=2)).sentence


def test_estimates_with_nothing_in_common_are_refused(week_fit, tmp_path):
    with refused("TDI 2, and .* TDI 1.5"):
        lp.difference(week_fit, replace(NOISE5A, generation=1.5))
    with refused("no band in common"):
        lp.difference(week_fit, table_of(tmp_path / "a.txt", f=np.geomspace(1e-5, 9e-5)))
    with refused("no channel in common"):
        lp.difference(table_of(tmp_path / "a.txt", basis="XYZ"), table_of(tmp_path / "b.txt"))
    later = lp.Orbits(np.array([1e8, 2e8]), np.full((2, 6), 8.3))
    with refused("times overlap"):
        lp.difference(week_fit, replace(NOISE5A, orbits=later))
    with refused("plain series"):
        lp.difference(
            week_fit, lp.fit_series(np.random.default_rng(0).normal(size=(999, 1)), recipe=LAPLACE)
        )
    with refused("ndarray"):
        lp.difference(week_fit, np.eye(3))


@pytest.mark.slow
def test_the_command_exits_by_its_tolerance(run, budgets):
    for name, fit in zip(("old.nc", "new.nc"), budgets, strict=True):
        fit.save(name)
    code, text, _ = run("diff", "old.nc", "new.nc", "--tolerance", 0.05)
    assert code == 5 and "new differs from old" in text and "ABOVE" in text
    assert run("diff", "old.nc", "new.nc", "--tolerance", 0.3)[0] == 0
    code, text, _ = run("diff", "old.nc", "noise5a", "--tolerance", 0, "--json")
    found = json.loads(text)
    assert code == 0 and found["p_value"] > 0.01 and not found["exceeds"]
    assert len(found["sensitivity"]["old"]["psd"]) > 200 and found["snr"] and found["requirement"]
    assert run("diff", "old.nc", "new.nc", "--scale", 2)[0] == 2


@pytest.mark.parametrize("moving", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_fit_on_unequal_arms_does_not_differ_from_its_exports(moving, tmp_path):
    """A table's nulls give its arms only to some milliseconds, which would be 100% of T."""
    arms = lp.Orbits.keplerian(days=15) if moving else UNEQUAL_ARMS
    model = replace(NOISE5A, **{"orbits" if moving else "arms": arms})
    samples = lp.synthesise(model, 14 if moving else 4, seed=7).read()
    fit, f = lp.fit(lp.TDI(samples, 2.0, "Hz", arms=arms), "H2", LAPLACE), np.geomspace(2e-4, 0.02)
    fit.export(tmp_path / "a.h5", "mojito")
    fit.export(tmp_path / "a.csv")
    for path in (tmp_path / "a.h5", tmp_path / "a.csv"):
        change = lp.difference(fit, path)
        assert change.p_value > 0.01 and change.table.change.abs().max() < 0.02
        np.testing.assert_allclose(lp.load_noise(path).sensitivity(f), fit.sensitivity(f), 0.02)
    table = lp.compare([tmp_path / "a.h5"], data=lp.TDI(samples, 2.0, "Hz", arms=arms)).table
    assert table[["white", "uncorrelated"]].min(axis=None) > 0.01


def test_a_rounded_or_noisy_table_is_still_compared(week_fit, tmp_path):
    scatter = 1 + 0.05 * np.random.default_rng(0).normal(size=(len(GRID), 3))
    path = table_of(tmp_path / "a.txt", factor=scatter)
    assert lp.difference(NOISE5A, path).table.query("f_max > 2 * f_min").change.abs().max() < 0.03
    np.savetxt(path, np.loadtxt(table_of(path)), "%.3e", header="f A E T")
    assert lp.difference(week_fit, path).p_value > 0.01
    f = np.geomspace(2e-4, 2e-3)
    np.testing.assert_allclose(lp.load_noise(path).sensitivity(f), NOISE5A.sensitivity(f), 0.02)


def test_a_table_without_nulls_shows_its_generation_by_its_shape(week_fit, tmp_path):
    older = replace(NOISE5A, generation=1.5)
    path = table_of(tmp_path / "a.txt", older, f=np.geomspace(1e-4, 0.02, 300))
    with refused("of TDI 1.5"):
        lp.difference(week_fit, path)
    assert lp.difference(older, path).table.change.abs().max() < 0.01


def test_a_table_with_a_hole_or_one_value_is_refused(tmp_path):
    with refused("no power at 0.002"):
        lp.load_noise(table_of(tmp_path / "a.txt", factor=np.abs(GRID - 3e-3)[:, None] > 1e-3))
    np.savetxt(tmp_path / "a.txt", np.column_stack([GRID, 0 * GRID + 1e-12]), header="f A")
    with refused("placeholder"):
        lp.load_noise(tmp_path / "a.txt")
