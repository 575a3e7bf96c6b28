"""TDI noise from the real simulator: lisainstrument's measurements, combined by PyTDI."""

import importlib.util
import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd._progress import report_progress
from lisanoise_psd.references.noise_model import NoiseModel
from lisanoise_psd.tdi.conventions import LINKS

_CHUNK = 2**16  # samples
_INTERPOLATION_REACH = 64  # samples; PyTDI's and the simulator's Lagrange filters need 16 each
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


def margin(model: NoiseModel) -> int:
    """The samples at the start that TDI's delays, of up to eight arms, reach back over."""
    return math.ceil(8 * max(model.arms) * model.fs) + _INTERPOLATION_REACH


def write_measurements(path: Path, model: NoiseModel, size: int, seed: int) -> None:
    """Run lisainstrument, which streams to `path`, with test-mass and OMS noise alone."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lisaconstants")  # about constants not used here
        from lisainstrument import Instrument, SchedulerConfigSerial

    def by_link(values: tuple[float, ...]) -> dict[str, float]:
        return dict(zip(LINKS, values, strict=True))

    instrument = Instrument(
        size=size,
        dt=1 / model.fs,
        t0=0.0,
        seed=seed,
        physics_upsampling=1,
        aafilter=None,
        lock="six",
        fplan=0.0,  # unused by six free lasers; the default would log a warning
        orbits=by_link(model.arms),
        delay_isc_min=min(model.arms) / 2,
        delay_isc_max=max(model.arms) * 2,
        central_freq=model.laser_frequency,
        testmass_asds=by_link(model.test_mass),
        testmass_fknees=model.test_mass_knee,
        testmass_fbreak=model.test_mass_break or _NO_BREAK,
        oms_asds=(by_link(model.oms), 0.0, 0.0, 0.0, 0.0, 0.0),
        oms_fknees=model.oms_knee,
        noises_f_min_hz=_LOWEST_FREQUENCY,
    )
    instrument.disable_dopplers()
    instrument.disable_all_noises(excluding=["test-mass", "oms"])
    report_progress("Running lisainstrument", 0, 1)
    instrument.export_hdf5(str(path), cfgscheduler=SchedulerConfigSerial(chunk_size=_CHUNK))
    report_progress("Running lisainstrument", 1, 1)


def combine(path: Path, model: NoiseModel, size: int) -> Iterator[Float[np.ndarray, "n 3"]]:
    """Yield `size` samples of X, Y and Z in Hz, in chunks, leaving a margin at both ends."""
    from pytdi import michelson

    # Constant delays are passed as numbers, which PyTDI applies far faster than arrays.
    delays = {f"d_{link}": arm for link, arm in zip(LINKS, model.arms, strict=True)}
    channels = [
        getattr(michelson, f"{name}{int(model.generation)}").build(delays, model.fs)
        for name in "XYZ"
    ]
    pad = margin(model)
    with h5py.File(path, "r") as file:
        for start in range(0, size, _CHUNK):
            stop = min(start + _CHUNK, size)
            measurements = {
                f"{kind}_{link}": file[f"debug/{kind}_carrier_fluctuations/{link}"][
                    start : stop + 2 * pad
                ]
                for kind in ("sci", "tmi", "ref")
                for link in LINKS
            }
            yield np.column_stack([channel(measurements)[pad:-pad] for channel in channels])
            report_progress("Running PyTDI", stop, size)
