"""A fit, a noise model or a table, as comparisons see it. All matrices are fractional."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.estimates.holdings import WHOLE, Holdings
from lisanoise_psd.estimates.noise_table import (
    NoiseTable,
    assumed_geometry,
    leak_of,
    lost_bands,
    rows_around,
)
from lisanoise_psd.instrument.noise_model import NoiseModel, model_arms
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.tdi.conventions import channel_rows

Times = Sequence[tuple[float | None, float]]  # in seconds, and their shares

_LOGGER = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Estimate(ABC):
    """Times are in seconds on its own clock. None stands for any time, if it does not change."""

    label: str

    @property
    @abstractmethod
    def band(self) -> Interval:
        """The frequencies, in Hz, at which it has a value."""

    @property
    @abstractmethod
    def span(self) -> Interval | None:
        """The times at which it has a value; None if it does not change."""

    @property
    @abstractmethod
    def generation(self) -> float:
        """That of TDI."""

    @abstractmethod
    def arms(self, t: float | None) -> tuple[float, ...]:
        """Return the six light travel times, in seconds."""

    @abstractmethod
    def matrices(
        self, frequency: Float[np.ndarray, " nf"], t: float | None, channels: str
    ) -> Complex[np.ndarray, "nf q q"]:
        """Return the estimate at frequencies in Hz. The cross-terms that it lacks are zero."""

    def draws(
        self, frequency: Float[np.ndarray, " nf"], t: float | None, channels: str, n: int
    ) -> Complex[np.ndarray, "draws nf q q"]:
        """Return up to `n` of a posterior, or else the estimate as the only one."""
        return self.matrices(frequency, t, channels)[None]

    @property
    def holds(self) -> Holdings:
        """Which entries of the matrix it gives."""
        return WHOLE

    def arm_error(self, t: float | None) -> float:
        """Return how far, relatively, its matrix may be from one of its `arms`."""
        return 0.0

    @property
    def smooth(self) -> "Estimate":
        """Without any lines that it keeps apart."""
        return self

    def excised(self, t: float | None) -> list[Interval]:
        """Return the bands, in Hz, of which it knows nothing."""
        return []

    def on(self, geometry: Geometry) -> "Estimate":
        """Return it for a record with that geometry, from which it takes what it lacks."""
        return self

    def best_times(self, times: Times, span: Interval) -> Times:
        """Return times within the `span` that stand for these, and at which it is most exact."""
        return times

    def within(self, t: float | None) -> float | None:
        """Return the nearest time at which it has a value."""
        return float(np.clip(t, *self.span)) if self.span and t is not None else None

    def check_times(self, other: str, times: Interval) -> None:
        """Refuse an estimate that changes, and that has no value in those times."""
        if self.span and (self.span[0] >= times[1] or self.span[1] <= times[0]):
            raise InputError(
                f"{self.label} has values from t = {self.span[0]:.15g} to {self.span[1]:.15g} s, "
                f"and {other} from {times[0]:.15g} to {times[1]:.15g} s. Give two whose times "
                "overlap, on one clock."
            )


@dataclass(frozen=True, eq=False)
class FitEstimate(Estimate):
    """That of a fit of TDI."""

    state: FitState

    def __post_init__(self) -> None:
        if not (self.state.channels.is_tdi and self.state.geometry):
            raise InputError(
                f"{self.label} is a fit of a plain series, or of data without TDI's nulls, so its "
                "response is unknown. Give a fit of Michelson TDI."
            )

    @property
    def geometry(self) -> Geometry:
        """The data's."""
        assert self.state.geometry is not None
        return self.state.geometry

    @property
    def band(self) -> Interval:
        return self.state.frequency_range

    @property
    def span(self) -> Interval | None:
        return self.state.time_range if self.state.follows_time else None

    @property
    def generation(self) -> float:
        return self.geometry.generation

    @property
    def holds(self) -> Holdings:
        return WHOLE if self.state.channels.size == 3 else Holdings("AE", "complex")

    def arm_error(self, t: float | None) -> float:
        holds = Holdings("AET", "none") if self.blurs_arms else self.holds
        return holds.arm_error(self.geometry.arms, self.geometry.error)

    @property
    def blurs_arms(self) -> bool:
        """Whether it has unequal arms, and was whitened channel by channel or not at all."""
        design, geometry = self.state.design, self.geometry
        unequal = geometry.orbits is not None or len(set(geometry.arms)) > 1
        return unequal and (design is None or design.diagonal)

    @property
    def smooth(self) -> Estimate:
        return replace(self, state=replace(self.state, lines=())) if self.state.lines else self

    def arms(self, t: float | None) -> tuple[float, ...]:
        return self.geometry.at(self.within(t))

    def excised(self, t: float | None) -> list[Interval]:
        return list(self.state.excised)

    def matrices(
        self, frequency: Float[np.ndarray, " nf"], t: float | None, channels: str
    ) -> Complex[np.ndarray, "nf q q"]:
        return picked(self._evaluator(t).spectrum(frequency), channels)

    def draws(
        self, frequency: Float[np.ndarray, " nf"], t: float | None, channels: str, n: int
    ) -> Complex[np.ndarray, "draws nf q q"]:
        return self._evaluator(t).over_draws(frequency, n, lambda draws: picked(draws, channels))

    def _evaluator(self, t: float | None) -> Evaluator:
        return Evaluator(self.state, self.holds.channels, "fractional", self.within(t))


