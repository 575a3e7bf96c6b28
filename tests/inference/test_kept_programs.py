"""Programs that one process keeps for the next."""

import os
import subprocess
import sys
from typing import NamedTuple

import jax
import numpy as np
import pytest

from lisanoise_psd.inference import program_store
from lisanoise_psd.inference.compiling import Randomness
from lisanoise_psd.inference.programs import Program

OURS = Randomness(np.ones((2, 3), np.float32), np.ones((2, 2), np.uint32))
FIT = """
import sys, numpy as np, lisanoise_psd as lp
x = np.random.default_rng(0).standard_normal(512)
fit = lp.fit_series(x, recipe=lp.Recipe(draws=20, warmup=20, chains=2, n_basis=6))
print(fit.draws(0.1, 40).tobytes().hex(), "numpyro" in sys.modules)
"""
SOLVE = """
import jax, numpy as np
from lisanoise_psd.inference.programs import Program
solve = Program("solve", lambda: print("traced") or jax.numpy.linalg.inv)
print(solve(4 * np.eye(3, dtype=np.float32))[0, 0])
"""


class Foreign(NamedTuple):
    momentum: np.ndarray


@pytest.fixture
def folder(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "lisanoise-psd-programs"
    jax.config.update("jax_compilation_cache_dir", before)


def is_traced(record=OURS, power=2):
    """Whether a program that starts afresh, as in a new process, needs its function."""
    loads = []

    def total(record, power):
        return {"total": ((2 * record.momentum) ** power).sum()}

    result = Program("total", lambda: loads.append(1) or total)(record, power=power)
    assert result == {"total": 2**power * record.momentum.size}
    return bool(loads)


def printed(program, folder, **variables):
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(folder), **variables}
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, "-c", program]
    return subprocess.check_output(command, env=environment, text=True).split()


@pytest.mark.slow
def test_a_second_process_draws_the_same_without_numpyro(tmp_path):
    draws, traced = printed(FIT, tmp_path)
    assert traced == "True"
    assert printed(FIT, tmp_path) == [draws, "False"]
    assert printed(FIT, tmp_path, JAX_ENABLE_COMPILATION_CACHE="false") == [draws, "True"]


@pytest.mark.slow
def test_a_program_that_calls_lapack_is_kept_however_often_it_was_compiled(tmp_path):
    for _ in range(2):
        assert printed(SOLVE, tmp_path) == ["traced", "0.25"]
        assert printed(SOLVE, tmp_path) == ["0.25"]
        (entry,) = (tmp_path / "lisanoise-psd-programs").iterdir()
        entry.unlink()


@pytest.mark.usefixtures("folder")
def test_whatever_a_program_depends_on_makes_another(monkeypatch):
    assert is_traced() and not is_traced()
    assert is_traced(power=3)
    assert is_traced(OURS._replace(momentum=np.ones((2, 4), np.float32)))
    assert is_traced(OURS._replace(momentum=np.ones((2, 3), np.int32)))
    assert is_traced(OURS._replace(key=None))
    with jax.default_matmul_precision("highest"):
        assert is_traced()
    assert not is_traced()
    monkeypatch.setattr(program_store, "_source_digest", lambda: b"edited")
    assert is_traced()


def test_a_target_from_another_package_is_not_kept(folder):
    assert is_traced(Foreign(OURS.momentum))
    assert not folder.exists()


def test_source_that_changed_beneath_the_process_has_no_digest(monkeypatch):
    monkeypatch.setattr(program_store, "_IMPORTED", 0.0)
    assert program_store._source_digest.__wrapped__() is None


@pytest.mark.parametrize(
    "spoil",
    [
        lambda entry: entry.write_bytes(entry.read_bytes()[:-9]),
        lambda entry: entry.write_bytes(b""),
        lambda entry: program_store.keep(entry, b"no program"),
        lambda entry: entry.chmod(0o666),
    ],
)
def test_a_spoilt_file_is_replaced(folder, spoil):
    is_traced()
    spoil(*folder.iterdir())
    assert is_traced() and not is_traced()


def test_a_folder_that_others_can_write_is_not_read(folder):
    is_traced()
    folder.chmod(0o770)
    assert is_traced() and is_traced()


def test_a_folder_that_cannot_be_made_only_costs_time(folder):
    folder.touch()
    assert is_traced() and is_traced()


def test_the_files_used_longest_ago_make_way(tmp_path, monkeypatch):
    monkeypatch.setattr(program_store, "_MAX_BYTES", 2500)
    a, b, c = (tmp_path / (64 * letter) for letter in "abc")
    for age, entry in enumerate([a, b]):
        program_store.keep(entry, bytes(1000))
        os.utime(entry, (age, age))
    assert program_store.fetch(a) == bytes(1000)
    program_store.keep(c, bytes(1000))
    assert sorted(tmp_path.iterdir()) == [a, c]
