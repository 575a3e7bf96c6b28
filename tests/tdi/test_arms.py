from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import lisanoise_psd as lp
from helpers import NOISE5A, OTHER_AET, TIANQIN, UNEQUAL_ARMS, refused
from lisanoise_psd.preparation import pipeline
from lisanoise_psd.tdi.intake import tdi_intake


def prepared(samples, dt=2.0, **options):
    return pipeline.prepare(tdi_intake(lp.TDI(samples, dt, **options)), lp.Recipe(), [])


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


@pytest.mark.parametrize("arms", [1.0, 2.2, 16.6, 900.0])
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
    assert (result.geometry, result.plan.design, result.excised) == (None, None, ())
    assert "shows no TDI nulls" in caplog.text


def test_nulls_that_other_noise_fills_are_cut_wider(two_days):
    floor = 3e-8 * np.random.default_rng(0).standard_normal((len(two_days), 3))

    def cut(samples):
        return sum(high - low for low, high in prepared(samples).excised)

    assert cut(two_days.read() + floor) > 3 * cut(two_days.read())


@pytest.mark.parametrize("labels", [{}, {"arms": 8.3, "generation": 2}])
def test_filled_nulls_are_not_those_of_tdi_1_5_with_twice_the_arms(two_days, labels):
    floor = 3e-7 * np.random.default_rng(0).standard_normal((len(two_days), 3))
    data = lp.prepare(lp.TDI(two_days.read() + floor, 2.0, "Hz", **labels))
    assert (data.generation, np.mean(data.arms)) == (2, pytest.approx(8.3, rel=0.01))


@pytest.mark.slow
@pytest.mark.parametrize("labels", [{}, {"arms": 8.3}, {"generation": 2}])
@pytest.mark.parametrize(
    "sos",
    [
        signal.ellip(10, 0.1, 90, 0.04, fs=0.5, output="sos"),
        signal.cheby2(12, 70, 0.052, fs=0.5, output="sos"),
    ],
    ids=["elliptic", "chebyshev"],
)
def test_a_filters_edge_and_zeros_are_not_nulls(two_days, sos, labels):
    geometry = prepared(signal.sosfilt(sos, two_days.read(), axis=0), **labels).geometry
    assert geometry.generation == 2
    np.testing.assert_allclose(geometry.arms, 8.3, rtol=5e-4)


def test_nulls_are_found_in_a_smooth_roll_off(two_days):
    sos = signal.butter(6, 0.012, fs=0.5, output="sos")
    found = prepared(signal.sosfilt(sos, two_days.read(), axis=0))
    assert found.recipe.f_max == 0.1
    np.testing.assert_allclose(found.geometry.arms, 8.3, rtol=2e-4)


def test_a_filters_zeros_do_not_overrule_arms_that_have_no_null():
    sos = signal.ellip(4, 0.1, 60, 0.02, fs=0.5, output="sos")
    samples = signal.sosfilt(sos, lp.synthesise(TIANQIN, 2).read(), axis=0)
    assert prepared(samples, arms=0.578).geometry.arms == (0.578,) * 6


def test_trusted_arms_are_used_whatever_the_nulls_say(two_days):
    geometry = prepared(two_days.read(), arms=8.339, trust_arms=True).geometry
    assert (geometry.arms, geometry.generation) == ((8.339,) * 6, 2)


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize(
    ("model", "dt"),
    [
        (replace(NOISE5A, arms=8.339, generation=1.5), 10.0),
        (replace(NOISE5A, arms=10.007, generation=1.5, foreground=10), 15.0),
        (replace(NOISE5A, arms=8.339), 20.0),
        (TIANQIN, 2.0),
        (replace(TIANQIN, generation=1.5), 5.0),
    ],
)
def test_with_no_null_the_shape_gives_the_generation_and_mission(model, dt, labelled, caplog):
    samples = lp.synthesise(replace(model, fs=1 / dt, filters="continuous"), 3).read()
    geometry = prepared(samples, dt, arms=model.arms if labelled else None).geometry
    assert (geometry.arms, geometry.generation) == (model.arms, model.generation)
    assert not caplog.records


@pytest.mark.parametrize(("dt", "arms"), [(5.0, None), (6.0, None), (10.0, 8.3)])
def test_tdi_1_5_is_not_taken_for_tdi_2_with_shorter_arms(dt, arms):
    samples = lp.synthesise(replace(NOISE5A, generation=1.5, fs=1 / dt), 3).read()
    with refused("labelled TDI 2, but .* of TDI 1.5"):
        prepared(samples, dt, generation=2, arms=arms)


def test_the_other_aet_is_named(two_days, caplog):
    prepared(two_days.read(basis="AET"), basis="AET")
    assert not caplog.records
    prepared(two_days.read() @ OTHER_AET.T, basis="AET")
    assert "another definition of AET" in caplog.text
    unequal = lp.synthesise(replace(NOISE5A, arms=UNEQUAL_ARMS), 2).read()
    with refused("another definition of AET"):
        prepared(unequal @ OTHER_AET.T, basis="AET", arms=UNEQUAL_ARMS)


def test_aet_given_as_xyz_gets_a_warning(two_days, caplog):
    prepared(two_days.read(basis="AET"))
    assert "a wrong basis" in caplog.text


def test_loud_signals_that_end_are_not_a_filter(two_days):
    noise = np.random.default_rng(0).standard_normal((len(two_days), 3))
    sos = signal.butter(12, [2e-3, 0.012], "bandpass", fs=0.5, output="sos")
    found = prepared(two_days.read() + 100 * two_days.read().std() * signal.sosfilt(sos, noise, 0))
    assert (found.geometry.source, found.recipe.f_max) == ("nulls", 0.1)
