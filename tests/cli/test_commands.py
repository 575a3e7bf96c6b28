import contextlib
import json
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lisanoise_psd as lp
from helpers import LAPLACE_FLAGS, QUICK_FLAGS
from lisanoise_psd.simulation import simulator

COMMAND = [sys.executable, "-m", "lisanoise_psd"]


@pytest.mark.slow
def test_the_demo_runs_without_the_simulator(run, monkeypatch):
    monkeypatch.setattr(simulator, "is_installed", lambda: False)
    code, output, messages = run("demo", "--days", 2)
    assert code == 0
    assert "fast synthesiser" in messages
    assert "\x1b" not in messages
    table = pd.read_csv("demo/table.csv", index_col="hypothesis")
    assert table.rise["H0"] > table.rise["H1"] > table.rise["H2"]
    assert f"{table.rise['H2']:.1e}" in output
    assert lp.load_fit("demo/H1.nc").hypothesis == "H1"
    assert Path("demo/matrix.png").stat().st_size > 50_000
    assert "The loudest readout is oms_12" in output
    assert output.endswith("Report: demo/report.html\n")
    assert "Use H2" in output
    assert "lisanoise-psd demo --days 2" in Path("demo/report.html").read_text("utf-8")
    assert "extra [sim]" in run("simulate")[2]


@pytest.mark.slow
def test_a_fit_that_has_not_converged_says_so_and_is_still_saved(run, tdi_file, quick_fit):
    code, output, messages = run("fit", tdi_file, "--quiet", *QUICK_FLAGS)
    assert code == 3
    assert messages.startswith("Warning: H2 has not converged: R-hat")
    assert "NO" in output
    assert "RISE" not in output
    np.testing.assert_array_equal(lp.load_fit("H2.nc").spectrum(0.01), quick_fit.spectrum(0.01))


@pytest.mark.slow
def test_flags_reach_the_fit(run, tdi_file):
    flags = "--hypothesis H0 --arms 8.3 --f-min 1e-3 --eta 0.5 --seed 4 -o a/b.nc --figure b.png"
    run("fit", tdi_file, *flags.split(), *QUICK_FLAGS)
    fit = lp.load_fit("a/b.nc")
    assert (fit.hypothesis, fit.arms, fit.seed) == ("H0", (8.3,) * 6, 4)
    assert (fit.frequency_range, fit.recipe.eta) == ((1e-3, 0.1), 0.5)
    assert Path("b.png").exists()


