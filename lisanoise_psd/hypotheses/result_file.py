"""A fit on disk: one NetCDF-4 tree, laid out as docs/results.md describes."""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from jaxtyping import Complex, Float

from lisanoise_psd._errors import InputError, one_line
from lisanoise_psd._files import check_writable, open_hdf5
from lisanoise_psd.hypotheses.observation import Observation
from lisanoise_psd.hypotheses.recipe import Recipe
from lisanoise_psd.hypotheses.state import FitState
from lisanoise_psd.pspline.axis import FrequencyAxis
from lisanoise_psd.pspline.basis import SplineBasis
from lisanoise_psd.pspline.bins import WishartBins
from lisanoise_psd.pspline.diagnostics import Diagnostics
from lisanoise_psd.pspline.posterior import Posterior, RowDraws
from lisanoise_psd.references.design import Design
from lisanoise_psd.references.noise_model import NoiseModel
from lisanoise_psd.tdi.arms import Geometry

FORMAT = "lisanoise-psd fit"
FORMAT_VERSION = 1

_MATRIX = ("row", "column")
_POWER_UNITS = {"Hz": "Hz^2/Hz", "fractional": "1/Hz", None: "(input units)^2/Hz"}


def check_replaceable(path: Path, suffix: str = ".nc") -> None:
    """Refuse to write where that is impossible, or would destroy a file of another kind."""
    check_writable(path)
    if not path.is_file() or not path.stat().st_size:
        return
    ours = path.suffix.lower() == suffix
    if h5py.is_hdf5(path):
        with suppress(InputError), open_hdf5(path) as file:  # if it is damaged, the name decides
            ours = _is_fit(file)
    if not ours:
        raise InputError(f"{path} holds other data, not an earlier result. Choose another name.")


def encode(
    state: FitState,
    frequency: Float[np.ndarray, " nf"],
    spectrum: Complex[np.ndarray, "nf p p"],
    band: tuple[Complex[np.ndarray, "nf p p"], Complex[np.ndarray, "nf p p"]],
) -> bytes:
    """The file for `state`, with a table of its spectrum for readers who lack this package."""
    groups = {
        "/": xr.Dataset(attrs=_attributes(state)),
        **_posterior_groups(state.posterior),
        "bins": xr.Dataset(
            {
                "frequency": ("bin", state.bins.frequency, {"units": "Hz"}),
                "count": ("bin", state.bins.count),
                **_parts("total", ("bin", *_MATRIX), state.bins.total),
            }
        ),
        "spectrum": xr.Dataset(
            {
                **_parts("estimate", ("frequency", *_MATRIX), spectrum),
                **_parts("lower", ("frequency", *_MATRIX), band[0]),
                **_parts("upper", ("frequency", *_MATRIX), band[1]),
            },
            coords={
                "frequency": ("frequency", frequency, {"units": "Hz"}),
                **({name: list("XYZ") for name in _MATRIX} if state.observation.units else {}),
            },
            attrs={"units": _POWER_UNITS[state.observation.units], "level": 0.9},
        ),
    }
    return bytes(xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf"))


def read(path: Path) -> FitState:
    """Load what `encode` made."""
    with open_hdf5(path) as file:
        if not _is_fit(file):
            raise InputError(
                f"{path} is not a saved fit. Give a file that `fit` or `compare` wrote."
            )
        version = np.squeeze(file.attrs.get("format_version"))
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this lisanoise-psd reads up to "
            f"{FORMAT_VERSION}. Upgrade lisanoise-psd."
        )
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return _state(tree.load())
    except (KeyError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged ({one_line(error)[:120]}). Restore it, or fit again."
        ) from error


def _is_fit(file: h5py.File) -> bool:
    label = file.attrs.get("format")
    return isinstance(label, str | bytes) and label in (FORMAT, FORMAT.encode())


def _attributes(state: FitState) -> dict[str, Any]:
    records = {
        "recipe": asdict(state.recipe),
        "input": asdict(state.observation),
        "geometry": state.geometry and asdict(state.geometry),
        "design": state.design and asdict(state.design),
        "excised": state.excised,
        # JSON has no NaN, which is what a missing diagnostic defaults to.
        "diagnostics": {k: v for k, v in asdict(state.diagnostics).items() if v == v},
        "versions": state.versions,
    }
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "hypothesis": state.hypothesis,
        "basis": state.basis,
        "seed": state.seed,
        "seconds": state.seconds,
        **{name: json.dumps(record) for name, record in records.items()},
    }


