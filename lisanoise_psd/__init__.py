"""Bayesian P-spline estimates of the LISA TDI noise spectral matrix.

The names in `__all__`, and their members without a leading underscore, are the public API.
Every module and subpackage is private. Equation numbers throughout are those of Vajpeyi, Meyer,
Maturana-Russel and Liu, arXiv:2607.04833.

The examples in the docstrings take these names as given:

```pycon
>>> import numpy as np
>>> import lisanoise_psd as lp
>>> model = lp.NoiseModel.preset("noise5a")
>>> tdi = lp.synthesise(model, days=2, seed=1)
>>> fit = lp.fit(tdi, "H2", engine="laplace")
>>> budget = lp.fit(tdi, "budget", engine="laplace")
>>> result = lp.compare(tdi, model, engine="laplace")
>>> data = lp.prepare(tdi)
>>> f = np.geomspace(1e-3, 0.02, 50)  # Hz

```
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lisanoise_psd._errors import InputError
    from lisanoise_psd.api.backgrounds import Background, background
    from lisanoise_psd.api.comparison import Comparison, compare
    from lisanoise_psd.api.differences import Difference, difference
    from lisanoise_psd.api.estimating import fit, fit_series
    from lisanoise_psd.api.fit import Fit, load_fit
    from lisanoise_psd.api.noise_files import load_noise
    from lisanoise_psd.api.prepared_data import PreparedData, load_prepared, numpyro_model, prepare
    from lisanoise_psd.instrument.component import Component
    from lisanoise_psd.instrument.noise_model import NoiseModel
    from lisanoise_psd.models.budget.declaration import Budget
    from lisanoise_psd.models.named import Hypothesis
    from lisanoise_psd.preparation.recipe import Recipe
    from lisanoise_psd.simulation.synthesis import synthesise
    from lisanoise_psd.tdi.loading import load_tdi
    from lisanoise_psd.tdi.orbits import Orbits
    from lisanoise_psd.tdi.record import TDI

__all__ = [
    "TDI",
    "Background",
    "Budget",
    "Comparison",
    "Component",
    "Difference",
    "Fit",
    "Hypothesis",
    "InputError",
    "NoiseModel",
    "Orbits",
    "PreparedData",
    "Recipe",
    "background",
    "compare",
    "difference",
    "fit",
    "fit_series",
    "load_fit",
    "load_noise",
    "load_prepared",
    "load_tdi",
    "numpyro_model",
    "prepare",
    "synthesise",
]


def __getattr__(name: str) -> object:
    """Each name is imported on first use, so that a program waits only for what it needs."""
    home: object
    match name:
        case "__version__":
            from importlib.metadata import version

            return version("lisanoise-psd")
        case "InputError":
            from lisanoise_psd import _errors as home
        case "TDI":
            from lisanoise_psd.tdi import record as home
        case "load_tdi":
            from lisanoise_psd.tdi import loading as home
        case "Orbits":
            from lisanoise_psd.tdi import orbits as home
        case "NoiseModel":
            from lisanoise_psd.instrument import noise_model as home
        case "load_noise":
            from lisanoise_psd.api import noise_files as home
        case "Component":
            from lisanoise_psd.instrument import component as home
        case "Budget":
            from lisanoise_psd.models.budget import declaration as home
        case "synthesise":
            from lisanoise_psd.simulation import synthesis as home
        case "Recipe":
            from lisanoise_psd.preparation import recipe as home
        case "Hypothesis":
            from lisanoise_psd.models import named as home
        case "Fit" | "load_fit":
            from lisanoise_psd.api import fit as home
        case "fit" | "fit_series":
            from lisanoise_psd.api import estimating as home
        case "PreparedData" | "prepare" | "load_prepared" | "numpyro_model":
            from lisanoise_psd.api import prepared_data as home
        case "Difference" | "difference":
            from lisanoise_psd.api import differences as home
        case "Background" | "background":
            from lisanoise_psd.api import backgrounds as home
        case "Comparison" | "compare":
            from lisanoise_psd.api import comparison as home
        case _:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(home, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
