"""The door through which other packages' loaders, exporters and hypotheses join ours."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from lisanoise_psd._errors import InputError, check_choice, one_line


@dataclass(frozen=True)
class Registry:
    """Our functions of one kind, and those in the entry-point group `lisanoise_psd.KIND`."""

    kind: str
    built_in: Mapping[str, Callable[..., Any]]

    @property
    def names(self) -> list[str]:
        """Other packages' first. None can take a name of ours."""
        return [*(name for name in _points(self.kind) if name not in self.built_in), *self.built_in]

    def chosen(self, name: str, option: str) -> Callable[..., Any]:
        """The function that the user named with `option`."""
        check_choice(option, name, self.names)
        if name in self.built_in:
            return self.built_in[name]
        point = _points(self.kind)[name]
        try:
            return point.load()
        except Exception as error:
            raise InputError(
                f"The plug-in {point.value} fails to load ({one_line(error)}). "
                "Mend or uninstall it."
            ) from error


@cache
def _points(kind: str) -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=f"lisanoise_psd.{kind}")}
