import json
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pytest
from distributed import Client

import lisanoise_psd as lp
from helpers import NOISE5A
from lisanoise_psd.inference import split_nuts
from lisanoise_psd.studies.runner import run_study
from lisanoise_psd.studies.study_file import read_study

SMALL = """
seeds = 24
[data.short]
process = "bivariate"
size = 256
[recipes.quick]
warmup = 50
draws = 200
"""


def results(folder):
    return pd.read_csv(Path(folder) / "cases.csv").drop(columns="seconds")


def finished(folder):
    return {path.name: path.stat().st_mtime_ns for path in Path(folder).glob("cases/*.json")}


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def start(stack, *arguments):
    # A background job ignores SIGINT, and its children would too. A handler is not inherited.
    stack.callback(
        signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler)
    )
    process = stack.enter_context(
        subprocess.Popen([sys.executable, "-m", *map(str, arguments)], stderr=subprocess.DEVNULL)
    )
    stack.callback(process.kill)
    return process


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    """The study's file, and its table from a run in this process."""
    folder = tmp_path_factory.mktemp("serial")
    (folder / "study.toml").write_text(SMALL)
    run_study(read_study(folder / "study.toml"), folder)
    return folder / "study.toml", results(folder)


@pytest.mark.slow
def test_a_killed_worker_leaves_the_table_of_a_serial_run(serial, tmp_path):
    file, expected = serial
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with ExitStack() as stack:
        start(stack, "distributed.cli.dask_scheduler", "--port", port, *local)
        worker = "distributed.cli.dask_worker", address, "--nthreads", 1, "--no-nanny", *local
        workers = [start(stack, *worker, "--local-directory", tmp_path) for _ in range(2)]
        client = stack.enter_context(Client(address, timeout=60))
        client.wait_for_workers(2, timeout=60)
        study = start(stack, "lisanoise_psd", "study", file, "--scheduler", address, "-o", tmp_path)
        wait_for(lambda: len(finished(tmp_path)) >= 2)
        workers[0].kill()
        assert len(finished(tmp_path)) < 24
        study.wait(180)
        assert len(client.nthreads()) == 1
    pd.testing.assert_frame_equal(results(tmp_path), expected, check_exact=True)


@pytest.mark.slow
def test_an_interrupted_study_resumes_with_nothing_lost_or_repeated(serial, tmp_path, run):
    file, expected = serial
    with ExitStack() as stack:
        study = start(stack, "lisanoise_psd", "study", file, "--workers", 2, "--out", tmp_path)
        wait_for(lambda: len(finished(tmp_path)) >= 2)
        study.send_signal(signal.SIGINT)
        assert study.wait(60) == 130
    before = finished(tmp_path)
    assert 2 <= len(before) < 24
    *_, messages = run("study", file, "--out", tmp_path)
    assert f"24 cases, of which {24 - len(before)} are still to run" in messages
    assert before.items() < finished(tmp_path).items()
    pd.testing.assert_frame_equal(results(tmp_path), expected, check_exact=True)


@pytest.mark.slow
def test_only_cases_whose_settings_changed_are_redone_and_none_compiles(serial, run):
    def still_to_run(text):
        Path("study.toml").write_text(text.replace("24", "2"))
        return int(run("study", "study.toml")[2].split()[4])

    compiled = len(split_nuts._advance.by_shape)
    assert still_to_run(SMALL) == 2
    assert still_to_run(SMALL.replace("quick", "renamed")) == 0
    assert still_to_run(SMALL + "[recipes.tempered]\neta = 0.5\ndraws = 50") == 2
    assert still_to_run(SMALL.replace("200", "100")) == 2
    assert len(results("study")) == 2
    assert len(split_nuts._advance.by_shape) == compiled


@pytest.mark.slow
def test_a_failing_case_is_reported_and_the_rest_are_saved(run, tdi_file, quick_fit):
    Path("study.toml").write_text(
        "save_fits = true\n"
        "data.brief = { file = 'tdi.h5', days = 0.1 }\n"
        "data.whole = { file = 'tdi.h5', reference = 'noise5a' }\n"
        "data.drawn = { model = 'noise4a', days = 1 }\n"
        "recipes.quick = { warmup = 50, draws = 50 }\n"
    )
    code, output, _ = run("study", "study.toml")
    assert code == 4
    assert "FAILED brief, H2, quick, seed 0: " in output
    assert "too little data" in output
    table = results("study").set_index("data")
    assert list(table.index) == ["whole", "drawn"]
    assert (table.rise < 5e-3).all()
    record = Path("study/cases", table.key["whole"] + ".json")
    assert json.loads(record.read_text())["settings"]["data"]["reference"]["oms"] == list(
        NOISE5A.oms
    )
    saved = lp.load_fit(record.with_suffix(".nc"))
    assert saved.spectrum(0.01) == pytest.approx(quick_fit.spectrum(0.01), rel=1e-3, abs=0)


def test_other_samples_in_the_same_file_are_another_case(tdi_file, edit):
    study = tdi_file.with_name("study.toml")
    study.write_text("data.a.file = 'tdi.h5'")
    (before,) = read_study(study)
    with edit() as file:
        file["X2"][7] = 0.0
    assert read_study(study)[0].key != before.key


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "there is no data"),
        ("seeds = [", "not valid TOML"),
        ("seed = 3", "Did you mean seeds?"),
        ("data = 'tdi.h5'", "named tables"),
        ("[data.a]\ndays = 3", "[data.a]: the source is unclear"),
        ("[data.a]\nmodel = 'noise5a'", "days is None"),
        ("[data.a]\nmodel = 'noise9'\ndays = 1", "neither a preset nor a file"),
        ("[data.a]\nfile = 'gone.h5'", "no such file"),
        (SMALL + "eta = 3", "[recipes.quick]: eta is 3"),
        (SMALL + "preset = 'best'", "recipe is 'best'"),
        (SMALL.replace("24", "[1, 1]"), "distinct"),
        (SMALL.replace("24", "10_000_000_000"), "seeds is"),
        ("hypotheses = ['H0']" + SMALL, "no A, E and T"),
        ("hypotheses = 'H2'" + SMALL, "Give a list"),
    ],
)
def test_a_malformed_study_gets_one_line_before_anything_runs(run, text, cause):
    Path("study.toml").write_text(text)
    code, _, messages = run("study", "study.toml")
    assert (code, messages.count("\n")) == (2, 1)
    assert messages.startswith("Error: study.toml")
    assert cause in messages
    assert not Path("study").exists()


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer_gets_a_clear_error(run, serial):
    address = f"tcp://127.0.0.1:{free_port()}"
    code, _, messages = run("study", serial[0], "--quiet", "--scheduler", address)
    assert (code, messages.count("\n")) == (2, 1)
    assert f"No Dask scheduler answers at {address}" in messages


@pytest.mark.parametrize("command", ["study", "prepare"])
def test_workers_and_a_scheduler_together_are_refused(run, command):
    code, _, messages = run(command, "any", "--scheduler", "nowhere", "--workers", 2)
    assert code == 2 and "Both --workers and --scheduler" in messages
