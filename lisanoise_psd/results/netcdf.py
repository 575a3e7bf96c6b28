"""A fit on disk: one NetCDF-4 tree, laid out as docs/results.md describes."""

import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import h5py
import numpy as np

from lisanoise_psd._errors import InputError, one_line
from lisanoise_psd._files import attribute, open_hdf5, write_bytes
from lisanoise_psd.inference.diagnostics import Diagnostics
from lisanoise_psd.inference.posterior import Posterior
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.instrument.noise_model import NoiseModel
from lisanoise_psd.models.budget.budget_model import Budget
from lisanoise_psd.models.cholesky_splines import CholeskySplines
from lisanoise_psd.models.evolving.evolving_splines import EvolvingSplines
from lisanoise_psd.models.model import Model
from lisanoise_psd.preparation.observation import Observation
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.results.budget_groups import budget_groups, budget_in
from lisanoise_psd.results.change_groups import evolving_groups, evolving_in
from lisanoise_psd.results.check_outcome import Check
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.history import History
from lisanoise_psd.results.identity import FORMAT, FORMAT_VERSION, check_replaceable, is_fit
from lisanoise_psd.results.posterior_groups import (
    MATRIX,
    complex_parts,
    joined,
    posterior_groups,
    posterior_in,
)
from lisanoise_psd.results.state import FitState, Segment
from lisanoise_psd.results.tree_writer import Group, netcdf_bytes
from lisanoise_psd.results.wide_bands import wide_band
from lisanoise_psd.series.intervals import Cut
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.orbits import Orbits
from lisanoise_psd.wishart.axis import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.line_profiles import Line
from lisanoise_psd.wishart.line_search import LineRegion

if TYPE_CHECKING:
    import xarray as xr

_POWER_UNITS = {"Hz": "Hz^2/Hz", "fractional": "1/Hz", None: "(input units)^2/Hz"}
_LINE_ARRAYS = ("edges", "height", "spread", "count")
_JSON = (
    *("recipe", "input", "geometry", "design", "excised", "diagnostics", "versions"),
    *("model", "cuts", "epochs", "segments", "lines", "checks", "splits"),
)
_LEVEL = 0.9
_MAX_EXPANSION = 1000  # of the file's size, that its arrays may declare


class _Stored(NamedTuple):
    """How one kind of model is made from its fields, and its posterior written and read."""

    model: Callable[..., Model]
    groups: Callable[[Posterior], dict[str, Group]]
    posterior: Callable[["xr.DataTree", FrequencyAxis, Design | None, Geometry | None], Posterior]


_KINDS = {
    CholeskySplines.kind: _Stored(CholeskySplines, posterior_groups, posterior_in),
    EvolvingSplines.kind: _Stored(EvolvingSplines, evolving_groups, evolving_in),
    Budget.kind: _Stored(Budget, budget_groups, budget_in),
}


def write(path: Path, state: FitState) -> None:
    """Atomically. The file may replace an earlier fit, but no other data."""
    check_replaceable(path)
    write_bytes(path, encode(state))


