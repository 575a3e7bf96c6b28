"""A change in time, as the groups below `change` in a saved fit."""

from itertools import groupby
from typing import Any

import numpy as np

from lisanoise_psd._tree import CHAINS, Group, Tree, as_facts, of_chains
from lisanoise_psd.inference.posterior import Draws, stacked_stats
from lisanoise_psd.models.evolving.time_basis import TimeBasis

CONSTANTS = "change/constant_data"

Curve = tuple[np.ndarray, np.ndarray]  # its `pattern` and `weights`


def change_tree(time: TimeBasis, curves: dict[str, Curve], factors: list[Draws]) -> Tree:
    """Store the `curves`, which are in the order of the factors' amplitudes."""
    amplitudes = [(index, own) for index, each in enumerate(factors) for own in each.weights]
    draws: dict[str, Any] = {}
    constants: dict[str, Any] = {"mixing": (("raw_pattern", "pattern"), time.mixing)}
    for (name, (pattern, weights)), (index, own) in zip(curves.items(), amplitudes, strict=True):
        term = f"term_{name}"
        draws[f"amplitudes_{name}"] = (*CHAINS, term), own, {"factor": index}
        constants[f"pattern_{name}"] = term, pattern
        constants[f"weights_{name}"] = (term, f"basis_{weights.shape[1]}"), weights
    shape = amplitudes[0][1].shape
    facts = as_facts(curves=list(curves), span=(time.start, time.stop), steps=time.steps)
    return {
        "change/posterior": of_chains(draws, shape),
        "change/factor_stats": of_chains(stacked_stats(factors, "factor"), shape),
        CONSTANTS: Group(constants, attrs=facts),
    }


def change_in(tree: Tree) -> tuple[TimeBasis, dict[str, Curve], list[Draws]]:
    """Read the arguments of `change_tree`."""
    draws, stats, constants = tree["change/posterior"], tree["change/factor_stats"], tree[CONSTANTS]
    names, (start, stop), steps = map(constants.fact, ("curves", "span", "steps"))
    curves = {name: (constants[f"pattern_{name}"], constants[f"weights_{name}"]) for name in names}
    by_factor = groupby(
        (f"amplitudes_{name}" for name in names), lambda own: int(draws.attrs_of(own)["factor"])
    )
    factors = [
        Draws([draws[own] for own in group], [], {k: v[index] for k, v in stats.arrays().items()})
        for index, group in by_factor
    ]
    return TimeBasis(start, stop, steps, constants["mixing"]), curves, factors
