import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lisanoise_psd as lp
from helpers import random_spectra, refused, welch
from lisanoise_psd.tdi.conventions import rotate_series, rotate_spectrum

SAMPLES = np.random.default_rng(0).standard_normal((256, 3))


def test_aet_follows_the_papers_definition():
    x, y, z = SAMPLES.T
    expected = [(z - x) / 2**0.5, (x - 2 * y + z) / 6**0.5, (x + y + z) / 3**0.5]
    np.testing.assert_allclose(lp.TDI(SAMPLES, 2.0).read(basis="AET").T, expected, atol=1e-14)
    np.testing.assert_allclose(
        lp.TDI(np.transpose(expected), 2.0, basis="AET").read(), SAMPLES, atol=1e-14
    )


@given(st.integers(0, 2**32 - 1))
def test_the_rotation_makes_a_round_trip(seed):
    rng = np.random.default_rng(seed)
    series, spectra = rng.standard_normal((8, 3)), random_spectra(rng, 8, 3)
    for rotate, values in ((rotate_series, series), (rotate_spectrum, spectra)):
        back = rotate(rotate(values, "XYZ", "AET"), "AET", "XYZ")
        np.testing.assert_allclose(back, values, atol=1e-12)


def test_rotating_the_matrix_equals_rotating_the_series():
    _, xyz = welch(SAMPLES, 1.0, 64)
    _, aet = welch(rotate_series(SAMPLES, "XYZ", "AET"), 1.0, 64)
    np.testing.assert_allclose(rotate_spectrum(xyz, "XYZ", "AET"), aet, atol=1e-12)


def test_fractional_frequency_is_hz_over_the_laser_frequency():
    np.testing.assert_allclose(lp.TDI(SAMPLES, 2.0).read(units="fractional"), SAMPLES / 2.816e14)
    other = lp.TDI(SAMPLES.astype(np.float32), 2.0, "fractional", laser_frequency=1e14)
    assert other.read().dtype == np.float64
    np.testing.assert_allclose(other.read(3, 9, units="Hz"), 1e14 * SAMPLES[3:9], rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"xyz": SAMPLES.T}, "Transpose"),
        ({"xyz": SAMPLES[:, :2]}, "three channels"),
        ({"xyz": [[1.0, 2.0], [1.0], [2.0, 3.0]]}, "unequal length"),
        ({"xyz": SAMPLES + 0j}, "real numbers"),
        ({"gaps": [1.0, 2.0]}, "list of pairs"),
        ({"gaps": [(1e6, 2e6)]}, "outside the data"),
        ({"dt": 0}, "dt is 0"),
        ({"dt": float("nan")}, "dt is nan"),
        ({"units": "strain"}, "units is 'strain'"),
        ({"arms": [8.3, 8.3]}, "2 values"),
        ({"arms": 2.5e9}, "seconds"),
        ({"arms": -8.3}, "arms is -8.3"),
        ({"generation": 3}, "generation is 3"),
    ],
)
def test_a_bad_record_is_refused(changes, cause):
    with refused(cause):
        lp.TDI(**{"xyz": SAMPLES, "dt": 2.0, **changes})


def test_only_arms_that_are_there_can_be_trusted(tdi_file, run):
    assert lp.TDI(SAMPLES, 2.0, arms=8.3, trust_arms=True).trust_arms
    assert lp.load_tdi(tdi_file, arms=8.3, trust_arms=True, t_min="+1h").trust_arms
    assert not lp.load_tdi(tdi_file, arms=8.3).trust_arms
    with refused("no arms to trust"):
        lp.TDI(SAMPLES, 2.0, trust_arms=True)
    assert "no arms to trust" in run("inspect", tdi_file, "--trust-arms")[2]


@pytest.mark.parametrize(
    ("arms", "cause"),
    [
        (2.5e6, "metres or km"),
        (8339, "milliseconds"),
        (2.5, "LISA's in Gm"),
        (3, "Taiji's in Gm"),
        (0.17, "TianQin's in Gm"),
        (577, "TianQin's in ms"),
        (lp.Orbits([0, 3e6], np.full((2, 6), 5.0)), "the first LISA's in Gm"),
        (2.8e-8, "no constellation"),
        ((8.3, 2.5, 2.5, 2.5, 2.5, 8.3), "no constellation"),
    ],
)
def test_arms_in_another_unit_are_refused(two_days, tdi_file, arms, cause):
    with refused(cause):
        lp.TDI(two_days.read(), 2.0, arms=arms)
    with refused(cause):
        lp.load_tdi(tdi_file, arms=arms)


@pytest.mark.parametrize("generation", [1.5, 2])
def test_arms_that_only_look_like_a_length_stand_if_their_null_is_there(generation):
    for arm in (2.5, 3.0, 5.0):
        samples = lp.synthesise(lp.NoiseModel(arms=arm, generation=generation), 0.5).read()
        assert lp.TDI(samples, 2.0, arms=arm).arms == (arm,) * 6
    for arm in (0.58, 8.3, 10.0, 16.7):
        assert lp.TDI(SAMPLES, 2.0, arms=arm).arms == (arm,) * 6
    assert lp.TDI(SAMPLES, 2.0, arms=2.5, trust_arms=True).arms == (2.5,) * 6
