"""The catalogue's noises are lisainstrument's, and the synthesiser draws what the model says."""

import json
import logging
from dataclasses import replace

import h5py
import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import FREQUENCY, UNEQUAL_ARMS, assert_close, refused, relative_to, welch
from lisanoise_psd.instrument.component import as_plain_data
from lisanoise_psd.instrument.entries import ENTRIES
from lisanoise_psd.instrument.noise_model import link_spectra
from lisanoise_psd.simulation.simulated_file import simulate_file
from lisanoise_psd.tdi.conventions import LINKS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SILENT = lp.NoiseModel(oms=1e-30, test_mass=1e-30, arms=UNEQUAL_ARMS)
SIX = np.array([1.0, 2.0, 0.5, 1.5, 0.7, 1.2])
HEATER = lp.Component("heater", {"test_mass_12": 1, "test_mass_13": -2}, lambda f: 2e-18 / f)


def by_link(values):
    return dict(zip(LINKS, np.broadcast_to(values, 6).tolist(), strict=True))


def measurements(path, size, keep, **settings):
    from lisainstrument import Instrument

    logging.getLogger("lisainstrument").setLevel(logging.ERROR)
    usual = {"dt": 2.0, "physics_upsampling": 1, "aafilter": None, "lock": "six", "fplan": 0.0}
    instrument = Instrument(size=size, seed=0, orbits=by_link(UNEQUAL_ARMS), **usual | settings)
    instrument.disable_all_noises(excluding=keep)
    instrument.disable_dopplers()
    instrument.export_hdf5(str(path))
    return path


