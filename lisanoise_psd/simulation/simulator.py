"""TDI noise from the real simulator: lisainstrument's measurements, combined by PyTDI."""

import importlib.util
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd._files import new_hdf5, open_hdf5
from lisanoise_psd._progress import report_progress
from lisanoise_psd.instrument.entries import ENTRIES, entry_levels
from lisanoise_psd.instrument.noise_model import NoiseModel
from lisanoise_psd.tdi import clocks
from lisanoise_psd.tdi.combination import Combination, margin
from lisanoise_psd.tdi.conventions import LINKS
from lisanoise_psd.tdi.measurements import measurements_in
from lisanoise_psd.tdi.orbits import SPACING, Orbits, arms_and_rates, check_spans
from lisanoise_psd.tdi.ranging import Delays, track_of

Noises = Literal["links", "all"]

# The catalogue's noises that it has. With "all", those that a model lacks are at its defaults.
SIMULATED = "backlink", "reference_readout", "test_mass_readout", "mosa_jitter", "spacecraft_jitter"

_CHUNK = 2**16  # samples
_NO_BREAK = 1e4  # Hz: a break this far above the band changes nothing
# Below this the simulator flattens its red noises. Its default, 5e-5 Hz, bends our band.
_LOWEST_FREQUENCY = 1e-6  # Hz
# lisainstrument's defaults, with the filter's edges as shares of the sampling rate.
_UPSAMPLING, _ATTENUATION, _EDGES, _FILTER_DELAY = 4, 240.0, (0.275, 0.725), 18  # dB; samples
_SIDEBAND_READOUTS = 1.25e-11, 3.38e-12, 7.9e-12  # m/√Hz
_CLOCK_DRIFT = 3e-6  # s/s: the most by which its clocks part, over two years


def is_installed() -> bool:
    """Whether the extra `sim` is there."""
    return importlib.util.find_spec("lisainstrument") is not None


def check_can_simulate(model: NoiseModel) -> None:
    """Refuse what lisainstrument cannot do."""
    if not is_installed():
        raise InputError(
            "lisainstrument is not installed. Install this package with its extra [sim], "
            "or use --fast."
        )
    if model.filters != "discrete":
        raise InputError(
            'lisainstrument shapes noise with discrete filters. Set filters = "discrete", '
            "or use --fast."
        )


def simulated(
    folder: Path, raw: Path, model: NoiseModel, size: int, seed: int, noises: Noises = "links"
) -> Iterator[Float[np.ndarray, "n 3"]]:
    """Yield `size` samples of X, Y and Z in Hz from t = 0, in chunks, without clock noise.

    The measurements are written to `raw`. `folder` is for scratch.
    """
    arms, everything = np.array(model.orbits.arms if model.orbits else model.arms), noises == "all"
    pad = margin(arms.max(), model.fs, everything * _CLOCK_DRIFT * size / model.fs)
    _write_measurements(raw, model, arms, range(-pad, size + pad), seed, noises, folder)
    with open_hdf5(raw) as file:
        source = measurements_in(raw, file)
    yield from Combination(
        source=source,
        delays=Delays(source, 0),
        generation=model.generation,
        pad=pad,
        synchronise=everything and clocks.disagree(track_of(source, 0).ranges),
        without_clock=everything,
    ).chunks(range(pad, size + pad))