def _state(tree: xr.DataTree) -> FitState:
    def record(name: str) -> Any:
        return json.loads(tree.attrs[name])

    recipe, geometry, design = Recipe(**record("recipe")), record("geometry"), record("design")
    bins = tree.children["bins"].dataset
    return FitState(
        hypothesis=tree.attrs["hypothesis"],
        basis=tree.attrs["basis"],
        recipe=recipe,
        seed=int(tree.attrs["seed"]),
        observation=Observation(**record("input")),
        geometry=geometry and Geometry(**{**geometry, "arms": tuple(geometry["arms"])}),
        design=design and Design(**{**design, "model": NoiseModel(**design["model"])}),
        excised=tuple((low, high) for low, high in record("excised")),
        bins=WishartBins(bins["frequency"].values, _joined(bins, "total"), bins["count"].values),
        posterior=_posterior(tree, FrequencyAxis(*recipe._band, recipe.log_share or 0.0)),
        diagnostics=Diagnostics(**record("diagnostics")),
        seconds=float(tree.attrs["seconds"]),
        versions=record("versions"),
    )


def _curve_names(row: int) -> list[str]:
    """The curves that `row` may have, in the core's order."""
    cross = [f"theta_{row}_{column}_{part}" for column in range(row) for part in ("real", "imag")]
    return [f"log_variance_{row}", *cross]


def _posterior_groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    chains = ("chain", "draw")
    draws: dict[str, Any] = {}
    constants = _parts("scale", _MATRIX, posterior.scale)
    for index, (row, bases) in enumerate(zip(posterior.rows, posterior.bases, strict=True)):
        for curve, (name, basis) in enumerate(zip(_curve_names(index), bases, strict=False)):
            draws[f"weights_{name}"] = (*chains, f"basis_{basis.size}"), row.weights[curve]
            draws[f"log_phi_{name}"] = chains, row.log_phi[curve]
            knot = f"knot_{len(basis.knots)}"
            constants[f"knots_{name}"] = knot, basis.knots, {"degree": basis.degree}
    shape = posterior.rows[0].log_phi[0].shape
    coords = {name: np.arange(size) for name, size in zip(chains, shape, strict=True)}
    by_row = xr.Dataset(
        {
            name: (("row", *chains), np.array([row.stats[name] for row in posterior.rows]))
            for name in posterior.rows[0].stats
        },
        coords,
    )
    # ArviZ expects one sampler. The rows are independent, so together they make one.
    joint = xr.Dataset(coords=coords)
    if by_row:
        joint = by_row[["energy", "n_steps"]].sum("row")
        joint["diverging"] = by_row.diverging.any("row")
    return {
        "posterior": xr.Dataset(draws, coords),
        "sample_stats": joint,
        "row_stats": by_row,
        "constant_data": xr.Dataset(constants),
    }


def _posterior(tree: xr.DataTree, axis: FrequencyAxis) -> Posterior:
    draws, constants, stats = (
        tree.children[group].dataset for group in ("posterior", "constant_data", "row_stats")
    )
    scale = _joined(constants, "scale")
    bases, rows = [], []
    for index in range(len(scale)):
        names = _curve_names(index)
        if not any(f"knots_{name}" in constants for name in names[1:]):
            names = names[:1]
        knots = [constants[f"knots_{name}"] for name in names]
        bases.append([SplineBasis(k.values, int(k.attrs["degree"])) for k in knots])
        rows.append(
            RowDraws(
                [draws[f"weights_{name}"].values for name in names],
                [draws[f"log_phi_{name}"].values for name in names],
                {str(name): values.values[index] for name, values in stats.data_vars.items()},
            )
        )
    return Posterior(axis, scale, bases, rows)


def _parts(name: str, dims: tuple[str, ...], values: Complex[np.ndarray, "..."]) -> dict[str, Any]:
    """NetCDF has no complex type."""
    return {f"{name}_real": (dims, values.real), f"{name}_imag": (dims, values.imag)}


def _joined(group: Any, name: str) -> Complex[np.ndarray, "..."]:
    return group[f"{name}_real"].values + 1j * group[f"{name}_imag"].values