@dataclass(frozen=True, eq=False)
class ModelEstimate(Estimate):
    """That of a noise model."""

    model: NoiseModel

    @property
    def band(self) -> Interval:
        return self.model.frequency_range

    @property
    def span(self) -> Interval | None:
        if orbits := self.model.orbits:
            return float(orbits.times[0]), float(orbits.times[-1])
        return (-np.inf, np.inf) if self.model.galaxy else None

    @property
    def generation(self) -> float:
        return self.model.generation

    def arms(self, t: float | None) -> tuple[float, ...]:
        return model_arms(self.model, self.within(t))

    def on(self, geometry: Geometry) -> Estimate:
        if self.model.orbits or not geometry.orbits:
            return self
        _LOGGER.info("%s has no orbits, so it takes the data's moving arms", self.label)
        return replace(self, model=replace(self.model, orbits=geometry.orbits))

    def matrices(
        self, frequency: Float[np.ndarray, " nf"], t: float | None, channels: str
    ) -> Complex[np.ndarray, "nf q q"]:
        aet = self.model.spectrum(frequency, basis="AET", units="fractional", t=self.within(t))
        return picked(aet, channels)


@dataclass(frozen=True, eq=False)
class TableEstimate(Estimate):
    """That of a file."""

    table: NoiseTable
    stand_in: Geometry | None = None  # for a table that shows no nulls

    @property
    def band(self) -> Interval:
        return self.table.frequency_range

    @property
    def span(self) -> Interval | None:
        return self.table.timing.span if self.table.timing else None

    @property
    def generation(self) -> float:
        return self.table.generation or self._assumed.generation

    @property
    def holds(self) -> Holdings:
        return Holdings(self.table.channels, self.table.cross_terms)

    def arms(self, t: float | None) -> tuple[float, ...]:
        return self.table.arms(self.within(t)) or self._assumed.arms

    def arm_error(self, t: float | None) -> float:
        arms = self.arms(t)
        return self.holds.arm_error(
            arms, leak_of(self.table, self.within(t), arms, self.generation)
        )

    def excised(self, t: float | None) -> list[Interval]:
        return lost_bands(self.table, self.within(t))

    def on(self, geometry: Geometry) -> Estimate:
        return replace(self, stand_in=geometry)

    def best_times(self, times: Times, span: Interval) -> Times:
        """Those of its rows. Between them, its arms are too rough for T at low frequency."""
        found: list[tuple[float | None, float]] = []
        for t, share in times:
            rows = rows_around(self.table, self.within(t))
            inside = [(own, s) for own, s in rows if own is not None and span[0] <= own <= span[1]]
            whole = sum(s for _, s in inside)
            found += [(own, share * s / whole) for own, s in inside] or [(t, share)]
        return found

    def matrices(
        self, frequency: Float[np.ndarray, " nf"], t: float | None, channels: str
    ) -> Complex[np.ndarray, "nf q q"]:
        basis = "AET" if self.holds.turns else self.table.channels
        own = self.table.spectrum(frequency, t=self.within(t), basis=basis, units="fractional")
        return sandwich(channel_rows(basis, channels), np.nan_to_num(own))

    @cached_property
    def _assumed(self) -> Geometry:
        return assumed_geometry(self.table, self.stand_in)


def picked(aet: Complex[np.ndarray, "*n p p"], channels: str) -> Complex[np.ndarray, "*n q q"]:
    """Return matrices of A, E and any T in some other channels."""
    basis = "AET"[: aet.shape[-1]]
    return aet if channels == basis else sandwich(channel_rows(basis, channels), aet)


def estimate_of(label: str, source: FitState | NoiseModel | NoiseTable) -> Estimate:
    """Wrap any of the three."""
    if isinstance(source, FitState):
        return FitEstimate(label, source)
    if isinstance(source, NoiseModel):
        return ModelEstimate(label, source)
    return TableEstimate(label, source)
