"""`Budget`: what a user declares of a budget."""

import logging
from dataclasses import KW_ONLY, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from lisanoise_psd._errors import InputError, check_keys, prefixed
from lisanoise_psd._files import read_toml
from lisanoise_psd.instrument.catalogue import Catalogue
from lisanoise_psd.instrument.component import Component, checked_freedom, component_from
from lisanoise_psd.instrument.noise_model import NoiseModel, model_from_table, named_model
from lisanoise_psd.instrument.presets import PRESETS

_LOGGER = logging.getLogger(__name__)


@dataclass(frozen=True)
class Budget:
    """The noises of a budget, and what is known of their shapes. `fit` takes it as its hypothesis.

    The hypothesis "budget" is `Budget()`: the twelve link noises, and a sky if the data shows one.

    Args:
        add: further noises, each with a level of its own: a `Component`, or one of "backlink",
            "reference_readout", "test_mass_readout", "correlated_test_masses",
            "correlated_readouts", "mosa_jitter" and "spacecraft_jitter".
        baseline: the model whose shapes are declared; by default `NoiseModel()`, which has no
            break. Its levels only centre a wide prior.
        freedom: the prior deviation of each kind's log power about its declared shape; 0 holds the
            shapes. By default none is taken on trust: the budget allows for any knee, any break and
            a backlink, and gives a noise a shape of its own if the data asks for one.

    Examples:
        >>> declared = lp.Budget(add=["backlink"], baseline=model, freedom=0.0)
        >>> most = lp.fit(tdi, declared, engine="laplace").budget.upper["backlink"]  # m/√Hz
    """

    add: Any = ()  # kept as a tuple
    _: KW_ONLY
    baseline: NoiseModel | None = None
    freedom: float | None = None

    def __post_init__(self) -> None:
        add = self.add if isinstance(self.add, list | tuple) else [self.add]
        object.__setattr__(self, "add", tuple(add))
        if not isinstance(self.baseline, NoiseModel | None):
            raise InputError(
                f"baseline is a {type(self.baseline).__name__}. "
                'Give a NoiseModel, such as NoiseModel.preset("lisainstrument").'
            )
        if self.freedom is not None:
            object.__setattr__(self, "freedom", checked_freedom(self.freedom))
        if omission := Catalogue(self.add, self.baseline or NoiseModel(), self.freedom).omission:
            _LOGGER.warning(omission)

    @classmethod
    def from_toml(cls, path: str | PathLike[str]) -> "Budget":
        """Read the file at `path`, whose keys are `add`, `baseline`, `freedom` and `components`.

        `baseline` is a preset, a file, or a table of a model's fields. Each of `components` is a
        table of a `Component`'s fields.

        Examples:
            >>> with open("budget.toml", "w") as file:
            ...     print('add = ["backlink"]', 'baseline = "spritz"', sep="\\n", file=file)
            >>> lp.Budget.from_toml("budget.toml").add
            ('backlink',)
        """
        values, folder = read_toml(Path(path)), Path(path).parent
        with prefixed(path):
            check_keys(values, ("add", "baseline", "freedom", "components"))
            if not values:
                raise InputError("it declares nothing. Set add, components, baseline or freedom.")
            add: list[str | Component] = []
            for key in ("add", "components"):
                given = values.get(key, [])
                for noise in given if isinstance(given, list) else [given]:
                    by_name = key == "add" and isinstance(noise, str)
                    add.append(noise if by_name else component_from(noise, folder))
            baseline = values.get("baseline")
            if isinstance(baseline, dict):
                baseline = model_from_table({"preset": "noise4a", **baseline}, folder)
            elif isinstance(baseline, str):
                baseline = named_model(baseline if baseline in PRESETS else str(folder / baseline))
            return cls(add, baseline=baseline, freedom=values.get("freedom"))
