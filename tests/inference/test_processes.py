"""Fits in forked workers, and copies of a fit."""

import copy
import multiprocessing
import pickle
import subprocess
import sys

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import LAPLACE, QUICK

forks = pytest.mark.skipif(sys.platform != "linux", reason="forking is Linux's default alone")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork")
SERIES = np.random.default_rng(0).standard_normal((512, 2))


def in_a_fork(work):
    """What `work` returns in a child, or the message of its refusal."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()

    def answer():
        try:
            theirs.send(work())
        except lp.InputError as error:
            theirs.send(str(error))

    child = context.Process(target=answer)
    child.start()
    try:
        assert ours.poll(60), "the child hangs"
        return ours.recv()
    finally:
        child.kill()
        child.join()


@forks
@pytest.mark.parametrize(
    "work",
    [
        lambda tdi, fit: lp.fit(tdi, "H0", QUICK),
        lambda tdi, fit: lp.fit_series(SERIES, engine="svi"),
        lambda tdi, fit: lp.compare(tdi, recipe=QUICK),
        lambda tdi, fit: fit.refit(tdi),
        lambda tdi, fit: fit.refit(tdi, draws=1),
    ],
)
def test_a_fork_of_a_process_that_has_sampled_says_to_spawn(two_days, quick_fit, work):
    assert '"spawn"' in in_a_fork(lambda: work(two_days, quick_fit))


@pytest.mark.slow
@forks
@pytest.mark.usefixtures("quick_fit")
def test_the_laplace_engine_works_in_a_fork(two_days, laplace_fit):
    def work():
        return lp.fit(two_days, "H2", LAPLACE).refit(two_days, draws=1, seed=1).spectrum(0.01)

    np.testing.assert_array_equal(in_a_fork(work), work())


@pytest.mark.slow
@forks
@pytest.mark.parametrize(
    ("before", "expected"), [("jax.numpy.ones(3).block_until_ready()", "spawn"), ("", "<Fit H2")]
)
def test_a_fork_before_our_import_is_refused_only_if_jax_had_started(before, expected):
    program = f"""
import os, signal, jax, numpy
{before}
if not os.fork():
    signal.alarm(200)
    import lisanoise_psd as lp
    jax.devices()
    x = numpy.random.default_rng(0).standard_normal(256)
    try:
        print(lp.fit_series(x, recipe=lp.Recipe(engine="svi", svi_steps=8)), flush=True)
    except lp.InputError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert expected in done.stdout


def steps(fit, seed=None):
    first = fit.refit(SERIES, draws=1, seed=seed)
    return np.array([first.spectrum(0.1), first.refit(SERIES, draws=1).spectrum(0.1)])


def test_one_fit_steps_reproducibly_and_in_silence(caplog):
    fit, twin = (lp.fit_series(SERIES, recipe=LAPLACE) for _ in range(2))
    alias = copy.copy(fit)
    pickle.dumps(fit)
    drawn = steps(fit)
    np.testing.assert_array_equal(drawn, steps(twin))
    assert np.all(steps(alias) != drawn)
    assert "seed" not in caplog.text


@pytest.mark.parametrize("stepped", [False, True])
@pytest.mark.parametrize("how", ["pickle", "deepcopy", "file"])
def test_a_copy_warns_once_unless_it_is_given_a_seed(how, stepped, caplog, tmp_path):
    fit = lp.fit_series(SERIES, recipe=LAPLACE)
    fit = fit.refit(SERIES, draws=1) if stepped else fit
    fit.save(tmp_path / "fit.nc")
    copied = {
        "pickle": lambda: pickle.loads(pickle.dumps(fit)),
        "deepcopy": lambda: copy.deepcopy(fit),
        "file": lambda: lp.load_fit(tmp_path / "fit.nc"),
    }[how]
    assert np.all(steps(copied(), seed=1) != steps(copied(), seed=2))
    np.testing.assert_array_equal(steps(copied(), seed=1), steps(copied(), seed=1))
    assert "seed" not in caplog.text
    steps(copied().refit(SERIES))
    assert caplog.text.count("a seed of its own") == 1


@forks
def test_a_forked_fit_warns_too(caplog):
    fit = lp.fit_series(SERIES, recipe=LAPLACE)
    assert "a seed of its own" in in_a_fork(lambda: (steps(fit), caplog.text))[1]