def _write_measurements(
    path: Path,
    model: NoiseModel,
    arms: np.ndarray,
    span: range,
    seed: int,
    noises: Noises = "links",
    folder: Path | None = None,
) -> None:
    """Run lisainstrument, which streams to `path`. Its orbit file goes in `folder`, or beside."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lisaconstants")  # about constants not used here
        from lisainstrument import Instrument, SchedulerConfigSerial

    start, stop = span.start / model.fs, span.stop / model.fs
    orbits: str | dict[str, float] = _by_link(model.arms)
    if model.orbits:
        check_spans(model.orbits, 0.0, stop + start)
        orbits = write_orbits((folder or path.parent) / "orbits.h5", model.orbits, start, stop)
    settings: dict[str, Any] = {
        "t0": start,
        "physics_upsampling": 1,
        "aafilter": None,
        "lock": "six",
        "fplan": 0.0,  # unused by six free lasers; the default would log a warning
        "noises_f_min_hz": _LOWEST_FREQUENCY,
    }
    if noises == "all":
        from lisainstrument.instru.instru_defaults import LOCKING_BEATNOTES_HZ

        settings = {
            "t0": start + _FILTER_DELAY / model.fs,
            "physics_upsampling": _UPSAMPLING,
            "aafilter": ("kaiser", _ATTENUATION, *(edge * model.fs for edge in _EDGES)),
            "fplan": dict(LOCKING_BEATNOTES_HZ),
            "delay_clock_max": math.ceil(_CLOCK_DRIFT * (stop - start)),
        }
    instrument = Instrument(
        size=len(span),
        dt=1 / model.fs,
        seed=seed,
        orbits=orbits,
        orbit_dataset="tcb/ltt" if model.orbits else "tps/ppr",
        delay_isc_min=float(arms.min()) / 2,
        delay_isc_max=float(arms.max()) * 2,
        central_freq=model.laser_frequency,
        **settings | _noise_settings(model, noises),
    )
    if not model.orbits:
        instrument.disable_dopplers()
    if noises == "links":
        instrument.disable_all_noises(excluding=["test-mass", "oms", "backlink", "angular-jitters"])
    report_progress("Running lisainstrument", 0, 1)
    instrument.export_hdf5(str(path), cfgscheduler=SchedulerConfigSerial(chunk_size=_CHUNK))
    report_progress("Running lisainstrument", 1, 1)


def _noise_settings(model: NoiseModel, noises: Noises) -> dict[str, Any]:
    """Return the arguments of `Instrument` that give the model's noises."""
    everything = noises == "all"
    backlink, reference, readout, mosa, spacecraft = (
        entry_levels(name, model) if everything else getattr(model, name) for name in SIMULATED
    )
    carriers = map(_by_link, (model.oms, readout, reference))
    readouts = zip(carriers, np.multiply(_SIDEBAND_READOUTS, everything).tolist(), strict=True)
    by_spacecraft = np.broadcast_to(spacecraft, ENTRIES["spacecraft_jitter"].size).reshape(3, -1)
    by_mosa = np.broadcast_to(mosa, ENTRIES["mosa_jitter"].size).reshape(2, -1)
    settings = {
        "testmass_asds": _by_link(model.test_mass),
        "testmass_fknees": _by_link(model.test_mass_knee),
        "testmass_fbreak": _by_link(model.test_mass_break or _NO_BREAK),
        "oms_asds": tuple(level for pair in readouts for level in pair),
        "oms_fknees": _by_link(model.oms_knee),
        "backlink_asds": _by_link(backlink),
        "backlink_fknees": _by_link(model.backlink_knee),
        "sc_angular_jitter_asds": tuple(
            dict(zip("123", row, strict=True)) for row in by_spacecraft.tolist()
        ),
        "sc_angular_jitter_fknees": (model.jitter_knee,) * 3,
        "mosa_angular_jitter_asds": tuple(map(_by_link, by_mosa)),
        "mosa_angular_jitter_fknees": (model.jitter_knee,) * 2,
        "ttl_coeffs": tuple(map(_by_link, model.tilt_couplings)),
    }
    if np.any(model.test_mass_relaxation):
        settings["testmass_shape"] = "lowfreq-relax-stationary"
        settings["testmass_frelax"] = _by_link(model.test_mass_relaxation)
    return settings | ({"noises_f_min_hz": model.flattening} if model.flattening else {})


def _by_link(values: Any) -> dict[str, float]:
    return dict(zip(LINKS, np.broadcast_to(values, len(LINKS)).tolist(), strict=True))


def write_orbits(path: Path, orbits: Orbits, start: float, stop: float) -> str:
    """Write an orbit file for a simulation between two times. lisainstrument integrates it."""
    start, stop = start - SPACING, stop + SPACING
    times, step = np.linspace(start, stop, int((stop - start) / SPACING) + 8, retstep=True)
    with new_hdf5(path) as file:
        file.attrs.update(version="3.0", t0=start, dt=step, size=len(times))
        file["tcb/ltt"], file["tcb/d_ltt"] = arms_and_rates(orbits, times)
    return str(path)
