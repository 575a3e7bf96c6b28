"""Everything that a fit consists of, and that its file holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib import metadata

import numpy as np
from jaxtyping import Float

from lisanoise_psd.hypotheses.observation import Observation
from lisanoise_psd.hypotheses.recipe import Recipe
from lisanoise_psd.inference.diagnostics import Diagnostics
from lisanoise_psd.pspline.checks import Check
from lisanoise_psd.pspline.posterior import Posterior
from lisanoise_psd.references.design import Design
from lisanoise_psd.series.intervals import Cut, Interval
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.wishart.bins import WishartBins
from lisanoise_psd.wishart.line_profiles import Line

_PACKAGES = ("lisanoise-psd", "jax", "jaxlib", "numpyro", "numpy", "scipy", "arviz-stats")


@dataclass(frozen=True, kw_only=True)
class Segment:
    """A stretch of time with a posterior of its own. Times are seconds on the input's clock."""

    start: float
    stop: float
    centre: float  # of its data
    bins: WishartBins  # whitened, before tempering
    log_jacobian: Float[np.ndarray, " bins"] | None  # of the whitening; format 1 has none
    posterior: Posterior


@dataclass(frozen=True, kw_only=True)
class FitState:
    """The posteriors are those of the whitened TDI channels, or of a plain series' own."""

    hypothesis: str
    basis: str  # of the fitted channels; it means nothing for a plain series
    recipe: Recipe
    seed: int
    observation: Observation
    geometry: Geometry | None
    design: Design | None
    excised: tuple[Interval, ...]
    cuts: tuple[Cut, ...]
    epochs: tuple[tuple[float, float], ...]  # times and their shares, which stand for the data's
    segments: tuple[Segment, ...]
    lines: tuple[Line, ...]
    checks: dict[str, Check]
    diagnostics: Diagnostics
    seconds: float  # wall-clock time, from the data to the diagnostics
    versions: dict[str, str]

    @property
    def posterior(self) -> Posterior:
        """The first segment's. All have the same axis, number of curves and channels."""
        return self.segments[0].posterior

    @property
    def bins(self) -> WishartBins:
        """The first segment's."""
        return self.segments[0].bins

    @property
    def follows_time(self) -> bool:
        """Whether the arms or the noise change."""
        return len(self.segments) > 1 or bool(
            self.design and self.geometry and self.geometry.orbits
        )


def segment_weights(segments: Sequence[Segment], t: float) -> Float[np.ndarray, " segments"]:
    """Linear between the segments' centres, and constant beyond the outer ones."""
    place = np.interp(t, [segment.centre for segment in segments], np.arange(len(segments)))
    return np.maximum(1 - np.abs(np.arange(len(segments)) - place), 0.0)


def package_versions() -> dict[str, str]:
    """The versions of the packages on which a result depends."""
    return dict(_versions())


@cache
def _versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in _PACKAGES}
