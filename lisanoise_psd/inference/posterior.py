"""Posterior draws of a model's curves, and the spectral matrices that they stand for."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int, Shaped

from lisanoise_psd._amounts import CHUNK
from lisanoise_psd._errors import InputError
from lisanoise_psd._tree import CHAINS, Tree, of_chains
from lisanoise_psd.series.matrices import outer, sandwich
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.exposure import Epochs

SUMMARY_DRAWS = 1000  # for bands and medians: a 90% band's edges are then good to 2% of its width
BAND_DRAWS = 300  # for a band that is drawn, whose edges are then good to 4% of its width
BAND_LEVEL = 0.9  # of every band that is stored, drawn or scored
BAND_QUANTILES = [0.5, round((1 - BAND_LEVEL) / 2, 9), round((1 + BAND_LEVEL) / 2, 9)]
_MEDIAN_TOLERANCE = 0.5  # on its eigenvalues, relative to the central matrix


@dataclass(frozen=True)
class Draws:
    """The chains of some curves: each one's spline weights, and the log of its precision φ."""

    weights: list[Float[np.ndarray, "chains draws _"]]
    log_phi: list[Float[np.ndarray, "chains draws"]]
    stats: dict[str, Shaped[np.ndarray, "chains draws"]]  # under ArviZ's names


@dataclass(frozen=True)
class Posterior(ABC):
    """Draws of a model's parameters, and the whitened spectral matrix that each stands for."""

    axis: FrequencyAxis
    factors: list[Draws]  # whose posteriors are independent of each other

    @property
    @abstractmethod
    def n_channels(self) -> int:
        """The size of the matrix."""

    @abstractmethod
    def spectra(
        self, frequency: Float[np.ndarray, " nf"], draws: Int[np.ndarray, " n"]
    ) -> Complex[np.ndarray, "n nf p p"]:
        """The matrix of each of `draws`, which count through chain after chain."""

    @abstractmethod
    def central_root(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """A root of the matrix at the posterior means of the parameters."""

    def central(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """That matrix itself."""
        return outer(self.central_root(frequency))

    @property
    def follows_time(self) -> bool:
        """Whether the matrix changes in time. Its value is then the mean over the data."""
        return False

    @property
    def evolves(self) -> bool:
        """Whether the noise itself changes in time, and not only the arms."""
        return self.steady is not self

    @property
    def steps(self) -> tuple[float, ...]:
        """The times, in seconds, at which it changes suddenly."""
        return ()

    @property
    def steady(self) -> "Posterior":
        """That of the fit's bins, out of which any change may have been divided."""
        return self

    def during(self, epochs: Epochs) -> "Posterior":
        """With the mean over those times in place of that."""
        return self

    def of(self, component: str) -> "Posterior":
        """For one named part of the matrix, which need not have an inverse."""
        raise InputError(
            f"component is {component!r}, but only a budget has components. "
            'Fit the hypothesis "budget", or leave component out.'
        )

    def log_densities(
        self, bins: Cells, draws: Int[np.ndarray, " n"]
    ) -> Iterator[Float[np.ndarray, "bins n"]]:
        """Each bin's Whittle log-likelihood, in terms that depend on independent parameters."""
        yield bins.log_likelihood(self.spectra(bins.frequency, draws)).T

    def to_tree(self) -> Tree:
        """Return what a saved fit holds of it: by default the draws, which `draws_in` reads."""
        draws: dict[str, Any] = {}
        for index, factor in enumerate(self.factors):
            for curve, weights in enumerate(factor.weights):
                draws[f"weights_{index}_{curve}"] = (*CHAINS, f"basis_{weights.shape[-1]}"), weights
            for curve, log_phi in enumerate(factor.log_phi):
                draws[f"log_phi_{index}_{curve}"] = CHAINS, log_phi
        stats, shape = stacked_stats(self.factors, "factor"), self.factors[0].weights[0].shape
        return {"posterior": of_chains(draws, shape), "factor_stats": of_chains(stats, shape)}

    @property
    def n_draws(self) -> int:
        """The number of draws, over all chains."""
        return math.prod(self.factors[0].weights[0].shape[:2])

    def median_root(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """A root of the element-wise median, or the central root where the median is unsound.

        Between almost dependent channels the median need not be positive definite.
        """
        root = self.central_root(frequency)
        draws = self.spaced(SUMMARY_DRAWS)
        for part in self.chunks(len(frequency), len(draws)):
            (median,) = quantiles(self.spectra(frequency[part], draws), [0.5])
            relative = sandwich(np.linalg.inv(root[part]), median)
            sound = np.abs(np.linalg.eigvalsh(relative) - 1).max(axis=1) < _MEDIAN_TOLERANCE
            root[part][sound] = root[part][sound] @ np.linalg.cholesky(relative[sound])
        return root

    def spaced(self, n: int) -> Int[np.ndarray, " n"]:
        """The indices of `n` evenly spaced draws, or of all if there are fewer."""
        n = min(n, self.n_draws)
        return np.arange(n) * self.n_draws // n

    def chunks(self, n_frequencies: int, n_draws: int) -> list[slice]:
        """Runs of frequencies whose draws fit in a few megabytes."""
        step = max(CHUNK // (n_draws * self.n_channels**2), 1)
        return [slice(start, start + step) for start in range(0, max(n_frequencies, 1), step)]


def stacked_stats(factors: list[Draws], dimension: str) -> dict[str, Any]:
    """Return each statistic as one variable, with the factors along a first `dimension`."""
    return {
        name: ((dimension, *CHAINS), np.array([each.stats[name] for each in factors]))
        for name in factors[0].stats
    }


def draws_in(tree: Tree) -> list[Draws]:
    """Read the factors that `Posterior.to_tree` stores by default."""
    draws, stats = tree["posterior"], tree["factor_stats"].arrays()

    def curves(prefix: str) -> list[np.ndarray]:
        names = (f"{prefix}_{curve}" for curve in count())
        return [draws[name] for name in takewhile(draws.__contains__, names)]

    return [
        Draws(curves(f"weights_{i}"), curves(f"log_phi_{i}"), {k: v[i] for k, v in stats.items()})
        for i in takewhile(lambda index: f"weights_{index}_0" in draws, count())
    ]


def quantiles(
    draws: Inexact[np.ndarray, "draws ..."], probabilities: list[float]
) -> Inexact[np.ndarray, "probabilities ..."]:
    """The quantiles of the real parts, and of the imaginary parts."""
    place = np.multiply(probabilities, len(draws) - 1)
    below, above = np.floor(place).astype(int), np.ceil(place).astype(int)

    def of(part: Float[np.ndarray, "draws ..."]) -> Float[np.ndarray, "probabilities ..."]:
        # Sorting along contiguous memory is several times faster than `np.quantile`.
        ordered = np.moveaxis(part, 0, -1).copy()
        ordered.sort()
        low, high = ordered[..., below], ordered[..., above]
        return np.moveaxis(low + (place - below) * (high - low), -1, 0)

    return of(draws.real) + 1j * of(draws.imag) if np.iscomplexobj(draws) else of(draws)
