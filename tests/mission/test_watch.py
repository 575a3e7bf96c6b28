"""The alarm, on days whose changes are put into the samples."""

from dataclasses import replace

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import NOISE5A
from lisanoise_psd.mission.assembly import empty_store
from lisanoise_psd.mission.bulletin import Bulletin
from lisanoise_psd.mission.state_folder import State

DAY, SLOW = 86_400.0, replace(NOISE5A, fs=0.25)


def day(index, model=SLOW, added=0.0):
    samples = lp.synthesise(model, 1, seed=700 + index).read() + added
    return lp.TDI(samples, 4.0, t0=index * DAY, arms=8.3)


def with_days(state, *days):
    for each in days:
        state = state.with_store(state.store.with_record(each))
    return state


def louder(kind, links, gain):
    levels = np.array(getattr(SLOW, kind)) * np.where(np.isin(np.arange(6), links), gain, 1)
    return replace(SLOW, **{kind: levels})


@pytest.fixture(scope="module")
def past():
    return with_days(State(empty_store(day(0), lp.Recipe())), *map(day, (0, 1, 2, 4, 5)))


def test_steady_noise_raises_none_and_gives_the_links_levels(past):
    assert past.watch.alarms == () and len(past.watch.tested) == 4
    model = replace(SLOW, filters="continuous")  # whose shapes are the design's
    levels = with_days(State(past.store.emptied()), day(0, model), day(1, model)).watch.levels
    power, error = np.array(levels[DAY])[:, 3:]
    assert np.all(np.abs(power - (np.array(SLOW.oms) / lp.NoiseModel().oms) ** 2) < 4 * error)
    assert np.all(error < 0.05 * power)


@pytest.mark.parametrize(
    ("model", "cause", "factor"),
    [
        (louder("oms", [4], 1.3), "oms_32", 1.3),
        (louder("oms", [1], 0.5), "oms_23", 0.5),
        (louder("oms", [0], 30), "oms_12", 30),
        (louder("test_mass", [2, 3], 3), "test_mass_31 + test_mass_13", 3),
        (louder("oms", range(6), 1.1), "all readouts", 1.1),
    ],
)
def test_a_step_is_named_once_and_lasts(past, model, cause, factor):
    raised = with_days(past, day(6, model))
    (alarm,) = Bulletin(past, raised).raised
    assert (alarm.start, alarm.status) == (6 * DAY, "new") and cause in alarm.causes
    assert alarm.factor == pytest.approx(factor, rel=0.25 if "test" in cause else 0.1)
    later = with_days(raised, *(day(index, model) for index in (7, 8)))
    assert [each.status for each in later.watch.alarms] == ["lasting"]
    assert not Bulletin(raised, later).raised and "It lasts" in Bulletin(raised, later).text()


def test_one_loud_day_passes_and_spoils_no_later_test(past):
    state = with_days(past, day(6, louder("oms", [2], 5)), day(7), day(8))
    assert [each.status for each in state.watch.alarms] == ["passed"]


def test_a_late_day_is_tested_too(past):
    state = with_days(past, day(3, louder("oms", [2], 1.5)), day(6))
    assert [(each.start, each.causes) for each in state.watch.alarms] == [(3 * DAY, ("oms_31",))]


@pytest.mark.slow
def test_the_alarms_do_not_depend_on_the_order_of_the_days(past):
    loud = [day(index, louder("oms", [2], 1.3)) for index in (6, 7, 8)]
    in_order, waiting = with_days(past, *loud), with_days(past, loud[1])
    late = with_days(waiting, loud[0])
    assert with_days(late, loud[2]).watch.alarms == in_order.watch.alarms
    assert "t = 604800 s is withdrawn" in Bulletin(waiting, late).text()
    backwards = with_days(State(past.store.emptied()), *loud, *map(day, (0, 1, 2, 4, 5)))
    (found,), (expected,) = backwards.watch.alarms, in_order.watch.alarms
    assert (found.start, found.status) == (expected.start, expected.status)
    assert found.factor == pytest.approx(expected.factor)


@pytest.mark.parametrize("gain", [3.6, 0.5])
def test_an_alarm_hides_no_second_change(past, gain):
    first = with_days(past, day(6, louder("oms", range(6), 1.2)))
    (second,) = Bulletin(first, with_days(first, day(7, louder("oms", range(6), gain)))).raised
    assert second.start == 7 * DAY and second.factor == pytest.approx(gain, rel=0.1)


def test_a_loud_end_that_is_cut_is_named(past):
    samples = day(6).read() * np.where(np.arange(21_600) > 19_500, 10, 1)[:, None]
    text = Bulletin(past, with_days(past, lp.TDI(samples, 4.0, t0=6 * DAY))).text()
    assert "A loud stretch was cut" in text and "100% usable" not in text


def test_noise_of_no_link_is_given_to_none(past):
    white = np.random.default_rng(0).normal(size=21_600)
    f = np.fft.rfftfreq(21_600, 4.0)
    hum = np.fft.irfft(np.fft.rfft(white) * np.exp(-(((f - 0.045) / 0.002) ** 2)))
    size = 2 * np.sqrt(SLOW.spectrum(0.045)[0, 0].real / 8)
    (alarm,) = with_days(past, day(6, added=np.outer(size * hum, [1, 0, 0]))).watch.alarms
    assert not alarm.causes and alarm.band[0] < 0.045 < alarm.band[1] < 0.056


def test_a_new_line_is_an_alarm_although_the_fit_masks_it(past):
    wave = np.outer(np.sin(2 * np.pi * 0.0123 * 4.0 * np.arange(21_600)), [3e-7, -1e-7, 0])
    (alarm,) = with_days(past, day(6, added=wave)).watch.alarms
    assert alarm.line and alarm.band[0] < 0.0123 < alarm.band[1]


@pytest.mark.slow
def test_the_galaxy_and_moving_arms_raise_none():
    """At three in a thousand days, three alarms would come in one of 400 such records."""
    model = replace(SLOW, orbits=lp.Orbits.keplerian(days=100), galaxy=0.25)
    tdi = lp.TDI(lp.synthesise(model, 90, seed=5).read(), 4.0, arms=model.orbits)
    state = State(empty_store(tdi, lp.Recipe()))
    watch = state.with_store(state.store.with_record(tdi)).watch
    assert len(watch.alarms) < 3 and len(watch.tested) == 89
