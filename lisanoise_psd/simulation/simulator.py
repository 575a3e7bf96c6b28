"""TDI noise from the real simulator: lisainstrument's measurements, combined by PyTDI."""

import importlib.util
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd._files import new_hdf5, open_hdf5
from lisanoise_psd._progress import report_progress
from lisanoise_psd.references.noise_model import NoiseModel
from lisanoise_psd.tdi.combination import Combination, margin
from lisanoise_psd.tdi.conventions import LINKS
from lisanoise_psd.tdi.measurements import measurements_in
from lisanoise_psd.tdi.orbits import SPACING, Orbits, arms_and_rates, check_spans
from lisanoise_psd.tdi.ranging import Delays

_CHUNK = 2**16  # samples
_NO_BREAK = 1e4  # Hz: a break this far above the band changes nothing
# Below this the simulator flattens its red noises. Its default, 5e-5 Hz, bends our band.
_LOWEST_FREQUENCY = 1e-6  # Hz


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
    folder: Path, model: NoiseModel, size: int, seed: int
) -> Iterator[Float[np.ndarray, "n 3"]]:
    """Yield `size` samples of X, Y and Z in Hz from t = 0, in chunks. `folder` is for scratch."""
    arms = np.array(model.orbits.arms if model.orbits else model.arms)
    pad = margin(arms.max(), model.fs)
    raw = folder / "measurements.h5"
    _write_measurements(raw, model, arms, range(-pad, size + pad), seed)
    with open_hdf5(raw) as file:
        source = measurements_in(raw, file)
    tdi = Combination(source=source, delays=Delays(source, 0), generation=model.generation, pad=pad)
    yield from tdi.chunks(range(pad, size + pad))


def _write_measurements(
    path: Path, model: NoiseModel, arms: np.ndarray, span: range, seed: int
) -> None:
    """Run lisainstrument, which streams to `path`, with test-mass and OMS noise alone."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lisaconstants")  # about constants not used here
        from lisainstrument import Instrument, SchedulerConfigSerial

    def by_link(values: tuple[float, ...]) -> dict[str, float]:
        return dict(zip(LINKS, values, strict=True))

    start, stop = span.start / model.fs, span.stop / model.fs
    orbits: str | dict[str, float] = by_link(model.arms)
    if model.orbits:
        check_spans(model.orbits, 0.0, stop + start)
        orbits = _write_orbits(
            path.with_name("orbits.h5"), model.orbits, start - SPACING, stop + SPACING
        )
    instrument = Instrument(
        size=len(span),
        dt=1 / model.fs,
        t0=start if model.orbits else 0.0,
        seed=seed,
        physics_upsampling=1,
        aafilter=None,
        lock="six",
        fplan=0.0,  # unused by six free lasers; the default would log a warning
        orbits=orbits,
        orbit_dataset="tcb/ltt" if model.orbits else "tps/ppr",
        delay_isc_min=float(arms.min()) / 2,
        delay_isc_max=float(arms.max()) * 2,
        central_freq=model.laser_frequency,
        testmass_asds=by_link(model.test_mass),
        testmass_fknees=model.test_mass_knee,
        testmass_fbreak=model.test_mass_break or _NO_BREAK,
        oms_asds=(by_link(model.oms), 0.0, 0.0, 0.0, 0.0, 0.0),
        oms_fknees=model.oms_knee,
        noises_f_min_hz=_LOWEST_FREQUENCY,
    )
    if not model.orbits:
        instrument.disable_dopplers()
    instrument.disable_all_noises(excluding=["test-mass", "oms"])
    report_progress("Running lisainstrument", 0, 1)
    instrument.export_hdf5(str(path), cfgscheduler=SchedulerConfigSerial(chunk_size=_CHUNK))
    report_progress("Running lisainstrument", 1, 1)


def _write_orbits(path: Path, orbits: Orbits, start: float, stop: float) -> str:
    """An orbit file, whose derivatives lisainstrument integrates."""
    times, step = np.linspace(start, stop, int((stop - start) / SPACING) + 8, retstep=True)
    with new_hdf5(path) as file:
        file.attrs.update(version="3.0", t0=start, dt=step, size=len(times))
        file["tcb/ltt"], file["tcb/d_ltt"] = arms_and_rates(orbits, times)
    return str(path)