def encode(state: FitState) -> bytes:
    """The file for `state`, with a table of its spectrum for readers who lack this package."""
    frequency = np.unique(state.bins.frequency.clip(*state.frequency_range))
    evaluator = Evaluator(state)
    shown = evaluator.channels
    spectrum, band = evaluator.spectrum(frequency), wide_band(evaluator, frequency, _LEVEL)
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
            attrs={"units": _POWER_UNITS[state.observation.units], "level": _LEVEL},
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
        own = {**_KINDS[state.model.kind].groups(segment.posterior), "bins": Group(bins)}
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
    import xarray as xr  # slow to load, and writing does without it

    from lisanoise_psd.results.migrations import migrated

    with open_hdf5(path) as file:
        if not is_fit(file):
            raise InputError(
                f"{path} is not a saved fit. Give a file that `fit` or `compare` wrote."
            )
        version, sizes = attribute(file, "format_version"), []
        file.visititems(
            lambda _, node: sizes.append(node.nbytes if isinstance(node, h5py.Dataset) else 0)
        )
    if not (isinstance(version, int) and 1 <= version <= FORMAT_VERSION):
        raise InputError(
            f"{path} has format version {version}, and this lisanoise-psd reads up to "
            f"{FORMAT_VERSION}. Upgrade lisanoise-psd."
        )
    try:
        if sum(sizes) > _MAX_EXPANSION * path.stat().st_size:
            raise ValueError(f"it declares {sum(sizes):,} bytes")
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            records = {
                str(name): json.loads(value) if name in _JSON else value
                for name, value in tree.attrs.items()
            }
            return _state(tree.load(), migrated(version, records, tree))
    except (KeyError, IndexError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged ({one_line(error)[:120]}). Restore it, or fit again."
        ) from error


def _attributes(state: FitState) -> dict[str, Any]:
    records = {
        "model": {"kind": state.model.kind, **vars(state.model)},
        "recipe": asdict(state.recipe),
        "input": asdict(state.observation),
        "geometry": state.geometry and asdict(state.geometry),
        "design": state.design and asdict(state.design),
        "excised": state.excised,
        "splits": state.splits,
        "cuts": [(cut.start, cut.stop, cut.reason) for cut in state.cuts],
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


def _state(tree: "xr.DataTree", records: dict[str, Any]) -> FitState:
    recipe, geometry, design = Recipe(**records["recipe"]), records["geometry"], records["design"]
    axis = FrequencyAxis(*band_of(recipe), recipe.log_share or 0.0)
    if geometry:
        orbits = geometry.get("orbits")
        geometry = Geometry(**{**_tupled(geometry), "orbits": orbits and Orbits(**orbits)})
    design = design and Design(**{**_tupled(design), "model": NoiseModel(**design["model"])})
    fields, segments = dict(records["model"]), []
    stored = _KINDS[fields.pop("kind")]
    for index, (start, centre, stop) in enumerate(records["segments"]):
        node = tree.children[f"segment_{index}"] if index else tree
        bins = node.children["bins"].dataset
        segments.append(
            Segment(
                start=start,
                stop=stop,
                centre=centre,
                bins=Cells(
                    bins["frequency"].values,
                    joined(bins, "total"),
                    bins["count"].values,
                    bins["log_jacobian"].values if "log_jacobian" in bins else None,  # format 1
                ),
                posterior=stored.posterior(node, axis, design, geometry),
            )
        )
    seen = Observation(**_tupled(records["input"]))
    size, basis = segments[0].bins.total.shape[-1], records["basis"] if seen.units else None
    return FitState(
        hypothesis=records["hypothesis"],
        model=stored.model(**fields),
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
        checks={name: Check(**_tupled(check)) for name, check in records["checks"].items()},
        diagnostics=Diagnostics(**records["diagnostics"]),
        seconds=float(records["seconds"]),
        versions=records["versions"],
        history=_history(tree.children["history"].dataset) if "history" in tree.children else None,
    )


def _history(group: Any) -> History:
    spans, bands, count = (group[name].values for name in ("spans", "bands", "count"))
    return History(spans, bands, count, joined(group, "relative"), joined(group, "white"))


def _line(record: dict[str, Any]) -> Line:
    return Line(
        region=LineRegion(tuple(record["core"]), tuple(record["extent"])),
        matrix=np.array(record["matrix_real"]) + 1j * np.array(record["matrix_imag"]),
        **{name: np.array(record[name]) for name in _LINE_ARRAYS},
    )


def _tupled(record: dict[str, Any]) -> dict[str, Any]:
    """JSON turned the tuples into lists."""
    return {key: _as_tuple(value) for key, value in record.items()}


def _as_tuple(value: Any) -> Any:
    return tuple(map(_as_tuple, value)) if isinstance(value, list) else value
