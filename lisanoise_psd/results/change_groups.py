"""A change in time, as the groups below `change` in a NetCDF tree."""

import json
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from lisanoise_psd.inference.posterior import Draws, Posterior
from lisanoise_psd.models.evolving.evolving_posterior import EvolvingPosterior, evolving_posterior
from lisanoise_psd.models.evolving.surface import CurveChange, Surface
from lisanoise_psd.models.evolving.time_basis import TimeBasis
from lisanoise_psd.pspline.cholesky import curve_names
from lisanoise_psd.pspline.row_posterior import RowPosterior
from lisanoise_psd.results.posterior_groups import (
    basis_in,
    knots_of,
    posterior_groups,
    posterior_in,
)
from lisanoise_psd.results.tree_writer import Group
from lisanoise_psd.wishart.axis import FrequencyAxis

if TYPE_CHECKING:
    import xarray as xr

_CHAINS = "chain", "draw"

Term = tuple[np.ndarray, np.ndarray]  # a curve's `pattern` and `weights`


def evolving_groups(posterior: Posterior) -> dict[str, Group]:
    """The mean's groups are those of a constant fit."""
    groups = posterior_groups(posterior.steady)
    if not isinstance(posterior, EvolvingPosterior):
        return groups
    surface, changes = posterior.surface, posterior.factors[len(posterior.mean.factors) :]
    names = [curve_names(curve.row)[curve.curve] for curve in surface.curves]
    pairs = list(zip(names, surface.curves, strict=True))
    groups |= change_groups(surface.time, {n: (c.pattern, c.weights) for n, c in pairs}, changes)
    own = groups["change/constant_data"]
    knots = {f"knots_{name}": knots_of(curve.basis) for name, curve in pairs}
    attrs = {**own.attrs, "epochs": json.dumps(posterior.epochs)}
    return groups | {"change/constant_data": Group({**own.variables, **knots}, attrs=attrs)}


def evolving_in(tree: "xr.DataTree", axis: FrequencyAxis, *_: object) -> Posterior:
    """The posterior in the children of `tree`."""
    mean = posterior_in(tree, axis)
    assert isinstance(mean, RowPosterior)
    if "change" not in tree.children:
        return mean
    time, terms, changes = change_in(tree)
    constants = tree.children["change"].children["constant_data"].dataset
    curves = [
        CurveChange(row, curve, basis_in(constants[f"knots_{name}"]), *terms[name])
        for row in range(mean.n_channels)
        for curve, name in enumerate(curve_names(row))
        if name in terms
    ]
    epochs = tuple((t, share) for t, share in json.loads(constants.attrs["epochs"]))
    return evolving_posterior(mean, Surface(time, mean.n_channels, curves), changes, epochs)


def change_groups(
    time: TimeBasis, terms: dict[str, Term], factors: list[Draws]
) -> dict[str, Group]:
    """The `terms` are in the order of the factors' amplitudes."""
    amplitudes = [(index, own) for index, each in enumerate(factors) for own in each.weights]
    draws: dict[str, Any] = {}
    constants: dict[str, Any] = {"mixing": (("raw_pattern", "pattern"), time.mixing)}
    for (name, (pattern, weights)), (index, own) in zip(terms.items(), amplitudes, strict=True):
        term = f"term_{name}"
        draws[f"amplitudes_{name}"] = (*_CHAINS, term), own, {"factor": index}
        constants[f"pattern_{name}"] = term, pattern
        constants[f"weights_{name}"] = (term, f"basis_{weights.shape[1]}"), weights
    stats = {
        name: (("factor", *_CHAINS), np.array([each.stats[name] for each in factors]))
        for name in factors[0].stats
    }
    coords = dict(zip(_CHAINS, map(np.arange, amplitudes[0][1].shape), strict=False))
    facts = {"curves": list(terms), "span": (time.start, time.stop), "steps": time.steps}
    return {
        "change/posterior": Group(draws, coords),
        "change/factor_stats": Group(stats, coords),
        "change/constant_data": Group(
            constants, attrs={k: json.dumps(v) for k, v in facts.items()}
        ),
    }


def change_in(tree: "xr.DataTree") -> tuple[TimeBasis, dict[str, Term], list[Draws]]:
    """The arguments of `change_groups`."""
    draws, stats, constants = (
        tree.children["change"].children[group].dataset
        for group in ("posterior", "factor_stats", "constant_data")
    )
    names, (start, stop), steps = (
        json.loads(constants.attrs[name]) for name in ("curves", "span", "steps")
    )
    terms = {n: (constants[f"pattern_{n}"].values, constants[f"weights_{n}"].values) for n in names}
    factors = [
        Draws(
            [own.values for own in group],
            [],
            {str(name): values.values[index] for name, values in stats.data_vars.items()},
        )
        for index, group in groupby(
            (draws[f"amplitudes_{name}"] for name in names), lambda own: int(own.attrs["factor"])
        )
    ]
    return TimeBasis(start, stop, tuple(steps), constants["mixing"].values), terms, factors
