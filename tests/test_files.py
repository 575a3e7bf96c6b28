import os
import subprocess
import sys
import time
from contextlib import contextmanager

import h5py
import pytest

from helpers import DAY
from lisanoise_psd._files import atomic_path, write_bytes

WRITER = """
import socket, sys
from pathlib import Path
from lisanoise_psd._files import atomic_path, scratch_path

folder, host = Path(sys.argv[1]), sys.argv[2]
if host:
    socket.gethostname = lambda: host
with atomic_path(folder / "theirs") as file, scratch_path(folder) as work:
    file.write_text("whole")
    work.mkdir()
    (work / "measurements").write_text("half")
    print(flush=True)
    sys.stdin.read()
"""


@contextmanager
def writer(folder, host=""):
    """Another process, in the middle of a write that it finishes when the body ends."""
    command = [sys.executable, "-c", WRITER, folder, host]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline()
        yield process


def left_after_a_write(folder):
    write_bytes(folder / "ours", b"")
    return {path.name for path in folder.iterdir()} - {"ours"}


def age(folder, days):
    for path in folder.iterdir():
        os.utime(path, (time.time() - days * DAY,) * 2)


def test_the_next_write_clears_what_a_killed_writer_left(tmp_path):
    with writer(tmp_path) as process:
        process.kill()
    assert len(list(tmp_path.glob(".*.partial"))) == 2
    assert not left_after_a_write(tmp_path)


@pytest.mark.parametrize("host", ["", "elsewhere"])
def test_a_live_writer_keeps_its_file_however_long_it_stalls(tmp_path, host):
    with writer(tmp_path, host):
        age(tmp_path, 100)
        assert len(left_after_a_write(tmp_path)) == 4
    assert left_after_a_write(tmp_path) == {"theirs"}
    assert (tmp_path / "theirs").read_text() == "whole"


def test_another_hosts_file_is_kept_for_a_week_as_its_lock_may_be_invisible(tmp_path):
    with writer(tmp_path, "elsewhere") as process:
        process.kill()
    age(tmp_path, 6)
    assert len(left_after_a_write(tmp_path)) == 4
    age(tmp_path, 8)
    assert not left_after_a_write(tmp_path)


def test_only_our_own_names_are_cleared(tmp_path):
    theirs = {"a.partial", ".notes.partial", ".0123456789ab.partial.bak", ".0123456789ab.lock"}
    for name in [*theirs, ".aaaaaaaaaaaa.partial"]:
        (tmp_path / name).write_text("mine")
    (tmp_path / ".bbbbbbbbbbbb.partial").mkdir()
    assert len(left_after_a_write(tmp_path)) == 6
    age(tmp_path, 100)
    assert left_after_a_write(tmp_path) == theirs | {".bbbbbbbbbbbb.partial"}


def test_one_process_writes_two_files_at_once_and_hdf5_can_lock_its_own(tmp_path):
    with atomic_path(tmp_path / "a.h5") as scratch, h5py.File(scratch, "x") as file:
        file["x"] = 1
        write_bytes(tmp_path / "b", b"")
    assert left_after_a_write(tmp_path) == {"a.h5", "b"}
