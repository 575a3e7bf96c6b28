"""Everything that a fit consists of, and that its file holds."""

from dataclasses import dataclass
from importlib import metadata

from lisanoise_psd.hypotheses.observation import Observation
from lisanoise_psd.hypotheses.recipe import Recipe
from lisanoise_psd.pspline.bins import WishartBins
from lisanoise_psd.pspline.diagnostics import Diagnostics
from lisanoise_psd.pspline.posterior import Posterior
from lisanoise_psd.references.design import Design
from lisanoise_psd.references.nulls import Interval
from lisanoise_psd.tdi.arms import Geometry

_PACKAGES = ("lisanoise-psd", "jax", "jaxlib", "numpyro", "numpy", "scipy", "arviz-stats")


@dataclass(frozen=True, kw_only=True)
class FitState:
    """The posterior is that of the whitened TDI channels, or of a plain series' own."""

    hypothesis: str
    basis: str  # of the fitted channels; it means nothing for a plain series
    recipe: Recipe
    seed: int
    observation: Observation
    geometry: Geometry | None
    design: Design | None
    excised: tuple[Interval, ...]
    bins: WishartBins  # whitened, before tempering
    posterior: Posterior
    diagnostics: Diagnostics
    seconds: float  # wall-clock time, from the data to the diagnostics
    versions: dict[str, str]


def package_versions() -> dict[str, str]:
    """The versions of the packages on which a result depends."""
    return {name: metadata.version(name) for name in _PACKAGES}
