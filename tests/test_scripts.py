"""The scripts take many minutes in full, so this runs their shared parts and the quickest one."""

import importlib
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from helpers import refused

ROOT = Path(__file__).parents[1]
PAPER = ROOT / "scripts" / "paper"


@pytest.fixture
def manifest(monkeypatch):
    monkeypatch.syspath_prepend(PAPER)
    return importlib.import_module("manifest")


@pytest.mark.parametrize(
    "name", ["var3_grid", "nuts_vs_svi", "var2_table", "lisa_table", "lisa_triangle", "eta_sweep"]
)
def test_each_script_loads_and_is_documented(manifest, name):
    assert callable(importlib.import_module(name).main)
    assert f"{name}.py" in (ROOT / "docs" / "reproduction.md").read_text("utf-8")


def test_the_bivariate_script_writes_its_three_files(tmp_path):
    flags = "--realisations 2 --chains 2 --warmup 20 --draws 80"
    command = [sys.executable, PAPER / "var2_table.py", "--out", tmp_path, *shlex.split(flags)]
    subprocess.run(command, check=True, capture_output=True)
    table = pd.read_csv(tmp_path / "var2_table.csv", header=[0, 1], index_col=[0, 1])
    for recipe in ("paper", "default"):
        assert table.loc[(recipe, 1024), ("l2", "mean")] < 0.055 + 2 * 0.013
    assert "0.121 ± 0.029" in (tmp_path / "var2_table.md").read_text("utf-8")
    assert r"0.121 $\pm$ 0.029" in (tmp_path / "var2_table.tex").read_text("utf-8")


@pytest.mark.parametrize("seed", range(12))
def test_a_processing_chain_is_never_silently_wrong(monkeypatch, seed):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    result = importlib.import_module("chains").run(seed)
    assert result["outcome"] in ("right", "warned"), result
    assert result["median"] < 0.1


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
