"""`load_tdi`: recognise a file's layout, then apply what the user says about it."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lisanoise_psd._errors import BlankError, InputError, check_choice, check_seconds, prefixed
from lisanoise_psd._files import check_readable
from lisanoise_psd._plugins import Registry
from lisanoise_psd.series.scan import check_size
from lisanoise_psd.tdi import conventions
from lisanoise_psd.tdi.conventions import ALL_NOISES, CLEANABLE, Basis, Units
from lisanoise_psd.tdi.joining import joined
from lisanoise_psd.tdi.layouts import (
    ldc,
    lisainstrument_files,
    mojito,
    mojito_processor,
    numpy_files,
    plain_hdf5,
    text_files,
)
from lisanoise_psd.tdi.orbits import Orbits
from lisanoise_psd.tdi.record import TDI, Arms, checked_options

FROM_NULLS = "nulls"
LOADERS = Registry(
    "loaders",
    {
        "mojito": mojito.load,
        "mojito-processor": mojito_processor.load,
        "ldc": ldc.load,
        "lisainstrument": lisainstrument_files.load,
        "hdf5": plain_hdf5.load,
        "numpy": numpy_files.load,
        "text": text_files.load,
    },
)

Time = float | str
Paths = str | PathLike[str] | Iterable[str | PathLike[str]]


def load_tdi(
    path: Paths,
    *,
    arms: Arms | str | None = None,
    units: Units | None = None,
    dt: float | None = None,
    generation: float | None = None,
    basis: Basis | None = None,
    laser_frequency: float | None = None,
    group: str | None = None,
    channels: Sequence[str] | str | None = None,
    t_min: Time | None = None,
    t_max: Time | None = None,
    gaps: Sequence[tuple[Time, Time]] = (),
    layout: str | None = None,
    trust_arms: bool = False,
    clean: Sequence[str] | str | bool = False,
) -> TDI:
    """Open a TDI file of any known layout. HDF5 and `.npy` are read only when they are needed.

    Every option overrides the file. Times are seconds on the file's clock, or text such as "+3d",
    which counts from its first sample.

    Args:
        path: the file; or several, in any order, which become one record with a gap wherever none
            reaches. They must state their times.
        arms: light travel times in seconds, one or six, or `Orbits`; "nulls" ignores the file's.
        units: "Hz" or "fractional".
        dt: the sampling interval in seconds.
        generation: 1.5 or 2.
        basis: "XYZ" or "AET"; or "AE", for A and E alone, even of a file that has all three.
        laser_frequency: in Hz.
        group: the HDF5 group or dataset, or the array of an `.npz`, that holds the channels.
        channels: two or three names, or column numbers from 1, perhaps after the time's.
        t_min, t_max: the time range to use.
        gaps: pairs of times, from and up to which the samples are not to be used.
        layout: the loader's name, if the file is not to be recognised.
        trust_arms: use the arms and generation, given or the file's, whatever the nulls say.
        clean: the noises to subtract from lisainstrument's measurements: `["clock"]`, `["ttl"]`
            for tilt-to-length noise, or both; or True, for all that the file has the means to
            subtract. The record's `tilt` then holds the couplings.

    Examples:
        >>> np.save("xyz.npy", tdi.read())
        >>> lp.load_tdi("xyz.npy", dt=2.0, units="Hz", t_max="+1d").duration
        86400.0
    """
    paths = as_paths(path)
    options = _checked(
        arms=arms,
        units=units,
        dt=dt,
        generation=generation,
        basis=basis,
        laser_frequency=laser_frequency,
        group=group,
        channels=channels,
        clean=noises_to_clean(clean) or None,
    )
    found = _joined(paths, layout, options) if paths[1:] else _opened(paths[0], layout, options)
    with prefixed(found._origin.name):
        tdi = _amended(found, options, t_min, t_max, gaps)
        tdi._accept_arms(trust_arms)
    if "clean" in options:
        tdi._clean(tdi._origin.name)
    tdi._origin.log()
    return tdi


def as_paths(given: Any) -> list[Path]:
    """Return the files that an argument names, each once."""
    is_several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    names = list(given) if is_several else [given]
    if not names:
        raise InputError("The list of files is empty. Name one or more.")
    paths: dict[Path, Path] = {}
    for name in names:
        if not isinstance(name, str | PathLike):
            raise InputError(f"A path is a {type(name).__name__}. Give the name of a file.")
        check_readable(Path(name))
        paths.setdefault(Path(name).resolve(), Path(name))
    return list(paths.values())


def start_of(path: Path, **options: Any) -> float | None:
    """Return the time of a TDI file's first sample, or None if it is no such file."""
    try:
        return _opened(path, options.pop("layout", None), _checked(**options)).t0
    except InputError:
        return None


