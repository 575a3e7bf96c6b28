"""The posterior of the Cholesky rows, as groups of a NetCDF tree."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Complex

from lisanoise_psd.inference.posterior import Draws, Posterior
from lisanoise_psd.pspline.basis import Levels, SplineBasis
from lisanoise_psd.pspline.cholesky import curve_names
from lisanoise_psd.pspline.row_posterior import RowPosterior
from lisanoise_psd.results.tree_writer import Group
from lisanoise_psd.wishart.axis import FrequencyAxis

if TYPE_CHECKING:
    import xarray as xr

MATRIX = ("row", "column")
_JOINS: Any = ("energy", np.sum), ("n_steps", np.sum), ("diverging", np.any)


def posterior_groups(posterior: Posterior) -> dict[str, Group]:
    """The groups that hold a posterior, as ArviZ names them."""
    assert isinstance(posterior, RowPosterior)
    chains = ("chain", "draw")
    draws: dict[str, Any] = {}
    constants = complex_parts("scale", MATRIX, posterior.scale)
    for index, (row, bases) in enumerate(zip(posterior.factors, posterior.bases, strict=True)):
        for curve, (name, basis) in enumerate(zip(curve_names(index), bases, strict=False)):
            draws[f"weights_{name}"] = (*chains, f"basis_{basis.size}"), row.weights[curve]
            draws[f"log_phi_{name}"] = chains, row.log_phi[curve]
            constants[f"knots_{name}"] = knots_of(basis)
            log = posterior.log_stiffness[index][curve] if posterior.log_stiffness else None
            if log is not None:
                constants[f"log_stiffness_{name}"] = f"bend_{len(log)}", log
    shape = posterior.factors[0].log_phi[0].shape
    coords = {name: np.arange(size) for name, size in zip(chains, shape, strict=True)}
    by_row = {
        name: np.array([row.stats[name] for row in posterior.factors])
        for name in posterior.factors[0].stats
    }
    # ArviZ expects one sampler. The rows are independent, so together they make one.
    joint = {name: (chains, join(by_row[name], 0)) for name, join in _JOINS if name in by_row}
    return {
        "posterior": Group(draws, coords),
        "sample_stats": Group(joint, coords),
        "row_stats": Group({k: (("row", *chains), v) for k, v in by_row.items()}, coords),
        "constant_data": Group(constants),
    }


def posterior_in(tree: "xr.DataTree", axis: FrequencyAxis, *_: object) -> Posterior:
    """The posterior in the children of `tree`."""
    draws, constants, stats = (
        tree.children[group].dataset for group in ("posterior", "constant_data", "row_stats")
    )
    scale = joined(constants, "scale")
    bases, rows, log_stiffness = [], [], []
    for index in range(len(scale)):
        names = curve_names(index)
        if not any(f"knots_{name}" in constants for name in names[1:]):
            names = names[:1]
        bases.append([basis_in(constants[f"knots_{name}"]) for name in names])
        logs = (constants.get(f"log_stiffness_{name}") for name in names)
        log_stiffness.append([None if log is None else log.values for log in logs])
        rows.append(
            Draws(
                [draws[f"weights_{name}"].values for name in names],
                [draws[f"log_phi_{name}"].values for name in names],
                {str(name): values.values[index] for name, values in stats.data_vars.items()},
            )
        )
    learned = any(log is not None for row in log_stiffness for log in row)
    return RowPosterior(axis, rows, scale, bases, log_stiffness if learned else None)


def knots_of(basis: SplineBasis) -> tuple[str, np.ndarray, dict[str, Any]]:
    """A variable that holds the basis."""
    form = {key: getattr(basis, key) for key in ("degree", "ramp") if hasattr(basis, key)}
    return f"knot_{len(basis.knots)}", basis.knots, form


def basis_in(knots: "xr.DataArray") -> SplineBasis:
    """The inverse of `knots_of`."""
    if "ramp" in knots.attrs:
        return Levels(knots.values, 0, float(knots.attrs["ramp"]))
    return SplineBasis(knots.values, int(knots.attrs["degree"]))


def complex_parts(
    name: str, dims: tuple[str, ...], values: Complex[np.ndarray, "..."]
) -> dict[str, Any]:
    """NetCDF has no complex type."""
    return {f"{name}_real": (dims, values.real), f"{name}_imag": (dims, values.imag)}


def joined(group: Any, name: str) -> Complex[np.ndarray, "..."]:
    """The array that `complex_parts` split."""
    return group[f"{name}_real"].values + 1j * group[f"{name}_imag"].values
