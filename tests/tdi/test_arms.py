from dataclasses import replace

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import NOISE5A, UNEQUAL_ARMS, refused
from lisanoise_psd.hypotheses.prepare_tdi import prepare_tdi


def prepared(samples, dt=2.0, **options):
    return prepare_tdi(lp.TDI(samples, dt, **options), lp.Recipe())


@pytest.mark.parametrize(
    ("arms", "generation", "fs"),
    [
        (8.3, 2, 0.5),
        (8.339, 2, 0.4),
        (10.007, 2, 0.5),
        (16.6, 2, 0.5),
        (8.339, 1.5, 0.2),
        (UNEQUAL_ARMS, 2, 0.5),
    ],
)
def test_arms_and_generation_are_found_from_the_nulls(arms, generation, fs):
    model = replace(NOISE5A, arms=arms, generation=generation, fs=fs)
    geometry = prepared(lp.synthesise(model, 14, seed=0).read(), 1 / fs).geometry
    assert (geometry.source, geometry.generation) == ("nulls", generation)
    np.testing.assert_allclose(geometry.arms, model.arms, rtol=5e-5)
    assert len(set(geometry.arms)) == len(set(model.arms))


def test_given_arms_are_used_as_they_are(two_days):
    geometry = prepared(two_days.read(), arms=8.3001).geometry
    assert (geometry.arms, geometry.source) == ((8.3001,) * 6, "given")


def test_given_arms_that_miss_the_nulls_are_refused(two_days):
    with refused(r"arms given \(8.33900 s\) disagree with the data's nulls, which give 8\.(29|30)"):
        prepared(two_days.read(), arms=8.339)


@pytest.mark.parametrize("arms", [1.0, 2.5, 16.6, 900.0])
def test_arms_that_are_far_off_are_refused_with_the_true_ones(two_days, arms):
    with refused(r"which give 8\.(29|30)\d+ s"):
        prepared(two_days.read(), arms=arms)


@pytest.mark.parametrize(("truth", "label"), [(1.5, 2), (2, 1.5)])
def test_a_wrong_generation_is_refused(truth, label):
    samples = lp.synthesise(replace(NOISE5A, generation=truth), 3).read()
    with refused(f"labelled TDI {label}, but its nulls are those of TDI {truth}"):
        prepared(samples, generation=label)


def test_arms_that_are_too_loose_for_the_band_get_a_warning(caplog):
    prepared(lp.synthesise(NOISE5A, 7).read())
    assert "known only to" not in caplog.text
    prepared(lp.synthesise(replace(NOISE5A, generation=1.5, arms=UNEQUAL_ARMS), 3).read())
    assert "known only to" in caplog.text


def test_arms_are_nominal_when_no_null_is_sampled():
    tdi = lp.synthesise(replace(NOISE5A, fs=0.05), 7, seed=0)
    assert prepared(tdi.read(), 20.0).geometry.source == "nominal"


def test_data_without_nulls_is_not_whitened_and_says_so(caplog):
    result = prepared(np.random.default_rng(0).standard_normal((50_000, 3)))
    assert (result.geometry, result.design, result.excised) == (None, None, ())
    assert "shows no TDI nulls" in caplog.text


def test_nulls_that_other_noise_fills_are_cut_wider(two_days):
    floor = 3e-8 * np.random.default_rng(0).standard_normal((len(two_days), 3))

    def cut(samples):
        return sum(high - low for low, high in prepared(samples).excised)

    assert cut(two_days.read() + floor) > 3 * cut(two_days.read())
