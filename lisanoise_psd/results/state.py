"""Everything that a fit consists of, and that its file holds."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property
from importlib import metadata
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd.inference.diagnostics import Diagnostics
from lisanoise_psd.inference.posterior import Posterior
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.instrument.pulses import Glitch
from lisanoise_psd.models.model import Model, Summary
from lisanoise_psd.preparation.observation import Observation
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.results.arm_errors import ArmErrors
from lisanoise_psd.results.check_outcome import Check, History
from lisanoise_psd.series.intervals import Cut, Interval
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.intake import Defaults
from lisanoise_psd.tdi.orbits import Orbits
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.line_profiles import Line

_PACKAGES = ("lisanoise-psd", "jax", "jaxlib", "numpyro", "numpy", "scipy", "arviz-stats")


@dataclass(frozen=True, kw_only=True)
class Segment:
    """A stretch of time with a posterior of its own. Times are seconds on the input's clock."""

    start: float
    stop: float
    centre: float  # of its data
    bins: Cells  # whitened, before tempering; those that `posterior.steady` describes
    posterior: Posterior


@dataclass(frozen=True, kw_only=True)
class FitState:
    """The posteriors are those of the whitened TDI channels, or of a plain series' own."""

    hypothesis: str  # the name by which the model was chosen
    model: Model
    channels: Channels  # those that were fitted, in the input's units
    recipe: Recipe
    seed: int
    observation: Observation
    geometry: Geometry | None
    design: Design | None
    excised: tuple[Interval, ...]
    splits: tuple[float, ...]  # Hz: edges of bins, beyond the recipe's
    cuts: tuple[Cut, ...]
    epochs: tuple[tuple[float, float], ...]  # times and their shares, which stand for the data's
    segments: tuple[Segment, ...]
    lines: tuple[Line, ...]
    checks: dict[str, Check]
    diagnostics: Diagnostics
    seconds: float  # wall-clock time, from the data to the diagnostics
    versions: dict[str, str]
    history: History | None = None  # None for a single block, a Gibbs step, or formats before 7
    glitches: tuple[Glitch, ...] = ()  # none before format 10
    component: str | None = None  # of a budget, that is evaluated in place of the whole; not stored

    def of(self, component: str | None) -> "FitState":
        """For evaluating that component, or the whole."""
        if component is None:
            return self
        self.posterior.of(component)  # refuses one that the fit lacks
        # A line may be the instrument's or a source's, so they are a component of their own.
        state = replace(self, component=component, lines=self.lines * (component == "lines"))
        vars(state)["arm_errors"] = self.arm_errors
        return state

    @property
    def posterior(self) -> Posterior:
        """The first segment's. All have the same axis, number of curves and channels."""
        return self.segments[0].posterior

    @property
    def n_draws(self) -> int:
        """That every segment holds."""
        return min(segment.posterior.n_draws for segment in self.segments)

    @property
    def bins(self) -> Cells:
        """The first segment's."""
        return self.segments[0].bins

    @property
    def frequency_range(self) -> Interval:
        """The fitted band, in Hz."""
        return band_of(self.recipe)

    @property
    def time_range(self) -> Interval:
        """The times of the data, in seconds on its clock."""
        return self.observation.t0, self.observation.time(self.observation.n_samples)

    def times(self, n: int = 120) -> Float[np.ndarray, " nt"]:
        """Return seconds to show a change at: `n` evenly spaced, and either side of each step."""
        steps = np.array(self.posterior.steps)
        beside = np.concatenate([np.nextafter(steps, -np.inf), steps]).clip(*self.time_range)
        return np.union1d(np.linspace(*self.time_range, n), beside)

    @property
    def summary(self) -> Summary | None:
        """What its model says of it."""
        return self.model.summary(self)

    @property
    def defaults(self) -> Defaults:
        """What holds for further data, unless that says otherwise."""
        seen = self.observation
        return Defaults(self.channels, seen.dt, seen.t0, seen.labels)

    @property
    def spans(self) -> tuple[Interval, ...]:
        """The start and stop of each segment, in seconds."""
        return tuple((segment.start, segment.stop) for segment in self.segments)

    @property
    def units(self) -> str | None:
        """The input's; None if it was not TDI."""
        return self.observation.units

    @property
    def arms(self) -> tuple[float, ...] | None:
        """The six light travel times, in seconds, or their means."""
        return self.geometry.arms if self.geometry else None

    @property
    def orbits(self) -> Orbits | None:
        """The light travel times against time, if they move."""
        return self.geometry.orbits if self.geometry else None

    @property
    def provenance(self) -> dict[str, Any]:
        """The identity of the input, where the arms came from, and the package versions."""
        return {
            "input": asdict(self.observation),
            "arms_source": self.geometry.source if self.geometry else None,
            "generation": self.geometry.generation if self.geometry else None,
            "versions": dict(self.versions),
        }

    @cached_property
    def arm_errors(self) -> ArmErrors | None:
        """None unless the design's arms have a known uncertainty, and for a Gibbs step."""
        if not (self.design and self.geometry and self.geometry.loop_errors) or self.n_draws == 1:
            return None
        fitted = [(s.posterior, s.bins.scaled(self.recipe.eta)) for s in self.segments]
        return ArmErrors(self.geometry, self.design, self.excised, fitted)

    @property
    def follows_time(self) -> bool:
        """Whether the arms or the noise change."""
        moving = bool(self.design and self.geometry and self.geometry.orbits)
        return len(self.segments) > 1 or moving or self.posterior.follows_time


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
