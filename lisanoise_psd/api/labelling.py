"""Load the estimates that are to be compared, and name them."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from lisanoise_psd._errors import InputError
from lisanoise_psd.api.fit import Fit
from lisanoise_psd.api.noise_files import named_reference
from lisanoise_psd.estimates.noise_table import NoiseTable
from lisanoise_psd.instrument.noise_model import NoiseModel
from lisanoise_psd.reports.overlay import MAX_FITS

if TYPE_CHECKING:
    from lisanoise_psd.comparisons.estimate import Estimate

Loaded: TypeAlias = Fit | NoiseModel | NoiseTable


def labelled(given: Sequence[Any] | Mapping[str, Any]) -> dict[str, Loaded]:
    """Load any paths, and label the estimates by the shortest names that tell them apart."""
    items = list(given.values() if isinstance(given, Mapping) else given)
    if not 0 < len(items) <= MAX_FITS or not all(
        isinstance(i, Loaded | str | PathLike) for i in items
    ):
        kinds = ": " * bool(items) + ", ".join(dict.fromkeys(type(i).__name__ for i in items))
        raise InputError(
            f"The data is a {type(given).__name__} of {len(items)} item(s){kinds}. "
            f"Give up to {MAX_FITS} fits, noise models, results of load_noise or their files; to "
            "fit a record, give that alone."
        )
    found = [i if isinstance(i, Loaded) else named_reference(str(i), tilt=True) for i in items]
    if isinstance(given, Mapping):
        return dict(zip(map(str, given), found, strict=True))
    return dict(zip(labels_of(found, items), found, strict=True))


def labels_of(found: Sequence[Loaded], given: Sequence[Any]) -> list[str]:
    """Return one for each estimate, which was `given` as itself or as a path."""
    paths = [Path(_source(f) if i is f else i) for i, f in zip(given, found, strict=True)]
    kinds = [
        f.hypothesis if isinstance(f, Fit) else p.stem for f, p in zip(found, paths, strict=True)
    ]
    records = {f._state.observation.sha256 for f in found if isinstance(f, Fit)}
    all_fits = all(isinstance(f, Fit) for f in found)
    by_name = any(isinstance(f, Fit) and i is not f for i, f in zip(given, found, strict=True))
    candidates = [
        kinds if len(records) == 1 and (all_fits or not by_name) else [],
        [path.stem for path in paths],
        [str(path) for path in paths],
        [f"{index}: {kind}" for index, kind in enumerate(kinds, 1)],
    ]
    return next(labels for labels in candidates if len(set(labels)) == len(found))


def as_estimates(given: Mapping[str, Loaded]) -> dict[str, "Estimate"]:
    """Return them as comparisons see them."""
    from lisanoise_psd.comparisons.estimate import estimate_of

    return {
        label: estimate_of(label, each._state if isinstance(each, Fit) else each)
        for label, each in given.items()
    }


def _source(estimate: Loaded) -> str:
    if isinstance(estimate, Fit):
        return estimate._state.observation.name
    return estimate.name if isinstance(estimate, NoiseTable) else "model"
