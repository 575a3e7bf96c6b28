from dataclasses import replace

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import NOISE4A, NOISE5A, refused, relative_to
from lisanoise_psd.instrument.noise_model import link_spectra

FREQUENCY = np.geomspace(1e-4, 0.1, 300)
TOML = 'preset = "noise5a"  # µ\ngeneration = 1.5\narms = [8.1, 8.2, 8.3, 8.4, 8.5, 8.6]\n'


@pytest.mark.parametrize("generation", [1.5, 2])
@pytest.mark.parametrize("arms", [8.3, (8.30, 8.25, 8.36, 8.37, 8.24, 8.29)])
@pytest.mark.parametrize("filters", ["discrete", "continuous"])
def test_analytic_and_segwo_references_agree_to_1e_8(generation, arms, filters):
    model = replace(NOISE5A, generation=generation, arms=arms, filters=filters)
    analytic, segwo = model.spectrum(FREQUENCY), model.spectrum(FREQUENCY, builder="segwo")
    deviation = np.sqrt(np.einsum("fjj->fj", segwo).real)
    assert np.abs((analytic - segwo) / deviation[:, :, None] / deviation[:, None]).max() < 1e-8


def test_a_foreground_and_orbits_are_the_same_in_both_builders():
    model = replace(NOISE5A, foreground=10, orbits=lp.Orbits.keplerian(100))
    analytic, segwo = (model.spectrum(FREQUENCY, t=5e6, builder=b) for b in ("analytic", "segwo"))
    np.testing.assert_allclose(relative_to(analytic, segwo) - np.eye(3), 0, atol=1e-6)
    with refused("t, which a model with orbits needs"):
        model.spectrum(FREQUENCY)


def test_a_foreground_has_the_stated_level_in_a_and_e_and_spares_t():
    with_it, bare = (replace(NOISE4A, foreground=n).spectrum(1e-3, basis="AET") for n in (10, 0))
    np.testing.assert_allclose(with_it.diagonal() / bare.diagonal(), [11, 11, 1], rtol=1e-3)


def test_equal_links_give_the_textbook_aet_spectra():
    f, c = FREQUENCY, 299_792_458.0
    x = 2 * np.pi * f * 8.3
    oms = (7.9e-12 * 2 * np.pi * f / c) ** 2 * (1 + (2e-3 / f) ** 4)
    test_mass = (2.4e-15 / (2 * np.pi * f * c)) ** 2 * (1 + (4e-4 / f) ** 2) * (1 + (f / 8e-3) ** 4)
    common = 32 * np.sin(x) ** 2 * np.sin(2 * x) ** 2
    a = common * ((2 + np.cos(x)) * oms + 2 * (3 + 2 * np.cos(x) + np.cos(2 * x)) * test_mass)
    t = 4 * common * np.sin(x / 2) ** 2 * (oms + 4 * np.sin(x / 2) ** 2 * test_mass)
    model = replace(NOISE4A, filters="continuous", test_mass_break=8e-3)
    found = model.spectrum(f, basis="AET", units="fractional")
    expected = np.column_stack([a, a, t])[:, :, None] * np.eye(3)
    np.testing.assert_allclose(relative_to(found, expected) - np.eye(3), 0, atol=1e-7)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_discrete_link_spectra_are_lisainstruments():
    from lisainstrument.noisy.noise_defs_lisa import NoiseDefOMS, NoiseDefTestMass

    test_mass = NoiseDefTestMass(2.4e-15, "original-stationary", 4e-4, 8e-3, 0, 1e-6, 0.5, "tm")
    oms = NoiseDefOMS(7.9e-12, f_min_hz=1e-6, f_knee_hz=2e-3, f_sample=0.5, name="oms")
    links = link_spectra(replace(NOISE4A, test_mass_break=8e-3), FREQUENCY) / 2.816e14**2
    np.testing.assert_allclose(links[:, 0], 2 * oms.discrete_psd_twosided(FREQUENCY), rtol=1e-3)
    velocity = 2 * test_mass.discrete_psd_twosided(FREQUENCY)
    np.testing.assert_allclose(links[:, 6], velocity / 299_792_458.0**2, rtol=1e-3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_toml_file_amends_a_preset_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "model.toml"
    path.write_text(TOML, encoding, newline=newline)
    expected = replace(NOISE5A, generation=1.5, arms=(8.1, 8.2, 8.3, 8.4, 8.5, 8.6))
    assert lp.NoiseModel.from_toml(path) == expected


def test_levels_by_link_are_put_in_link_order(tmp_path):
    path = tmp_path / "model.toml"
    path.write_text("test_mass = 3e-15\noms = {12=1, 13=4, 21=6, 23=2, 31=3, 32=5}")
    model = lp.NoiseModel.from_toml(path)
    assert (model.oms, model.test_mass) == ((1, 2, 3, 4, 5, 6), (3e-15,) * 6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "levels are missing"),
        ("oms = ", "not valid TOML"),
        ("OMS = 1e-12", "'OMS' is unknown"),
        ('preset = "noise6"', "preset is 'noise6'"),
        ('preset = "noise4a"\noms = [1e-12, 2e-12]', "oms has 2 values"),
        ('preset = "noise4a"\noms = "7.9e-12"', "oms is '7.9e-12'"),
        ('preset = "noise4a"\noms = {12 = 1e-12}', "links"),
        ('preset = "noise4a"\ntest_mass = -1', "test_mass is -1"),
        ('preset = "noise4a"\nfs = inf', "fs is inf"),
        ('preset = "noise4a"\ngeneration = 1', "generation is 1"),
    ],
)
def test_a_bad_toml_file_is_refused_by_name(tmp_path, text, cause):
    path = tmp_path / "model.toml"
    path.write_text(text)
    with refused(f"model.toml.*{cause}"):
        lp.NoiseModel.from_toml(path)


@pytest.mark.parametrize("frequency", [0.0, -1.0, 0.3, np.nan])
def test_a_frequency_outside_the_model_is_refused(frequency):
    with refused("no value at"):
        NOISE4A.spectrum([0.01, frequency])