def test_simulate_replaces_a_file_only_when_told(run, tdi_file):
    Path("model.toml").write_text('preset = "noise4a"\nfs = 0.25\nlaser_frequency = 1.9e14')
    arguments = "simulate", "model.toml", "--fast", "--days", 1, "--out", tdi_file
    assert run(*arguments)[0] == 2
    assert lp.load_tdi(tdi_file).dt == 2
    assert run(*arguments, "--overwrite")[0] == 0
    assert (lp.load_tdi(tdi_file).dt, lp.load_tdi(tdi_file).laser_frequency) == (4, 1.9e14)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit missing.h5", "no such file"),
        ("fit", "Missing argument"),
        ("fit tdi.h5 --hypothesis H3", "H3"),
        ("fit tdi.h5 --eta 2", "eta is 2"),
        ("fit tdi.h5 --draws many", "many"),
        ("fit tdi.h5 --seed -1", "--seed"),
        ("fit tdi.h5 --arms 8.3;8.3", "--arms"),
        ("fit tdi.h5 --f-max 1", "Nyquist"),
        ("fit tdi.h5 --f-min 1e-6", "too little data"),
        ("fit tdi.h5 --out tdi.h5", "holds other data"),
        ("fit tdi.h5 --out a.png --figure b/../a.png", "its own name"),
        ("fit tdi.h5 --out " + "a" * 300, "too long"),
        ("fit tdi.h5 --recipe best", "neither a preset nor a file"),
        ("fit tdi.h5 --engine gibbs", "gibbs"),
        ("fit tdi.h5 --out .", "is a folder"),
        ("fit tdi.h5 --figure plot.jpg", "PNG"),
        ("compare tdi.h5 --out tdi.h5", "not a folder"),
        ("compare tdi.h5 --reference noise6", "neither a preset nor a file"),
        ("compare tdi.h5 --reference tdi.h5", "TOML"),
        ("simulate --days 0 --out new.h5", "days is 0"),
        ("simulate --days nan --out new.h5", "days is nan"),
        ("simulate --days 30000 --fast --out new.h5", "fewer days"),
        ("fit tdi.h5 --gap 100", "--gap"),
        ("fit tdi.h5 --gap +3d:+4d", "outside the data"),
        ("fit tdi.h5 --t-min +3d", "no sample lies"),
        ("fit tdi.h5 --t-max soon", "t_max is 'soon'"),
        ("fit tdi.h5 --channels X2", "three names"),
        ("fit tdi.h5 --channels X2,Y2", "not A and E"),
        ("fit tdi.h5 --group obs", "no group obs"),
        ("fit tdi.h5 --layout mojito", "does not have the layout"),
        ("fit tdi.h5 --orbits tdi.h5", "no dataset tcb/ltt"),
        ("compare tdi.h5 tdi.h5", "holds no noise estimate"),
        ("export tdi.h5 --out a.csv", "not a saved fit"),
        ("simulate --foreground -1 --out new.h5", "foreground is -1"),
        ("plot", "No such command"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(run, tdi_file, arguments, cause):
    before = tdi_file.read_bytes()
    code, output, messages = run(*arguments.split())
    assert (code, output) == (2, "")
    assert messages.startswith("Error: ")
    assert messages.count("\n") == 1
    assert cause in messages
    assert list(tdi_file.parent.iterdir()) == [tdi_file]
    assert tdi_file.read_bytes() == before


@pytest.mark.slow
def test_inspect_says_what_a_fit_would_use_and_samples_nothing(run, tdi_file, edit):
    with edit() as file:
        file["Y2"][40_000:40_500] = np.nan
    code, output, messages = run("inspect", tdi_file, "--gap", "+1.5d:+37h")
    assert (code, messages) == (0, "")
    for words in (
        "paper",
        "2 days",
        "80000 to 81000 s: NaN",
        "given (1)",
        "97.34%",
        "from the nulls",
    ):
        assert words in output
    facts = json.loads(run("inspect", tdi_file, "--json")[1])
    assert facts["cuts"] == [{"start": 80_000, "stop": 81_000, "reason": "NaN"}]
    assert (facts["units"], facts["dt"], facts["fit"]["n_used"]) == ("Hz", 2, 85_900)
    code, output, messages = run("inspect", tdi_file, "--t-max", "+1h", "--json")
    assert (code, json.loads(output)["n_samples"]) == (2, 1800)
    assert "too little data" in messages


@pytest.mark.slow
def test_json_is_all_that_fit_and_compare_print(run, tdi_file):
    code, output, _ = run("compare", tdi_file, "--json", "--reference", "noise5a", *LAPLACE_FLAGS)
    summary = json.loads(output, parse_constant=pytest.fail)
    assert (code, summary["verdict"]["hypothesis"], list(summary["fits"])) == (
        0,
        "H2",
        ["H0", "H1", "H2"],
    )
    assert summary["fits"]["H2"]["rise"] == pytest.approx(pd.read_csv("results/table.csv").rise[2])
    assert not summary["fits"]["H0"]["checks"]["uncorrelated"]["passed"]
    assert json.loads(run("fit", tdi_file, "--json", *LAPLACE_FLAGS)[1])["files"] == {"H2": "H2.nc"}

    code, output, _ = run("compare", *summary["files"].values(), "--out", "again")
    assert (code, sorted(Path("again").glob("*.nc"))) == (0, [])
    assert summary["verdict"]["sentence"] in output
    assert "no effect on saved fits" in run("compare", "H2.nc", "results/H0.nc", "--eta", 0.5)[2]


def test_the_command_keeps_compiled_code_in_the_users_cache(run, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    run("--version")
    assert Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).parent == tmp_path / "lisanoise-psd"


@pytest.mark.slow
def test_a_terminal_gets_progress_bars(tmp_path):
    screen, terminal = pty.openpty()
    arguments = ["simulate", "--fast", "--days", "60", "--out", tmp_path / "[red]a.h5"]
    environment = {**os.environ, "TERM": "xterm", "PYTHONUTF8": "1", "COLUMNS": "200"}
    shown = b""
    with subprocess.Popen([*COMMAND, *arguments], stderr=terminal, env=environment):
        os.close(terminal)
        with contextlib.suppress(OSError):
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert "━" in shown.decode()
    assert "[red]a.h5" in shown.decode()


@pytest.mark.slow
def test_a_terminated_simulation_leaves_nothing_behind(tmp_path):
    with subprocess.Popen([*COMMAND, "simulate"], cwd=tmp_path, stderr=subprocess.PIPE) as process:
        assert b"Running lisainstrument" in process.stderr.readline()
        process.send_signal(signal.SIGTERM)
        assert process.stderr.read().strip() == b"Interrupted."
    assert process.returncode == 130
    assert not list(tmp_path.iterdir())


def test_help_loads_neither_jax_nor_matplotlib():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "compare", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "--reference" in result.stdout
    assert "click" in imported
    assert not imported & {"jax", "matplotlib"}