def _joined(paths: Sequence[Path], layout: str | None, options: dict[str, Any]) -> TDI:
    """The user's arms are for the whole. A blank file is taken to be like the others."""
    own = options | ({"arms": FROM_NULLS} if "arms" in options else {})
    records, blank = [], []

    def record_of(path: Path, **others: Any) -> TDI:
        found = _opened(path, layout, others | options)
        with prefixed(path):
            tdi = _amended(found, own, None, None, ())
        if "clean" in options:
            tdi._clean(str(path))
        return tdi

    for path in paths:
        try:
            records.append(record_of(path))
        except BlankError:
            blank.append(path)
    like = {"units": records[0].units} if records else {}
    return joined([*records, *(record_of(path, **like) for path in blank)])


def _opened(path: Path, layout: str | None, options: dict[str, Any]) -> TDI:
    name, found = _recognised(path, layout, options)
    if "clean" in options and name != "lisainstrument":
        raise InputError(
            f"{path} holds TDI channels, and neither the sidebands that measure clock noise nor "
            "the angles that measure the tilt, so --clean (clean=) has no effect. Leave it out, "
            "or give lisainstrument's measurements."
        )
    check_size(path, len(found))
    tdi = found._with_gaps([])
    tdi._origin = replace(
        found._origin,
        name=str(path),
        path=str(path.resolve()),
        layout=name if found._origin.layout == "array" else found._origin.layout,
        generation_guessed=found._origin.generation_guessed and "generation" not in options,
    )
    return tdi


def noises_to_clean(clean: Any) -> tuple[str, ...]:
    """Return the names that the option `clean` stands for. True stands for "all"."""
    if clean is None or isinstance(clean, bool | np.bool_):
        return (ALL_NOISES,) if clean else ()
    names = [name.strip() for name in clean.split(",")] if isinstance(clean, str) else clean
    choices = (*CLEANABLE, ALL_NOISES)
    for name in names if isinstance(names, Collection) else [names]:
        check_choice("--clean (clean=)", name, choices)
    return tuple(name for name in choices if name in names)


def _checked(**options: Any) -> dict[str, Any]:
    given = checked_options(**options)
    if isinstance(given.get("arms"), str):
        check_choice("arms", given["arms"], [FROM_NULLS])
    if "channels" in given:
        names = given["channels"]
        names = names.split(",") if isinstance(names, str) else names
        if not isinstance(names, Sequence) or len(names) not in (2, 3, 4):
            raise InputError(
                f"channels is {given['channels']!r}. Give three names, such as X,Y,Z, or two, "
                "for A and E; the time's may come first."
            )
        given["channels"] = tuple(str(name).strip() for name in names)
    return given


def _recognised(path: Path, layout: str | None, options: dict[str, Any]) -> tuple[str, TDI]:
    for name in [layout] if layout else LOADERS.names:
        found = LOADERS.chosen(name, "layout")(path, **options)
        if isinstance(found, TDI):
            return name, found
    if layout:
        raise InputError(f"{path} does not have the layout {layout}. Leave out --layout.")
    raise InputError(
        f"{path}: its format is unknown. Give an HDF5, .npy or .npz file or a text table; "
        "unpack it first if it is compressed."
    )


def _amended(
    found: TDI,
    options: dict[str, Any],
    t_min: Time | None,
    t_max: Time | None,
    gaps: Sequence[tuple[Time, Time]],
) -> TDI:
    """The record with the user's word in place of the file's, cut to the time range."""
    tdi = found._with_gaps([])
    for name in options.keys() & {"units", "dt", "generation", "laser_frequency"}:
        setattr(tdi, name, options[name])
    tdi._take_basis(options.get("basis"))
    arms = options.get("arms", tdi.orbits or tdi.arms)
    tdi.orbits = arms if isinstance(arms, Orbits) else None
    given = not (arms is None or isinstance(arms, str | Orbits))
    tdi.arms = conventions.as_arms(arms) if given else None

    def on_clock(name: str, time: Time) -> float:
        relative = isinstance(time, str) and time.strip().startswith("+")
        return check_seconds(name, time) + relative * tdi.t0

    try:
        pairs = [(on_clock("a gap's start", a), on_clock("a gap's stop", b)) for a, b in gaps]
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError("gaps is not a list of pairs. Give [(start, stop), ...].") from None
    end = tdi.t0 + tdi.duration
    times = (
        tdi.t0 if t_min is None else on_clock("t_min", t_min),
        end if t_max is None else on_clock("t_max", t_max),
    )
    first, last = tdi._index(times).tolist()
    if first >= last and len(tdi):
        raise InputError(
            f"no sample lies from {times[0]:.15g} to {times[1]:.15g} s. Give times between "
            f"{tdi.t0:.15g} and {end:.15g} s, or count from the first sample, as in +3d."
        )
    return tdi._with_gaps(tdi._given(pairs))._part(first, last)
