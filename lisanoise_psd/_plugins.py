"""The one door through which loaders, exporters and hypotheses come in, ours included."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from lisanoise_psd._errors import InputError, check_choice, one_line

_PACKAGE = "lisanoise_psd"
# Listed here and not in the package's metadata, so that they keep their order.
_BUILT_IN = {
    "loaders": {
        "mojito": "tdi.layouts.mojito:load",
        "mojito-processor": "tdi.layouts.mojito_processor:load",
        "ldc": "tdi.layouts.ldc:load",
        "lisainstrument": "tdi.layouts.measurements:load",
        "hdf5": "tdi.layouts.paper:load",
        "numpy": "tdi.layouts.arrays:load",
        "text": "tdi.layouts.text:load",
    },
    "exporters": {
        "mojito": "exports.mojito:write",
        "lisatools": "exports.arrays:write_lisatools",
        "enchilada": "exports.arrays:write_enchilada",
        "glass-psd": "exports.glass_psd:write",
        "glass": "exports.text:write_glass",
        "hdf5": "exports.hdf5:write",
        "csv": "exports.text:write_csv",
    },
    "hypotheses": {
        "H0": "hypotheses.hypothesis:diagonal",
        "H1": "hypotheses.hypothesis:restricted",
        "H2": "hypotheses.hypothesis:full",
    },
}


@cache
def registered(kind: str) -> dict[str, EntryPoint]:
    """The entry points of one kind: other packages' first. None can take a name of ours."""
    group = f"{_PACKAGE}.{kind}"
    ours = {
        name: EntryPoint(name, f"{_PACKAGE}.{target}", group)
        for name, target in _BUILT_IN[kind].items()
    }
    return {point.name: point for point in entry_points(group=group)} | ours


def plug_in(kind: str, name: str, option: str) -> Any:
    """Load the entry point that the user chose with `option`."""
    check_choice(option, name, registered(kind))
    point = registered(kind)[name]
    try:
        return point.load()
    except Exception as error:
        raise InputError(
            f"The plug-in {point.value} fails to load ({one_line(error)}). Mend or uninstall it."
        ) from error
