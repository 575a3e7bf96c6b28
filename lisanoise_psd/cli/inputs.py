"""From the options of `inspect`, `fit` and `compare` to a record and a recipe."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import reduce
from pathlib import Path
from typing import Any

from lisanoise_psd._errors import InputError
from lisanoise_psd.estimates.text_tables import holds_table
from lisanoise_psd.instrument.presets import PRESETS
from lisanoise_psd.mission.assembly import prepared_of
from lisanoise_psd.mission.growing import Store
from lisanoise_psd.mission.store_file import holds_store, read
from lisanoise_psd.preparation.prepared import Prepared, with_recipe
from lisanoise_psd.preparation.recipe import Recipe, named_recipe, recipe_from_table
from lisanoise_psd.results.identity import holds_fit
from lisanoise_psd.tdi.loading import load_tdi, start_of
from lisanoise_psd.tdi.orbits import Orbits
from lisanoise_psd.tdi.record import TDI

_DESCRIBING = "layout", "group", "channels", "dt", "units", "basis"


def split(settings: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that say how to read the file, and those of the recipe."""
    of_recipe = {"recipe", *Recipe.__dataclass_fields__}
    return (
        {name: value for name, value in settings.items() if name not in of_recipe},
        {name: value for name, value in settings.items() if name in of_recipe},
    )


def chosen_recipe(recipe: str = "default", base: Recipe | None = None, **amendments: Any) -> Recipe:
    """A preset or a file, amended by the flags that were given. A `base` replaces the default."""
    given = {name: value for name, value in amendments.items() if value is not None}
    start = base if base and recipe == "default" else named_recipe(recipe)
    return recipe_from_table(asdict(start) | given)


def stored(files: Sequence[Path], settings: dict[str, Any]) -> Prepared | None:
    """Return the data of a saved store, if that is what is given."""
    if not holds_store(files[0]):
        return None
    if samples := [file for file in files if not holds_store(file)]:
        raise InputError(f"{samples[0]} is no store. Give only stores, or add it with monitor.")
    reading, amendments = split(settings)
    for name, value in reading.items():
        if value not in (None, (), False):
            flag = "--" + name.replace("_", "-")
            raise InputError(f"{flag} has no effect on a store. Leave it out, or give the samples.")
    prepared = prepared_of(reduce(Store.with_store, (read(file)[0] for file in files)))
    return with_recipe(prepared, chosen_recipe(base=prepared.recipe, **amendments))


def check_unused(settings: dict[str, Any]) -> None:
    """Refuse any of them that is set, as saved fits were given in place of data."""
    for name, value in settings.items():
        if value not in (None, (), "default"):
            flag = "--" + name.replace("_", "-")
            raise InputError(f"{flag} has no effect on saved fits. Leave it out, or give the data.")


def are_samples(files: Sequence[Path], settings: dict[str, Any]) -> bool:
    """Say whether `compare` has been given one record, and no estimates.

    A Mojito file holds both. Two that start at one time are then two releases, and not two days.
    """
    if any((str(file) in PRESETS and not file.exists()) or holds_fit(file) for file in files[:2]):
        return False
    if len(files) == 1 or holds_store(files[0]):
        return True
    reading = {name: settings.get(name) for name in _DESCRIBING}
    starts = [None if holds_table(file) else start_of(file, **reading) for file in files[:2]]
    return None not in starts and starts[0] != starts[1]


def load(
    files: Sequence[Path],
    orbits: Path | None = None,
    gap: Any = (),
    trust_arms: bool | None = None,
    **options: Any,
) -> TDI:
    """The record in `files`."""
    if holds_store(files[0]):
        raise InputError(f"{files[0]} is a store, which has no samples. Give TDI files.")
    if orbits:
        if options.get("arms") is not None:
            raise InputError("Both --arms and --orbits are given. Choose one.")
        options["arms"] = Orbits.from_file(orbits)
    return load_tdi(files, gaps=gap, trust_arms=bool(trust_arms), **options)
