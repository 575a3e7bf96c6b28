"""The kinds of data that a study can fit. Each makes its own samples, fit and scores."""

import hashlib
import tempfile
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from lisanoise_psd._amounts import DAY
from lisanoise_psd._errors import InputError
from lisanoise_psd._files import file_checksum
from lisanoise_psd.api.estimating import fit_series
from lisanoise_psd.api.fit import state_of
from lisanoise_psd.evaluation import metrics
from lisanoise_psd.evaluation.score_table import sampler_columns, score_table
from lisanoise_psd.evaluation.truth import Reference
from lisanoise_psd.fitting.estimation import fit_each, prepared_for
from lisanoise_psd.instrument.noise_model import NoiseModel
from lisanoise_psd.preparation.recipe import Recipe
from lisanoise_psd.results.state import FitState
from lisanoise_psd.simulation.simulated_file import simulate_file
from lisanoise_psd.simulation.synthesis import synthesise
from lisanoise_psd.simulation.var import PROCESSES
from lisanoise_psd.tdi.intake import tdi_intake
from lisanoise_psd.tdi.loading import load_tdi
from lisanoise_psd.tdi.record import TDI, part_of

Scored = tuple[FitState, dict[str, Any]]

_SERIES_POINTS = 512  # at most, of the Fourier frequencies at which a series is scored


@dataclass(frozen=True)
class FileData:
    """The record in TDI files, or its first days. The seed changes only the sampler."""

    path: str | tuple[str, ...]  # absolute, and the same on every worker
    sha256: str  # of the files; a case depends on this, and not on their paths
    days: float | None = None
    reference: NoiseModel | None = None
    arms: tuple[float, ...] | None = None

    def load(self) -> TDI:
        """The record."""
        tdi = self._whole()
        size = len(tdi) if self.days is None else round(self.days * DAY / tdi.dt)
        if size > len(tdi):
            raise InputError(
                f"{tdi_intake(tdi).name} holds {tdi.duration / DAY:.4g} days, not {self.days:g}. "
                "Ask for fewer."
            )
        return part_of(tdi, 0, size)

    def analyse(self, hypothesis: str, recipe: Recipe, seed: int) -> Scored:
        """Fit and score."""
        return _analyse_tdi(self.load(), self.reference, hypothesis, recipe, seed)

    def _whole(self) -> TDI:
        return load_tdi(self.path, arms=self.arms)


@dataclass(frozen=True)
class CleanedFileData(FileData):
    """Measurements with noises subtracted. A new field of `FileData` would change stored keys."""

    clean: tuple[str, ...] = ()

    def _whole(self) -> TDI:
        return load_tdi(self.path, arms=self.arms, clean=self.clean)


@dataclass(frozen=True)
class SimulatedData:
    """TDI noise from a model, which is also its reference. Each seed is a new realisation."""

    model: NoiseModel
    days: float
    fast: bool = True

    def analyse(self, hypothesis: str, recipe: Recipe, seed: int) -> Scored:
        """Simulate, fit and score."""
        if self.fast:
            tdi = synthesise(self.model, self.days, seed=seed)
            return _analyse_tdi(tdi, self.model, hypothesis, recipe, seed)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "tdi.h5"
            simulate_file(path, self.model, self.days, seed, fast=False)
            return _analyse_tdi(load_tdi(path), self.model, hypothesis, recipe, seed)


@dataclass(frozen=True)
class SeriesData:
    """One of the paper's VAR(2) processes. Each seed is a new realisation."""

    process: str
    size: int

    def analyse(self, hypothesis: str, recipe: Recipe, seed: int) -> Scored:
        """Simulate, fit the full matrix, and score it at Fourier frequencies up to Nyquist."""
        public = fit_series(_realisation(self, seed), recipe=recipe, seed=seed)
        fit = state_of(public)
        low, high = fit.frequency_range
        frequency = np.linspace(low, high, min(round(high / low), _SERIES_POINTS))
        estimate, truth = public.spectrum(frequency), PROCESSES[self.process].spectrum(frequency)
        lower, upper = public.band(frequency)
        return fit, {
            "rise": metrics.rise([frequency], estimate, truth),
            "l2": metrics.l2_error(estimate, truth),
            "delta_psd": metrics.delta_psd(lower, estimate, upper),
            "whitened_error": metrics.whitened_error(estimate, truth),
            "coverage_linear": metrics.coverage(lower, upper, truth),
            **sampler_columns(fit),
        }


DataSet = FileData | SimulatedData | SeriesData


def files_checksum(paths: list[Path]) -> str:
    """The SHA-256 of a file's bytes; or that of several files' checksums, in any order."""
    sums = sorted(map(file_checksum, paths))
    return hashlib.sha256("".join(sums).encode()).hexdigest() if sums[1:] else sums[0]


@lru_cache(maxsize=2)  # neighbouring cases often share a realisation
def _realisation(data: SeriesData, seed: int) -> np.ndarray:
    return PROCESSES[data.process].simulate(data.size, seed)


def _analyse_tdi(
    tdi: TDI, model: NoiseModel | None, hypothesis: str, recipe: Recipe, seed: int
) -> Scored:
    reference = Reference(model) if model else None
    prepared = prepared_for(tdi_intake(tdi), recipe, [hypothesis])
    (fit,) = fit_each(prepared, [hypothesis], seed, reference)
    (row,) = score_table([fit], reference).to_dict("records")
    return fit, row
