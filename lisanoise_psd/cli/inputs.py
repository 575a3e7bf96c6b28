"""From the options of `inspect`, `fit` and `compare` to a record and a recipe."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from lisanoise_psd._errors import InputError
from lisanoise_psd.preparation.recipe import Recipe, named_recipe, recipe_from_table
from lisanoise_psd.tdi.loading import load_tdi
from lisanoise_psd.tdi.orbits import Orbits
from lisanoise_psd.tdi.record import TDI


def split(settings: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that say how to read the file, and those of the recipe."""
    of_recipe = {"recipe", *Recipe.__dataclass_fields__}
    return (
        {name: value for name, value in settings.items() if name not in of_recipe},
        {name: value for name, value in settings.items() if name in of_recipe},
    )


def chosen_recipe(recipe: str = "default", **amendments: Any) -> Recipe:
    """A preset or a file, amended by the flags that were given."""
    given = {name: value for name, value in amendments.items() if value is not None}
    return recipe_from_table(asdict(named_recipe(recipe)) | given)


def load(
    file: Path,
    orbits: Path | None = None,
    gap: Any = (),
    trust_arms: bool | None = None,
    **options: Any,
) -> TDI:
    """The record in `file`."""
    if orbits:
        if options.get("arms") is not None:
            raise InputError("Both --arms and --orbits are given. Choose one.")
        options["arms"] = Orbits.from_file(orbits)
    return load_tdi(file, gaps=gap, trust_arms=bool(trust_arms), **options)
