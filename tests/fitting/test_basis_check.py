"""Samples in another basis than their label says."""

from dataclasses import replace

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE4A, NOISE5A, OTHER_AET, assert_close, refused

AET = np.array([[-1, 0, 1], [1, -2, 1], [1, 1, 1]]) / np.sqrt([[2], [6], [3]])
TIME = 2.0 * np.arange(86_400)


@pytest.fixture(scope="module")
def noise():
    """Not the noise that was fitted."""
    return lp.synthesise(NOISE5A, 2, seed=2).read()


@pytest.fixture(scope="module", params=["H0", "H2"])
def fit(two_days, request):
    return lp.fit(two_days, request.param, LAPLACE)


def binaries(noise):
    rng = np.random.default_rng(0)
    waves = np.cos(2 * np.pi * np.outer(TIME, rng.uniform(3e-4, 0.02, 50)))
    return noise.std() * waves @ rng.standard_normal((50, 2)) @ AET[:2]


def merger(noise):
    return 10 * noise.std() * np.outer(np.sin(0.15 * TIME**2 / TIME[-1]), [1, -0.3, -0.7])


@pytest.mark.parametrize("draws", [None, 1])
@pytest.mark.parametrize(
    ("mixing", "basis", "found"),
    [
        (AET, None, 'as A, E, T. Give basis="AET"'),
        (np.eye(3), "AET", 'as X, Y, Z. Give basis="XYZ"'),
        (OTHER_AET, None, r"A = \(2X-Y-Z\)/3.*basis="),
        (OTHER_AET, "AET", r"A = \(2X-Y-Z\)/3.*basis="),
        (np.eye(3)[[1, 2, 0]], None, "as Y, Z, X. Put its channels in order"),
        (AET[[2, 0, 1]], "AET", "as T, A, E. Put its channels in order"),
    ],
)
def test_a_refit_names_the_basis_that_an_array_is_in(fit, noise, mixing, basis, found, draws):
    samples = noise @ mixing.T
    for residual in (samples, 2.0 * np.fft.rfft(samples, axis=0)):
        with refused(found):
            fit.refit(residual, basis=basis, draws=draws)


def test_aet_is_noticed_at_another_level_and_under_loud_signals(fit, noise):
    with refused('basis="AET"'):
        fit.refit(30 * (noise + binaries(noise)) @ AET.T, draws=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        lambda x: 100 * x,
        lambda x: x + binaries(x),
        lambda x: x + merger(x),
        lambda x: x * [1.5, 1, 1],
        lambda x: x @ AET.T * [2**0.5, 2**0.5, 1] @ AET,  # the other AET's shape, not its level
        lambda x: x @ AET.T * [1, 1, 100] @ AET,
        lambda x: x + x.std() * np.random.default_rng(0).standard_normal(x.shape),
        lambda x: lp.synthesise(NOISE4A, 2).read(),
    ],
)
def test_signals_and_changed_noise_are_not_taken_for_another_basis(fit, noise, change):
    fit.refit(change(noise), draws=1)
    fit.refit(change(noise) @ AET.T, basis="AET", draws=1)


@pytest.mark.slow
def test_a_residual_may_lack_the_signals_of_the_first_fit(noise):
    loud = lp.TDI(noise + binaries(noise), 2.0, arms=NOISE5A.arms)
    fit = lp.fit(loud, "H2", replace(LAPLACE, lines=False, refine_knots=False))
    assert_close(fit.refit(noise).spectrum(0.01), NOISE5A.spectrum(0.01), 0.2)


def test_whitening_refuses_a_mislabelled_record_but_takes_one_of_signals(fit, noise):
    samples = noise[:50_000] @ AET.T
    samples[20_000:21_000] = np.nan
    with refused('basis="AET"'):
        fit.whiten(lp.TDI(samples, 2.0))
    fit.whiten(lp.TDI(samples, 2.0, basis="AET"))
    fit.whiten(lp.TDI(binaries(noise) + 1e-2 * noise, 2.0))
