"""A budget's posterior, as groups of a NetCDF tree."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from lisanoise_psd.inference.posterior import Draws, Posterior
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.models.budget.budget_posterior import BudgetPosterior
from lisanoise_psd.models.budget.drift import Drift
from lisanoise_psd.models.budget.terms import Term, Terms
from lisanoise_psd.results.change_groups import change_groups, change_in
from lisanoise_psd.results.tree_writer import Group
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.wishart.axis import FrequencyAxis

if TYPE_CHECKING:
    import xarray as xr

_CHAINS = "chain", "draw"
_FORM = "form", "owner", "first", "spacing"


def budget_groups(posterior: Posterior) -> dict[str, Group]:
    """As ArviZ names them."""
    assert isinstance(posterior, BudgetPosterior)
    terms, (chains, *drifts), drift = posterior.terms, posterior.factors, posterior.drift
    draws: dict[str, Any] = {}
    constants: dict[str, Any] = {}
    for name, term, own, weights in zip(
        terms.names, terms.each, terms.slices, chains.weights, strict=True
    ):
        size = f"basis_{term.size}"
        draws[f"weights_{name}"] = (*_CHAINS, size), weights
        constants[f"mode_{name}"] = size, posterior.mode[own], {k: getattr(term, k) for k in _FORM}
        constants[f"deviation_{name}"] = size, term.deviation
    facts = {"terms": terms.names, "epochs": posterior.epochs, "ambiguous": posterior.ambiguous}
    coords = dict(zip(_CHAINS, map(np.arange, chains.weights[0].shape), strict=False))
    links = {"links": (drift.pattern, drift.weights)} if drift else {}
    return {
        **(change_groups(drift.time, links, drifts) if drift else {}),
        "posterior": Group(draws, coords),
        "sample_stats": Group({k: (_CHAINS, v) for k, v in chains.stats.items()}, coords),
        "constant_data": Group(constants, attrs={k: json.dumps(v) for k, v in facts.items()}),
    }


def budget_in(
    tree: "xr.DataTree", axis: FrequencyAxis, design: Design | None, geometry: Geometry | None
) -> Posterior:
    """The posterior in the children of `tree`."""
    if not (design and geometry):
        raise ValueError("its budget has no arms")
    draws, stats, constants = (
        tree.children[group].dataset for group in ("posterior", "sample_stats", "constant_data")
    )
    names, epochs, ambiguous = (
        json.loads(constants.attrs[name]) for name in ("terms", "epochs", "ambiguous")
    )
    modes = [constants[f"mode_{name}"] for name in names]
    each = [
        Term(deviation=constants[f"deviation_{name}"].values, **{k: mode.attrs[k] for k in _FORM})
        for name, mode in zip(names, modes, strict=True)
    ]
    weights = [draws[f"weights_{name}"].values for name in names]
    factors = [Draws(weights, [], {str(k): each.values for k, each in stats.data_vars.items()})]
    drift = None
    if "change" in tree.children:
        time, changing, drifts = change_in(tree)
        drift, factors = Drift(time, *changing["links"]), factors + drifts
    return BudgetPosterior(
        axis,
        factors,
        drift=drift,
        terms=Terms(axis, each),
        mode=np.concatenate([mode.values for mode in modes]),
        design=design,
        geometry=geometry,
        epochs=tuple((t, share) for t, share in epochs),
        ambiguous=ambiguous,
    )
