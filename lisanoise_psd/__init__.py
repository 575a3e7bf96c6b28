"""Bayesian P-spline estimates of the LISA TDI noise spectral matrix.

The names in `__all__`, and their members without a leading underscore, are the public API.
Every module and subpackage is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lisanoise_psd._errors import InputError
    from lisanoise_psd.hypotheses.fitting import fit, fit_series
    from lisanoise_psd.hypotheses.hypothesis import Hypothesis
    from lisanoise_psd.hypotheses.recipe import Recipe
    from lisanoise_psd.hypotheses.result import Fit, load_fit
    from lisanoise_psd.references.noise_model import NoiseModel
    from lisanoise_psd.reports.comparison import Comparison, compare
    from lisanoise_psd.simulation.synthesis import synthesise
    from lisanoise_psd.tdi.loading import load_tdi
    from lisanoise_psd.tdi.orbits import Orbits
    from lisanoise_psd.tdi.record import TDI

__all__ = [
    "TDI",
    "Comparison",
    "Fit",
    "Hypothesis",
    "InputError",
    "NoiseModel",
    "Orbits",
    "Recipe",
    "compare",
    "fit",
    "fit_series",
    "load_fit",
    "load_tdi",
    "synthesise",
]

# Each name is imported on first use, so that only a fit pays for loading JAX.
_HOMES = {
    "_errors": ["InputError"],
    "hypotheses.fitting": ["fit", "fit_series"],
    "hypotheses.hypothesis": ["Hypothesis"],
    "hypotheses.recipe": ["Recipe"],
    "hypotheses.result": ["Fit", "load_fit"],
    "references.noise_model": ["NoiseModel"],
    "reports.comparison": ["Comparison", "compare"],
    "simulation.synthesis": ["synthesise"],
    "tdi.loading": ["load_tdi"],
    "tdi.orbits": ["Orbits"],
    "tdi.record": ["TDI"],
}


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _import_module("importlib.metadata").version("lisanoise-psd")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
