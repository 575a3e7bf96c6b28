"""Mojito's `noise_estimates`, and our exports to HDF5 and `.npz`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import h5py
import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._errors import InputError, check_choice, check_number
from lisanoise_psd._files import attribute, listing, open_hdf5
from lisanoise_psd.estimates.found import Found
from lisanoise_psd.tdi.conventions import BASES, LASER_FREQUENCY, UNITS

_WANTED = "Give Mojito's noise_estimates, one of our exports, a text table or a TOML model."


def read_hdf5(path: Path) -> Found:
    """Read whichever of the two layouts it has."""
    with open_hdf5(path) as file:
        if isinstance(file.get("noise_estimates"), h5py.Group):
            return _mojito(file)
        if not {"frequency", "spectrum"} <= set(file):
            raise InputError(f"it holds no noise estimate (found {listing(file)}). {_WANTED}")
        facts = {name: attribute(file, name) for name in file.attrs}
        return _exported("hdf5", file["frequency"][()], file["spectrum"][()], facts)


def read_npz(path: Path) -> Found:
    """Read the export for LISA Analysis Tools, or that for enchilada."""
    try:
        with np.load(path) as file:
            facts = {name: file[name] for name in file if name != "draws"}
    except (BadZipFile, EOFError, OSError, ValueError):
        raise InputError("it is a damaged archive, or holds objects. Export it again.") from None
    facts = {name: value if value.ndim else value.item() for name, value in facts.items()}
    if "f" in facts and np.ndim(facts.get("S", 0)) == 3:
        layout, values = "lisatools", facts["S"]
    elif {"f", "dt", "n_samples"} <= set(facts) and np.ndim(facts.get("covariance", 0)) == 3:
        layout, values = "enchilada", facts["covariance"] / (facts["n_samples"] * facts["dt"] / 2)
    else:
        raise InputError(
            f"it holds no spectrum against frequency (found {listing(facts)}). {_WANTED}"
        )
    return _exported(layout, facts["f"], np.moveaxis(values, -1, 0), facts)


def _exported(layout: str, frequency: Any, values: Any, facts: Mapping[str, Any]) -> Found:
    if "basis" not in facts:
        raise InputError(f"it names no TDI channels, as a fit of a series does not. {_WANTED}")
    check_choice("its basis", facts["basis"], BASES)
    check_choice("its units", facts.get("units", "Hz"), UNITS)
    return Found(
        layout=layout,
        frequency=(frequency := _frequencies(frequency)),
        values=_matrices(np.asarray(values)[None], 1, len(frequency), len(facts["basis"])),
        channels=facts["basis"],
        cross_terms="complex" if np.iscomplexobj(values) else "real",
        units=facts.get("units"),
        band=(facts.get("f_min", 0.0), facts.get("f_max", np.inf)),
        is_part=facts.get("component", "instrument") != "instrument",
    )


def _mojito(file: h5py.File) -> Found:
    """The package's writer leaves zeros in a dataset that it is not given."""
    group = file["noise_estimates"]
    bases = [name for name in ("XYZ", "AET") if isinstance(group.get(name), h5py.Dataset)]
    if not bases or not {"sampling", "log_frequency_sampling"} <= set(group):
        raise InputError(
            f"its noise_estimates lack XYZ and AET, or their axes (found {listing(group)}). "
            "Give the file that mojito wrote."
        )
    basis = next((name for name in bases if np.any(group[name][:1])), bases[0])

    def number(axis: str, name: str, low: float = 0.0) -> float:
        return check_number(f"{axis}'s {name}", attribute(group[axis], name), low)

    n_times, size = (int(number(axis, "size")) for axis in ("sampling", "log_frequency_sampling"))
    ends = [number("log_frequency_sampling", name) for name in ("fmin", "fmax")]
    if min(n_times, size - 1, ends[0]) <= 0:
        raise InputError(
            f"its noise_estimates have the shape {group[basis].shape}, or start at 0 Hz, as a "
            "placeholder does. Give the brick that holds the noise."
        )
    times = None
    if n_times > 1:
        step = check_number("sampling's dt", attribute(group["sampling"], "dt"), 0, exclusive=True)
        times = number("sampling", "t0", -np.inf) + step * np.arange(n_times)
    laser = attribute(file, "laser_frequency", LASER_FREQUENCY)
    return Found(
        layout="mojito",
        frequency=np.geomspace(*ends, size),  # type: ignore[call-overload]
        values=_matrices(group[basis][()], n_times, size, len(basis)),
        channels=basis,
        cross_terms="complex",
        units="Hz",
        laser_frequency=check_number("laser_frequency", laser, 0, exclusive=True),
        times=times,
        band=(attribute(group, "f_min", 0.0), attribute(group, "f_max", np.inf)),
    )


def _frequencies(values: Any) -> Float[np.ndarray, " nf"]:
    if np.ndim(values) != 1 or values.dtype.kind not in "fiu":
        raise InputError("its frequencies are no row of real numbers. Export it again.")
    return np.asarray(values, float)


def _matrices(
    values: np.ndarray, n_times: int, size: int, p: int
) -> Complex[np.ndarray, "nt nf p p"]:
    if values.shape != (n_times, size, p, p) or values.dtype.kind not in "fc":
        raise InputError(
            f"its matrices are {values.dtype} of the shape {values.shape}, and its axes need "
            f"numbers of the shape {(n_times, size, p, p)}. Check that the file is whole."
        )
    return values.astype(complex)
