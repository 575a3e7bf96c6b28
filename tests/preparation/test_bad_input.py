import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import refused


@pytest.mark.parametrize(
    ("where", "values", "cause"),
    [
        (np.s_[:, 1], lambda x: np.nan, "every sample lies in a gap"),
        (np.s_[:], lambda x: 0.0, "every sample lies in a gap"),
        (np.s_[::10], lambda x: np.nan, "too little data"),
        (np.s_[0, 2], lambda x: np.inf, "Z is infinite at sample 0"),
        (np.s_[:, 0], lambda x: 0.0, "X is constant"),
        (np.s_[:, 1], lambda x: 0.1, "Y is constant"),
        (np.s_[:, 2], lambda x: x[:, 0], "Z duplicates X"),
        (np.s_[:, 2], lambda x: -x[:, 0] - x[:, 1], "Z is a linear combination of X and Y"),
    ],
)
def test_bad_samples_are_refused(two_days, where, values, cause):
    samples = two_days.read()
    samples[where] = values(samples)
    with refused(cause):
        lp.fit(lp.TDI(samples, 2.0))


@pytest.mark.parametrize("size", [0, 10, 5000])
def test_too_little_data_for_the_band_is_refused(two_days, size):
    with refused("too little data for the band"):
        lp.fit(lp.TDI(two_days.read(0, size), 2.0))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"eta": 0}, "eta is 0"),
        ({"eta": 1.5}, "eta is 1.5"),
        ({"eta": None}, "eta is None"),
        ({"n_bins": 100.5}, "whole number"),
        ({"chains": 1}, "chains is 1"),
        ({"knots": "random"}, "knots is 'random'"),
        ({"every": "a fortnight"}, "every is 'a fortnight'"),
        ({"every": 14}, "14d is two weeks"),
        ({"every": "1h"}, "too little data for the band"),
        ({"chains": 64, "draws": 100_000}, "draws would take"),
        ({"f_min": 0.2}, "below f_max"),
        ({"f_max": 0.3}, "Nyquist"),
        ({"block_duration": 3600}, "too little data for the band"),
        ({"block_duration": 1e-9}, "too little data for the band"),
        ({"f_min": 0.0301, "f_max": 0.03013}, "too little data"),
    ],
)
def test_a_setting_out_of_range_is_refused(two_days, settings, cause):
    with refused(cause):
        lp.fit(two_days, recipe=lp.Recipe(**settings))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda tdi: lp.fit(tdi, "H3"), "hypothesis is 'H3'"),
        (lambda tdi: lp.fit(tdi, recipe="best"), "recipe is 'best'"),
        (lambda tdi: lp.fit(tdi, seed=-1), "seed is -1"),
        (lambda tdi: lp.fit(tdi.read()), "not a TDI record"),
        (lambda tdi: lp.compare(tdi, reference="noise5a"), "Give a NoiseModel"),
        (lambda tdi: lp.compare(tdi, lp.NoiseModel(fs=0.1)), "filters end at 0.05 Hz"),
    ],
)
def test_a_bad_argument_is_refused(two_days, call, cause):
    with refused(cause):
        call(two_days)
