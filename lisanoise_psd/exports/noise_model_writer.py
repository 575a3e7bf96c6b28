"""A budget's instrument, as the TOML file that `NoiseModel.from_toml` reads."""

import json
import logging
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from lisanoise_psd.instrument.component import KINDS
from lisanoise_psd.instrument.noise_model import as_record
from lisanoise_psd.models.budget.nearest_model import nearest_model
from lisanoise_psd.models.budget.summary import budget_of
from lisanoise_psd.results.state import FitState
from lisanoise_psd.tdi.conventions import LINKS

_LOGGER = logging.getLogger(__name__)
_TOLERANCE = 0.02  # of the power in A, E or T


def write(fit: FitState, path: Path) -> None:
    """The noises' levels and corners, the mean arms, and the filters that come nearer."""
    budget = budget_of(fit)
    model, error = nearest_model(budget, 1 / fit.observation.dt)
    left_out = {
        f"the noises' own shapes, which differ from it by up to {error:.0%}": error > _TOLERANCE,
        "the sky": budget.posterior.terms.has_sky and not fit.component,
        "the lines": bool(fit.lines),
        "the arms' motion": fit.orbits is not None,
    }
    if any(left_out.values()):
        missing = "; ".join(words for words, present in left_out.items() if present)
        _LOGGER.warning("A noise model holds one level for each link. This file lacks %s.", missing)
    fields = as_record(replace(model, components=()))
    by_link = {name: dict(zip(LINKS, fields.pop(name), strict=True)) for name in (*KINDS, "arms")}
    del fields["foreground"]
    lines = [
        "# A noise budget's levels. Single test masses are far less certain than their sums, and",
        "# the data does not tell a break from a backlink.",
        *_assignments(fields),
    ]
    for name, values in by_link.items():
        lines += ["", f"[{name}]", *_assignments(values)]
    for noise in model.components:
        own = asdict(noise) | {"enters": noise.enters and list(map(dict, noise.enters))}
        lines += ["", "[[components]]", *_assignments(own)]
    path.write_text("\n".join(lines) + "\n", "utf-8")


def _assignments(values: dict[str, Any]) -> list[str]:
    return [f"{name} = {_toml(value)}" for name, value in values.items() if value is not None]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(_assignments(value)) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(float(value))
