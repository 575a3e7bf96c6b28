"""Named arrays in named groups: what a model gives to be saved, and gets back."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Complex

CHAINS = "chain", "draw"
MATRIX = "row", "column"


@dataclass(frozen=True)
class Group:
    """The arguments of an `xarray.Dataset`.

    Each variable is `(dims, values)` or `(dims, values, attrs)`. So is each coordinate, or it is
    its values alone.
    """

    variables: Mapping[str, Any] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    def __getitem__(self, name: str) -> np.ndarray:
        return self.variables[name][1]

    def attrs_of(self, name: str) -> dict[str, Any]:
        """Return one variable's attributes."""
        return dict(*self.variables[name][2:])

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the values of all variables."""
        return {name: self[name] for name in self.variables}

    def fact(self, name: str) -> Any:
        """Return an attribute that `as_facts` made."""
        return tupled(json.loads(self.attrs[name]))

    def complex(self, name: str) -> Complex[np.ndarray, "..."]:
        """Return the array that `complex_parts` split."""
        return self[f"{name}_real"] + 1j * self[f"{name}_imag"]


Tree = dict[str, Group]  # by path, as in "change/posterior"


def of_chains(variables: Mapping[str, Any], shape: tuple[int, ...]) -> Group:
    """Group `variables` with the coordinates of chains and draws, as ArviZ expects them."""
    return Group(variables, dict(zip(CHAINS, map(np.arange, shape), strict=False)))


def complex_parts(
    name: str, dims: tuple[str, ...], values: Complex[np.ndarray, "..."]
) -> dict[str, Any]:
    """Split an array into two variables, since NetCDF has no complex type."""
    return {f"{name}_real": (dims, values.real), f"{name}_imag": (dims, values.imag)}


def as_facts(**values: Any) -> dict[str, str]:
    """Turn plain data into attributes, as JSON."""
    return {name: json.dumps(value) for name, value in values.items()}


def tupled(value: Any) -> Any:
    """Give back the tuples that JSON has turned into lists."""
    if isinstance(value, dict):
        return {key: tupled(item) for key, item in value.items()}
    return tuple(map(tupled, value)) if isinstance(value, list) else value
