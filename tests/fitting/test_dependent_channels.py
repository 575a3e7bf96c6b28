"""Nearly dependent channels get a fit, or a line that says where they agree."""

import re

import numpy as np
import pytest
from scipy import fft

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE5A, refused

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FIRST, SECOND, THIRD = np.random.default_rng(3).standard_normal((3, 20_000))


def filtered(samples, gain):
    return fft.irfft(fft.rfft(samples) * gain(fft.rfftfreq(len(samples))))


def outside(low, high):
    return lambda f: (f < low) | (f > high)


@pytest.mark.parametrize(
    ("channels", "names"),
    [
        ([FIRST, FIRST], "column 1 agrees with column 0"),
        ([FIRST, THIRD, FIRST - 2 * THIRD], "column 2 agrees with a combination of column 0 and"),
    ],
)
def test_the_refusal_says_which_channels_agree_and_where(channels, names):
    samples = np.column_stack(channels)
    samples[:, -1] += filtered(SECOND, outside(0.2, 0.35))
    with pytest.raises(lp.InputError, match=names) as caught:
        lp.fit_series(samples, recipe=LAPLACE)
    band = re.search(r"within (\S+) to (\S+) Hz", str(caught.value)).groups()
    assert list(map(float, band)) == pytest.approx([0.2, 0.35], abs=0.01)


def test_the_band_that_the_refusal_leaves_can_be_fitted():
    samples = np.c_[FIRST, FIRST + filtered(SECOND, outside(0.2, 0.35))]
    fit = lp.fit_series(samples, recipe=lp.Recipe(engine="laplace", f_max=0.19))
    np.testing.assert_allclose(fit.spectrum(0.1).real, [[2, 2], [2, 4]], rtol=0.1)


@pytest.mark.parametrize("faint", [1e-4, 1e-5])
def test_the_faint_part_that_a_channel_does_not_share_is_measured(faint):
    own = filtered(SECOND, lambda f: faint + 30 * np.exp(-((f / 0.004) ** 2)))
    fit = lp.fit_series(np.c_[FIRST, THIRD, FIRST + THIRD + own], recipe=LAPLACE)
    assert 1 / np.linalg.inv(fit.spectrum(0.2))[2, 2].real == pytest.approx(2 * faint**2, rel=0.15)


@pytest.mark.parametrize("drift", [lambda t: t, lambda t: np.sin(9 * t), lambda t: np.sin(5e3 * t)])
def test_channels_under_one_loud_drift_are_not_duplicates(drift):
    common = drift(np.linspace(0, 1, len(FIRST)))[:, None]
    fit = lp.fit_series(1e-7 * np.c_[FIRST, SECOND] + common, recipe=LAPLACE)
    np.testing.assert_allclose(fit.spectrum(0.3) / 2e-14, np.eye(2), atol=0.1)


def test_a_channel_of_mere_rounding_in_most_of_the_band_gets_one_line():
    samples = np.c_[filtered(FIRST, lambda f: np.exp(-((f / 0.004) ** 2))), SECOND]
    with refused("singular"):
        lp.fit_series(samples, recipe=LAPLACE)


def test_a_hypothesis_without_cross_terms_outlives_one_that_is_singular(two_days):
    samples, other = two_days.read(), lp.synthesise(NOISE5A, 2, seed=7).read()[:, 0]
    samples[:, 1] = samples[:, 0] + filtered(other, lambda f: f < 0.04)
    tdi = lp.TDI(samples, 2.0, arms=NOISE5A.arms, trust_arms=True)
    result = lp.compare(tdi, hypotheses=["H0", "H2"], recipe=LAPLACE)
    assert list(result.fits) == ["H0"]
    assert "Hz, so the spectral matrix is singular" in result.failures["H2"]
