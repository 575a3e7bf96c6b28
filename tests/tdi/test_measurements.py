"""lisainstrument's clocks, and the first versions' files. `interop` has their real writers."""

import h5py
import numpy as np
import pytest
from pytdi import Data

import lisanoise_psd as lp
from helpers import refused, welch
from lisanoise_psd.tdi.conventions import LINKS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def simulated(path, offsets, drifts):
    from lisainstrument import Instrument

    instrument = Instrument(
        size=10_000,
        dt=1.0,
        seed=0,
        physics_upsampling=1,
        aafilter=None,
        lock="six",
        fplan=0.0,
        orbits=dict.fromkeys(LINKS, 8.0),
        clock_offsets=dict(zip("123", offsets, strict=True)),
        clock_freqoffsets=dict(zip("123", drifts, strict=True)),
        clock_asds=0.0,
        clock_freqlindrifts=0.0,
        clock_freqquaddrifts=0.0,
    )
    instrument.disable_all_noises(excluding=["test-mass", "oms", "clock"])
    instrument.export_hdf5(str(path))
    return path


@pytest.fixture(scope="module")
def ideal(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("ideal") / "a.h5", (0, 0, 0), (0, 0, 0))


@pytest.mark.parametrize(
    ("offsets", "drifts"), [((0, 5, -9.3), (0, 0, 0)), ((0, 0, 0), (0, 2e-4, -1e-4))]
)
def test_the_clocks_change_neither_the_arms_nor_t(tmp_path, ideal, offsets, drifts):
    records = lp.load_tdi(simulated(tmp_path / "a.h5", offsets, drifts)), lp.load_tdi(ideal)
    np.testing.assert_allclose(records[0].arms, 8, atol=2e-3)
    first = max(tdi.t0 for tdi in records)
    found, expected = (
        welch(tdi.read(round(first - tdi.t0), basis="AET")[:9000], 1, 3000, "blackman")[1]
        for tdi in records
    )
    ratio = np.einsum("fii->fi", found / expected).real[4:75]
    np.testing.assert_allclose(ratio, 1, atol=0.1)


@pytest.mark.parametrize(
    ("version", "names"), [("1.9", ("isi", "tmi", "rfi")), ("1.0", ("isc", "tm", "ref"))]
)
def test_a_version_1_file_gives_what_version_2_gives(tmp_path, ideal, version, names):
    data = Data.from_instrument(str(ideal))

    def by_link(values, prefix):
        columns = [np.broadcast_to(values[f"{prefix}_{link}"], 10_000) for link in LINKS]
        return np.rec.fromarrays(columns, names=LINKS)

    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs.update(version=version, fs=1.0, t0=0.0, central_freq=2.8e14)
        file["mprs"] = by_link(data.delays, "d")
        for name, kind in zip(names, ("sci", "tmi", "ref"), strict=True):
            file[f"{name}_carrier_fluctuations"] = by_link(data.measurements, kind)
    tdi = lp.load_tdi(tmp_path / "a.h5")
    np.testing.assert_array_equal(tdi.read(), lp.load_tdi(ideal).read())
    assert tdi.laser_frequency == 2.8e14


def test_a_version_1_orbit_file_is_read(tmp_path):
    orbits, times = lp.Orbits.keplerian(3), 3600.0 * np.arange(72)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["tcb/t"] = times
        for link, arm in zip(LINKS, orbits.at(times).T, strict=True):
            file[f"tcb/l_{link}"] = np.rec.fromarrays([arm + 1, arm], names=["ppr", "tt"])
    np.testing.assert_allclose(lp.Orbits.from_file(tmp_path / "a.h5").at(1e5), orbits.at(1e5))
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        del file["tcb/l_21"]
    with refused("no dataset tcb/l_21"):
        lp.Orbits.from_file(tmp_path / "a.h5")
