"""A fit on disk: one NetCDF-4 tree, laid out as docs/results.md describes."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lisanoise_psd._errors import InputError, one_line
from lisanoise_psd._files import attribute, open_hdf5, write_bytes
from lisanoise_psd._tree import MATRIX, Group, Tree, complex_parts, tupled
from lisanoise_psd.inference.diagnostics import Diagnostics
from lisanoise_psd.inference.posterior import BAND_LEVEL
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.instrument.noise_model import NoiseModel, as_record
from lisanoise_psd.instrument.pulses import Glitch
from lisanoise_psd.models.model import Setting
from lisanoise_psd.models.named import MissingPlugInError, saved_model
from lisanoise_psd.preparation.observation import Observation
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.results.check_outcome import Check, History
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.identity import FORMAT, FORMAT_VERSION, check_replaceable, is_fit
from lisanoise_psd.results.migrations import migrated
from lisanoise_psd.results.state import FitState, Segment
from lisanoise_psd.results.tree_writer import netcdf_bytes
from lisanoise_psd.results.wide_bands import wide_band
from lisanoise_psd.series.intervals import Cut
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.orbits import Orbits
from lisanoise_psd.tdi.tilt import Tilt
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.line_profiles import Line
from lisanoise_psd.wishart.line_search import LineRegion

_POWER_UNITS = {"Hz": "Hz^2/Hz", "fractional": "1/Hz", None: "(input units)^2/Hz"}
_LINE_ARRAYS = ("edges", "height", "spread", "count")
_JSON = (
    *("recipe", "input", "geometry", "design", "excised", "diagnostics", "versions"),
    *("model", "cuts", "epochs", "segments", "lines", "checks", "splits", "glitches"),
)
_MAX_EXPANSION = 1000  # of the file's size, that its arrays may declare


def write(path: Path, state: FitState) -> None:
    """Atomically. The file may replace an earlier fit, but no other data."""
    check_replaceable(path)
    write_bytes(path, encode(state))


def encode(state: FitState) -> bytes:
    """The file for `state`, with a table of its spectrum for readers who lack this package."""
    frequency = np.unique(state.bins.frequency.clip(*state.frequency_range))
    evaluator = Evaluator(state)
    shown = evaluator.channels
    spectrum, band = evaluator.spectrum(frequency), wide_band(evaluator, frequency, BAND_LEVEL)
    groups = {
        "/": Group(attrs=_attributes(state)),
        "spectrum": Group(
            {
                **complex_parts("estimate", ("frequency", *MATRIX), spectrum),
                **complex_parts("lower", ("frequency", *MATRIX), band[0]),
                **complex_parts("upper", ("frequency", *MATRIX), band[1]),
            },
            coords={
                "frequency": ("frequency", frequency, {"units": "Hz"}),
                **({name: list(shown.names) for name in MATRIX} if shown.is_tdi else {}),
            },
            attrs={"units": _POWER_UNITS[state.observation.units], "level": BAND_LEVEL},
        ),
    }
    for index, segment in enumerate(state.segments):
        bins = {
            "frequency": ("bin", segment.bins.frequency, {"units": "Hz"}),
            "count": ("bin", segment.bins.count),
            **complex_parts("total", ("bin", *MATRIX), segment.bins.total),
        }
        if segment.bins.log_jacobian is not None:
            bins["log_jacobian"] = "bin", segment.bins.log_jacobian
        own = {**segment.posterior.to_tree(), "bins": Group(bins)}
        groups |= {f"segment_{index}/" * bool(index) + name: data for name, data in own.items()}
    if history := state.history:
        cell = "block", "band"
        groups["history"] = Group(
            {
                "spans": (("block", "end"), history.spans, {"units": "s"}),
                "bands": (("band", "end"), history.bands, {"units": "Hz"}),
                "count": (cell, history.count),
                **complex_parts("relative", (*cell, *MATRIX), history.relative),
                **complex_parts("white", (*cell, *MATRIX), history.white),
            }
        )
    return netcdf_bytes(groups)


def read(path: Path) -> FitState:
    """Load what `encode` made, in this format version or an earlier one."""
    with open_hdf5(path) as file:
        if not is_fit(file):
            raise InputError(
                f"{path} is not a saved fit. Give a file that `fit` or `compare` wrote."
            )
        version = attribute(file, "format_version")
    if not (isinstance(version, int) and 1 <= version <= FORMAT_VERSION):
        raise InputError(
            f"{path} has format version {version}, and this lisanoise-psd reads up to "
            f"{FORMAT_VERSION}. Upgrade lisanoise-psd."
        )
    try:
        with h5py.File(path) as file:
            check_expansion(file, path)
        tree = _tree_in(path)
        records = {k: json.loads(v) if k in _JSON else v for k, v in tree["."].attrs.items()}
        return _state(tree, migrated(version, records, tree))
    except MissingPlugInError:
        raise
    except (KeyError, IndexError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged ({one_line(error)[:120]}). Restore it, or fit again."
        ) from error


def check_expansion(file: h5py.File, path: Path) -> None:
    """Raise ValueError if its arrays declare far more than the file can hold."""
    sizes: list[int] = []
    file.visititems(
        lambda _, node: sizes.append(node.nbytes if isinstance(node, h5py.Dataset) else 0)
    )
    if sum(sizes) > _MAX_EXPANSION * path.stat().st_size:
        raise ValueError(f"it declares {sum(sizes):,} bytes")


def input_from(given: dict[str, Any]) -> Observation:
    """Return the observation whose fields these are."""
    return Observation(**{**given, "tilt": Tilt(**given["tilt"]) if given.get("tilt") else None})


def geometry_from(given: dict[str, Any], orbits: dict[str, Any] | None) -> Geometry:
    """The same for the arms."""
    # As arrays, or each of a year's numbers would be asked for its unit.
    moving = Orbits(*(np.array(orbits[name]) for name in ("times", "arms"))) if orbits else None
    return Geometry(**tupled({**given, "orbits": moving}))


def design_from(given: dict[str, Any]) -> Design:
    """The same for a design."""
    return Design(**{**tupled(given), "model": NoiseModel(**given["model"])})


def _tree_in(path: Path) -> Tree:
    import xarray as xr  # slow to load, and writing does without it

    with xr.open_datatree(path, engine="h5netcdf") as root:
        return {
            name: Group(
                {str(k): (v.dims, v.values, v.attrs) for k, v in node.dataset.data_vars.items()},
                attrs={str(key): value for key, value in node.attrs.items()},
            )
            for name, node in root.subtree_with_keys
        }


def _attributes(state: FitState) -> dict[str, Any]:
    orbits = state.orbits and {"times": state.orbits.times, "arms": state.orbits.arms}
    records = {
        "model": state.model.to_record(),
        "recipe": asdict(state.recipe),
        "input": asdict(state.observation),
        "geometry": state.geometry and vars(state.geometry) | {"orbits": orbits},
        "design": state.design and as_record(state.design),
        "excised": state.excised,
        "splits": state.splits,
        "cuts": [(cut.start, cut.stop, cut.reason) for cut in state.cuts],
        "glitches": list(map(asdict, state.glitches)),
        "epochs": state.epochs,
        "segments": [(s.start, s.centre, s.stop) for s in state.segments],
        "lines": [
            {
                **asdict(line.region),
                **{name: getattr(line, name).tolist() for name in _LINE_ARRAYS},
                "matrix_real": line.matrix.real.tolist(),
                "matrix_imag": line.matrix.imag.tolist(),
            }
            for line in state.lines
        ],
        "checks": {name: asdict(check) for name, check in state.checks.items()},
        # JSON has no NaN, which is what a missing diagnostic defaults to.
        "diagnostics": {k: v for k, v in asdict(state.diagnostics).items() if v == v},
        "versions": state.versions,
    }
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "hypothesis": state.hypothesis,
        "basis": state.channels.basis or "none",
        "seed": state.seed,
        "seconds": state.seconds,
        **{name: json.dumps(records[name]) for name in _JSON},
    }


def _state(tree: Tree, records: dict[str, Any]) -> FitState:
    recipe, geometry, design = Recipe(**records["recipe"]), records["geometry"], records["design"]
    axis = FrequencyAxis(*band_of(recipe), recipe.log_share or 0.0)
    geometry = geometry and geometry_from(geometry, geometry.get("orbits"))
    design = design and design_from(design)
    model, segments = saved_model(tupled(records["model"]), records["hypothesis"], recipe), []
    setting = Setting(recipe=recipe, design=design, geometry=geometry)
    for index, (start, centre, stop) in enumerate(records["segments"]):
        prefix = f"segment_{index}/" * bool(index)
        own = {name.removeprefix(prefix): tree[name] for name in tree if name.startswith(prefix)}
        bins = own["bins"]
        segments.append(
            Segment(
                start=start,
                stop=stop,
                centre=centre,
                bins=Cells(
                    bins["frequency"],
                    bins.complex("total"),
                    bins["count"],
                    bins.arrays().get("log_jacobian"),  # format 1 has none
                ),
                posterior=model.posterior_from(own, axis, setting),
            )
        )
    seen = input_from(tupled(records["input"]))
    size, basis = segments[0].bins.total.shape[-1], records["basis"] if seen.units else None
    return FitState(
        hypothesis=records["hypothesis"],
        model=model,
        channels=Channels(size, basis, seen.units, seen.laser_frequency),
        recipe=recipe,
        seed=int(records["seed"]),
        observation=seen,
        geometry=geometry,
        design=design,
        excised=tuple((low, high) for low, high in records["excised"]),
        splits=tuple(records["splits"]),
        cuts=tuple(Cut(*cut) for cut in records["cuts"]),
        epochs=tuple((time, share) for time, share in records["epochs"]),
        segments=tuple(segments),
        lines=tuple(map(_line, records["lines"])),
        checks={name: Check(**tupled(check)) for name, check in records["checks"].items()},
        diagnostics=Diagnostics(**records["diagnostics"]),
        seconds=float(records["seconds"]),
        versions=records["versions"],
        history=_history(tree["history"]) if "history" in tree else None,
        glitches=tuple(Glitch(**glitch) for glitch in tupled(records["glitches"])),
    )


def _history(group: Group) -> History:
    sums = group["count"], group.complex("relative"), group.complex("white")
    return History(group["spans"], group["bands"], *sums)


def _line(record: dict[str, Any]) -> Line:
    return Line(
        region=LineRegion(tuple(record["core"]), tuple(record["extent"])),
        matrix=np.array(record["matrix_real"]) + 1j * np.array(record["matrix_imag"]),
        **{name: np.array(record[name]) for name in _LINE_ARRAYS},
    )
