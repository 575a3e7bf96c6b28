"""The scripts take many minutes in full, so this runs each on little data or with few draws."""

import importlib
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lisanoise_psd as lp
from helpers import LAPLACE_FLAGS, refused
from lisanoise_psd.simulation.simulated_file import simulate_file

ROOT = Path(__file__).parents[1]
PAPER = ROOT / "scripts" / "paper"


@pytest.fixture
def manifest(monkeypatch):
    monkeypatch.syspath_prepend(PAPER)
    return importlib.import_module("manifest")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Shared, so that a script reuses the fits of the others, as it does for a user."""
    return tmp_path_factory.mktemp("reproduction")


@pytest.fixture(scope="module")
def short_files(out):
    """Two days of each noise, by the flag that takes it."""
    for name in ("noise4a", "noise5a"):
        simulate_file(out / f"{name}.h5", lp.NoiseModel.preset(name), 2, 1, fast=True)
    return {name: f"--{name}={out / name}.h5" for name in ("noise4a", "noise5a")}


@pytest.fixture
def script(manifest, out, monkeypatch):
    """Run a script in this process, with days for months. It gives the figures that were saved."""
    monkeypatch.setattr(manifest, "DURATIONS", {"1 mo": 1.0, "6 mo": 1.0, "1 yr": 2.0})
    figures, savefig = {}, Figure.savefig

    def recording(figure, *arguments, **options):
        figures[options["format"]] = figure
        savefig(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", recording)

    def script(name, *flags):
        monkeypatch.setattr(sys, "argv", [name, f"--out={out}", *map(str, flags)])
        with pytest.raises(SystemExit) as stop:
            runpy.run_path(str(PAPER / f"{name}.py"), run_name="__main__")
        assert stop.value.code == 0
        return figures.get("png")

    return script


def assert_saved(out, name):
    assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")


def test_the_docs_list_every_script():
    scripts = [path for path in PAPER.glob("*.py") if "__main__" in path.read_text("utf-8")]
    text = (ROOT / "docs" / "reproduction.md").read_text("utf-8")
    assert {path.name for path in scripts} == set(re.findall(r"^\| `(\w+\.py)`", text, re.M))


@pytest.mark.slow
def test_the_lisa_table_shows_that_only_unequal_links_need_h2(script, short_files, out):
    script("lisa_table", *short_files.values(), *LAPLACE_FLAGS)
    table = pd.read_csv(out / "lisa_table.csv", index_col=["data", "recipe", "hypothesis"])
    assert len(table) == 36
    for recipe in ("paper", "default"):
        equal, unequal = (table.rise.sort_index()[f"{n} 1 yr", recipe] for n in short_files)
        assert equal.max() < 0.01
        assert unequal["H0"] == pytest.approx(3.3e-2, rel=0.2)  # the published floor
        assert unequal["H2"] < unequal["H1"] < unequal["H0"]
    (row,) = re.findall(r"noise5a 1 yr \| H2 .*", (out / "lisa_table.md").read_text("utf-8"))
    assert "8.6e-04" in row and f"/ {unequal['H2']:.1e}" in row


@pytest.mark.slow
def test_the_triangles_bands_hold_the_true_psd(script, short_files, out):
    figure = script("lisa_triangle", *short_files.values(), *LAPLACE_FLAGS)
    assert_saved(out, "lisa_triangle_paper")
    f = np.geomspace(2e-3, 2.5e-2, 40)
    for half, name in zip(figure.subfigs, short_files, strict=True):
        assert [len(axes.collections) for axes in half.axes] == [3] * 6
        truth = lp.NoiseModel.preset(name).spectrum(f)[:, 0, 0].real
        outline = half.axes[0].collections[-1].get_paths()[0]  # S_XX, up to the first null
        assert outline.contains_points(np.c_[f, truth]).mean() > 0.8
        assert outline.contains_points(np.c_[f, 2 * truth]).mean() < 0.2


@pytest.mark.slow
def test_the_sweeps_bands_narrow_as_eta_grows(script, short_files, out):
    figure = script("eta_sweep", short_files["noise4a"], "--eta=0.5", "--eta=1", *LAPLACE_FLAGS)
    assert_saved(out, "eta_sweep")
    width = pd.read_csv(out / "eta_sweep.csv", index_col=["data", "recipe"]).delta_psd
    assert len(width) == 12
    for axes, recipe in zip(figure.axes[:2], ("paper", "default"), strict=True):
        tempered, plain = (width["noise4a 1 yr", f"{recipe} {eta}"] for eta in (0.5, 1.0))
        assert tempered / plain == pytest.approx(2**0.5, rel=0.15)
        np.testing.assert_allclose(axes.lines[2].get_xydata(), [[0.5, tempered], [1, plain]])


@pytest.mark.slow
def test_every_cell_of_the_var_grid_is_accurate_and_covers(script, out):
    script("var3_grid", "--realisations=1", *LAPLACE_FLAGS)
    table = pd.read_csv(out / "var3_grid.csv", header=[0, 1], index_col=0)
    assert len(table) == 20
    assert table["rise", "mean"].max() < 0.0029 + 2 * 0.0009  # as docs/reproduction.md has it
    assert table["coverage_linear", "mean"].between(0.9 - 0.09, 0.9 + 0.09).all()
    assert "| 16 | 2 | 256 |" in (out / "var3_grid.md").read_text("utf-8")


@pytest.mark.slow
def test_ten_splines_are_what_the_var_bands_miss_by(script, out):
    script("var3_coverage", "--realisations=8", *LAPLACE_FLAGS)
    table = pd.read_csv(out / "var3_coverage.csv", header=[0, 1], index_col=0)
    ten, _, twenty = table["nearest", "mean"] - table["truth", "mean"]
    assert ten > 0.005 > abs(twenty)


@pytest.mark.slow
def test_the_calibration_studies_run_and_cover(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    calibration, sbc = map(importlib.import_module, ("calibration", "sbc"))
    options = SimpleNamespace(days=28, engine="laplace", hypotheses=["H2"])
    smooth = calibration.smooth_month(calibration.random_levels(0), 0, options).loc["H2"]
    assert smooth[[*calibration.HALF_DECADES, "whole"]].mean() > 0.75
    assert calibration.bumpy_month(2e-4, 0, options).bump["H2"] > 0.6
    ranks = pd.Series(
        [r["ranks"] for s in range(20) for r in sbc.ranks_of(s, 100, ["laplace"])[:1]]
    )
    assert sbc.summary(ranks)["90% covers"] == pytest.approx(0.9, abs=0.08)


@pytest.mark.slow
def test_nuts_and_svi_both_draw_the_true_var_spectrum(script, out):
    figure = script("nuts_vs_svi", "--chains=2", "--warmup=50", "--draws=100")
    assert_saved(out, "nuts_vs_svi")
    assert len(figure.axes) == 9
    for axes in figure.axes[::4]:
        _, nuts, svi, truth = (line.get_ydata() for line in axes.lines)
        assert not np.array_equal(nuts, svi)
        assert np.abs(np.array([nuts, svi]) / truth - 1).mean(axis=1).max() < 0.08


@pytest.mark.slow
def test_the_bivariate_script_writes_its_three_files(tmp_path):
    flags = "--realisations 2 --chains 2 --warmup 20 --draws 80"
    command = [sys.executable, PAPER / "var2_table.py", "--out", tmp_path, *shlex.split(flags)]
    subprocess.run(command, check=True, capture_output=True)
    table = pd.read_csv(tmp_path / "var2_table.csv", header=[0, 1], index_col=[0, 1])
    for recipe in ("paper", "default"):
        assert table.loc[(recipe, 1024), ("l2", "mean")] < 0.055 + 2 * 0.013
    assert "0.121 ± 0.029" in (tmp_path / "var2_table.md").read_text("utf-8")
    assert r"0.121 $\pm$ 0.029" in (tmp_path / "var2_table.tex").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_processing_chain_is_never_silently_wrong(monkeypatch, seed):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    result = importlib.import_module("chains").run(seed)
    assert result["outcome"] in ("right", "warned"), result
    assert result["median"] < 0.1


@pytest.mark.parametrize(
    "seed", [2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (3, 7, 11, 17))]
)
def test_an_odd_record_is_never_silently_wrong(monkeypatch, seed):
    """A dead link, two steps, too much `known` and a burst, by four fits each."""
    monkeypatch.syspath_prepend(ROOT / "scripts")
    table = importlib.import_module("odd_records").study(seed)
    assert set(table.outcome) <= {"right", "flagged", "flagged in part"}, table


@pytest.mark.slow
def test_the_noise_block_recovers_the_binaries_and_the_galaxy(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    example = importlib.import_module("galaxy_block")
    amplitudes, powers = example.sample(18)
    assert np.all(np.abs(amplitudes.mean(0) - example.AMPLITUDES) < 4 * amplitudes.std(0))
    assert np.std(powers.mean(0) / example.power_in_a(example.MODEL)) < 0.1


def test_every_data_set_has_a_source_and_a_licence(manifest):
    for entry in tomllib.loads(manifest.MANIFEST.read_text("utf-8")).values():
        assert entry["licence"]
        assert "source" in entry or "--seed" in entry["command"]
    assert manifest.series("trivariate", 100).size == 100


def test_a_published_file_is_taken_and_a_wrong_simulation_is_refused(manifest, tdi_file, tmp_path):
    data = manifest.lisa("noise4a", tdi_file, tmp_path)
    assert [(d.path, d.days) for d in data.values()] == [(str(tdi_file), n) for n in (28, 175, 364)]
    (tmp_path / "data").mkdir()
    tdi_file.rename(tmp_path / "data" / "noise4a-month.h5")
    with refused("has rms = .* but data_manifest.txt gives"):
        manifest.lisa("noise4a", None, tmp_path)


@pytest.mark.slow
def test_the_chirp_across_a_gap_is_recovered_only_by_filling_anew(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    anew, once = importlib.import_module("across_a_gap").sample(150)
    assert abs(anew.mean() - 1) < 3 * anew.std() and 1 - once.mean() > 3 * once.std()