def assert_has_matrix(samples, model, tolerance, t=None):
    """In each of three bands below the first null. The floor is for a noise of lower rank."""
    f, found = welch(samples, 1 / model.fs, 4000, ("kaiser", 14), noverlap=3000)
    for low, high in ((0.002, 0.008), (0.008, 0.018), (0.018, 0.027)):
        own = (low < f) & (f < high)
        true = model.spectrum(f[own], t=t)
        floor = 1e-2 * true.trace(0, 1, 2)[:, None, None] * np.eye(3)
        error = relative_to(found[own] - true, true + floor).mean(0)
        np.testing.assert_allclose(error, 0, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fields", "keep", "settings"),
    [
        ({"backlink": 3e-12 * SIX}, "backlink", {"backlink_asds": by_link(3e-12 * SIX)}),
        (
            {"reference_readout": 3e-12 * SIX},
            "oms",
            {"oms_asds": (0, 0, 0, 0, by_link(3e-12 * SIX), 0)},
        ),
        (
            {"test_mass_readout": 1e-12 * SIX},
            "oms",
            {"oms_asds": (0, 0, by_link(1e-12 * SIX), 0, 0, 0)},
        ),
        ({"mosa_jitter": 2e-9}, "angular-jitters", {"sc_angular_jitter_asds": (0, 0, 0)}),
        ({"spacecraft_jitter": 5e-9}, "angular-jitters", {"mosa_angular_jitter_asds": (0, 0)}),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_a_noise_alone_is_lisainstruments_through_pytdi(tmp_path, fields, keep, settings):
    path = measurements(tmp_path / "raw.h5", 250_000, keep, **settings)
    model = replace(SILENT, flattening=5e-5, **fields)
    assert_has_matrix(lp.load_tdi(path).read(), model, 0.08)
    read = lp.NoiseModel.from_lisainstrument(path)
    np.testing.assert_allclose(read.spectrum(FREQUENCY), model.spectrum(FREQUENCY), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["correlated_readouts", "correlated_test_masses"])
def test_a_correlated_noise_is_one_series_in_two_of_pytdis_beatnotes(tmp_path, name):
    """lisainstrument has no such noise, so the left MOSAs' own is copied to the right ones."""
    from pytdi import Data, michelson

    left = by_link([1, 1, 1, 0, 0, 0])
    if name == "correlated_readouts":
        level, kind, keep = 3e-12, "sci", "oms"
        settings = {"oms_asds": ({k: level * v for k, v in left.items()}, 0, 0, 0, 0, 0)}
    else:
        level, kind, keep = 1e-15, "tmi", "test-mass"
        settings = {"testmass_asds": {k: level * v for k, v in left.items()}}
    with h5py.File(measurements(tmp_path / "raw.h5", 250_000, keep, **settings)) as file:
        own = [file[f"debug/{kind}_carrier_fluctuations/{link}"][()] for link in LINKS[:3]]
    beatnotes = {f"{k}_{link}": 0 * own[0] for k in ("sci", "tmi", "ref") for link in LINKS}
    beatnotes |= {f"{kind}_{link}": own[int(link[0]) - 1] for link in LINKS}
    data = Data(beatnotes, {f"d_{k}": v for k, v in by_link(UNEQUAL_ARMS).items()}, 0.5)
    channels = [getattr(michelson, f"{c}2").build(**data.args)(beatnotes) for c in "XYZ"]
    model = replace(SILENT, test_mass_break=8e-3, flattening=5e-5, **{name: level})
    assert_has_matrix(np.transpose(channels)[200:-200], model, 0.08)


@pytest.mark.slow
def test_the_preset_and_a_files_metadata_are_lisainstruments_defaults(tmp_path):
    from lisainstrument import Instrument
    from lisainstrument.noisy.noise_defs_lisa import NoiseDefTestMass

    instrument = Instrument(size=2000, lock="six", fplan=0.0)
    instrument.disable_clock_noise()
    instrument.export_hdf5(str(tmp_path / "raw.h5"))
    read, preset = lp.NoiseModel.from_lisainstrument, lp.NoiseModel.preset("lisainstrument")
    jittering = replace(preset, mosa_jitter=2e-9, spacecraft_jitter=5e-9)
    f = FREQUENCY[FREQUENCY < 0.025]
    assert_close(read(tmp_path / "raw.h5", tilt=False).spectrum(f), preset.spectrum(f), 1e-3)
    assert_close(read(tmp_path / "raw.h5").spectrum(f), jittering.spectrum(f), 1e-3)

    relaxed = NoiseDefTestMass(3e-15, "lowfreq-relax-stationary", 4e-4, 8e-3, 1e-4, 5e-5, 16, "tm")
    ours = link_spectra(replace(lp.NoiseModel.preset("mojito"), flattening=5e-5), f)[:, 6]
    velocity = 2 * relaxed.discrete_psd_twosided(f)
    np.testing.assert_allclose(ours * (299_792_458 / 2.816e14) ** 2, velocity, rtol=1e-3)


def test_the_backlink_is_in_the_span_of_the_links():
    """(O_ij + O_ji) / 2 − T_ij / 4, which is why no data tells it from a break."""
    white = replace(SILENT, filters="continuous", oms_knee=0.0, backlink_knee=0.0)
    masses = replace(white, test_mass=3e-12, test_mass_knee=0.0).spectrum(FREQUENCY)
    masses *= (2 * np.pi * FREQUENCY[:, None, None]) ** 4
    expected = replace(white, oms=3e-12).spectrum(FREQUENCY) - masses / 4
    found = replace(white, backlink=3e-12).spectrum(FREQUENCY)
    np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(found).max())


@pytest.fixture(scope="module")
def everything():
    own = lp.Component("own", matrix=replace(SILENT, oms=1e-11 * SIX).spectrum)
    levels = {name: 2 * entry.usual for name, entry in ENTRIES.items()}
    return replace(lp.NoiseModel(arms=UNEQUAL_ARMS), components=[HEATER, own], **levels)


def test_segwo_builds_the_same_matrix(everything):
    assert_close(
        everything.spectrum(FREQUENCY, builder="segwo"), everything.spectrum(FREQUENCY), 1e-6
    )


@pytest.mark.parametrize("orbits", [None, lp.Orbits.keplerian(3)], ids=["fixed", "moving"])
def test_the_synthesiser_draws_them_and_leaves_the_links_samples_alone(everything, orbits):
    model = replace(everything, orbits=orbits)
    samples = lp.synthesise(model, 2.5).read()
    assert_has_matrix(samples, model, 0.08, t=1e5)
    links = lp.synthesise(lp.NoiseModel(arms=UNEQUAL_ARMS, orbits=orbits), 2.5).read()
    rest = lp.synthesise(replace(model, oms=1e-30, test_mass=1e-30), 2.5).read()
    np.testing.assert_allclose(samples, links + rest, atol=1e-9 * samples.std())


@pytest.mark.slow
def test_the_real_simulator_takes_them_too(everything, tmp_path):
    simulate_file(tmp_path / "tdi.h5", everything, 2.5, 0, fast=False)
    assert_has_matrix(lp.load_tdi(tmp_path / "tdi.h5").read(), everything, 0.08)
    with h5py.File(tmp_path / "tdi.h5") as file:
        assert json.loads(file.attrs["description"])["model"]["components"] == ["heater", "own"]


def test_a_table_follows_its_function_into_the_nulls_and_over_a_bump(everything):
    f = np.concatenate([np.geomspace(1e-4, 0.1, 3001), 1 / 8.3 / 4 + np.geomspace(1e-6, 1e-3, 50)])
    model = lp.NoiseModel.preset("noise5a")
    table = as_plain_data(lp.Component("own", matrix=model), (1e-4, 0.1)).matrix
    assert_close(table(f), model.spectrum(f), 5e-3)
    bump = lp.Component("bump", {"oms_12": 1}, lambda f: np.exp(-(((f - 0.0123) / 5e-5) ** 2)))
    table = as_plain_data(bump, (1e-4, 0.1)).asd
    np.testing.assert_allclose(table(f), bump.asd(f), atol=1e-3)
    assert len(as_plain_data(HEATER, (1e-4, 0.1)).asd.frequency) == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"enters": {"test_mass_14": 1}, "asd": 1}, "test_mass_14.*oms_12.*test_mass_21"),
        ({"enters": {"test_mass_12": 1, "oms_12": 1}, "asd": 1}, "whose units differ"),
        ({"enters": {"oms_12": np.nan}, "asd": 1}, "factor for oms_12"),
        ({"enters": "oms_12", "asd": 1}, "has no factors"),
        ({"enters": {"oms_12": 0}, "asd": 1}, "enters nothing"),
        ({"enters": {"oms_12": 1}}, "enters and asd"),
        ({"enters": {"oms_12": 1}, "asd": -1}, "asd is -1"),
        ({"enters": {"oms_12": 1}, "asd": lambda f: f - 0.01}, "negative.* at 0.0001 Hz"),
        ({"enters": {"oms_12": 1}, "asd": lambda f: np.sqrt(0.01 - f)}, "not finite at 0.01"),
        ({"enters": {"oms_12": 1}, "asd": ([2, 1], [1, 1])}, "ascending"),
        ({"matrix": lambda f: np.diag([1, 1, -1])}, "not positive semidefinite"),
        ({"matrix": ([1, 2], [np.tri(3)] * 2)}, "not Hermitian"),
        ({"matrix": lambda f: np.eye(2)}, "shape"),
        ({"matrix": lambda f: np.eye(3), "freedom": -1}, "freedom"),
    ],
)
def test_a_component_that_makes_no_sense_is_refused(arguments, words):
    with refused(f"The component heater: .*{words}"):
        lp.Component("heater", **arguments)


def test_a_model_that_makes_no_sense_is_refused(tdi_file):
    with refused("backlink is -1"):
        lp.NoiseModel(backlink=-1)
    with refused("each of its 9"):
        lp.NoiseModel(spacecraft_jitter=SIX)
    with refused("Two components are called 'heater'"):
        lp.NoiseModel(components=[HEATER, HEATER])
    with refused("metadata has no"):
        lp.NoiseModel.from_lisainstrument(tdi_file)
