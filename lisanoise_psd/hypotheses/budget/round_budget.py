"""The budget's posterior in coordinates in which it is close to the unit normal.

The data fixes only some sums of the splits, and the rest reach to ±1. So each split in turn is its
normal, given those before it, bent smoothly into that range. The other weights follow linearly.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy import linalg, special

from lisanoise_psd.hypotheses.budget.parts import SKY
from lisanoise_psd.hypotheses.budget.scoring import FAINT, Guess, follow_time
from lisanoise_psd.hypotheses.budget.terms import (
    N_SPLITS,
    Bases,
    linearised,
    link_powers,
    sky_powers,
)
from lisanoise_psd.hypotheses.budget.tiles import Sums
from lisanoise_psd.pspline.posterior import Draws
from lisanoise_psd.pspline.regression import AnyArray

_STAND_IN = 0.55  # the deviation of the normal that stands in for a split's prior
_SOFTNESS = 0.8  # of the bend, in a split's own deviations
_SLACK = 5.0  # deviations, by which a later split may yet come back into range
_LEAST_GAP = 1e-12
_PROPOSALS, _BROADER = 16, 1.15  # for each of Laplace's draws; than the unit normal


class Coordinates(NamedTuple):
    """`weights = mean + root · point`, with the splits' entries of the point bent first."""

    mean: Float[AnyArray, " weights"]
    root: Float[AnyArray, "weights weights"]  # lower triangular, in the order of `order`
    order: Float[AnyArray, "6 6"]  # a permutation: row k picks the k-th split to be bent

    def bent(
        self, point: Float[AnyArray, "*n 6"]
    ) -> tuple[Float[AnyArray, "*n 6"], Float[AnyArray, "*n"]]:
        """The point that gives the splits, and the log of their prior times the Jacobian."""
        xp, splits = point.__array_namespace__(), self._of_splits[0]
        bent, log_density = [], 0 * point[..., 0]
        for k in range(N_SPLITS):
            low, high = self._range(k, splits)
            below, above = (
                xp.logaddexp(0.0, beyond / _SOFTNESS)
                for beyond in (low - point[..., k], point[..., k] - high)
            )
            bent.append(point[..., k] + _SOFTNESS * (below - above))
            log_density = log_density + xp.log(-xp.expm1((low - high) / _SOFTNESS)) - below - above
            splits = splits + bent[-1][..., None] * self._of_splits[1][:, k]
        return xp.stack(bent, axis=-1), log_density + xp.log(1 - splits * splits).sum(-1)

    def weights(
        self, point: Float[AnyArray, "*n weights"]
    ) -> tuple[Float[AnyArray, "*n weights"], Float[AnyArray, "*n"]]:
        """With the log density of `bent`."""
        bent, log_density = self.bent(point[..., :N_SPLITS])
        point = point.__array_namespace__().concat([bent, point[..., N_SPLITS:]], axis=-1)
        return self.mean + point @ self.root.T, log_density

    def point(self, weights: Float[np.ndarray, " weights"]) -> Float[np.ndarray, " weights"]:
        """The inverse of `weights`."""
        point, (splits, root) = np.linalg.solve(self.root, weights - self.mean), self._of_splits
        for k, bent in enumerate(point[:N_SPLITS].copy()):
            low, high = self._range(k, splits)
            # New data may have left the old splits out of range.
            gaps = np.maximum([bent - low, high - bent], _LEAST_GAP) / _SOFTNESS
            point[k] = np.clip(bent, low, high) - _SOFTNESS * np.diff(np.log(-np.expm1(-gaps)))[0]
            splits = splits + np.clip(bent, low, high) * root[:, k]
        return point

    def _range(
        self, k: int, expected: Float[AnyArray, "*n 6"]
    ) -> tuple[Float[AnyArray, "*n"], Float[AnyArray, "*n"]]:
        """Of the k-th entry: its split lies within ±1, and the later ones still can."""
        root = self._of_splits[1][k:]
        xp = root.__array_namespace__()
        slope = xp.where(xp.abs(root[:, k]) > _LEAST_GAP, root[:, k], _LEAST_GAP)
        reach = (1 + _SLACK * xp.sqrt((root[:, k + 1 :] ** 2).sum(1))) / xp.abs(slope)
        centre = -expected[..., k:] / slope
        return (centre - reach).max(-1), (centre + reach).min(-1)

    @property
    def _of_splits(self) -> tuple[Float[AnyArray, " 6"], Float[AnyArray, "6 6"]]:
        return self.order @ self.mean[:N_SPLITS], self.order @ self.root[:N_SPLITS, :N_SPLITS]


class BudgetTarget(NamedTuple):
    """Arrays alone, so that one compiled engine serves all data of the same shape."""

    coordinates: Coordinates
    standardising: Float[AnyArray, "weights weights"]
    bases: Bases
    centre: Float[AnyArray, "nf 14"]  # the pilot's curves
    # The lowest bins by time, if the sky changes, and then the others as one time.
    sums: list[Sums]
    # For each of those, the shares of the times in each of its own; none if there is no sky.
    blends: list[Float[AnyArray, "_ nt"]]
    offset: Float[AnyArray, ""]  # the log-likelihood at the mode
    sizes: list[Int[AnyArray, " _"]]  # as long as each term

    @property
    def dimension(self) -> int:
        """The length of a point."""
        return len(self.standardising)

    def potential(self, point: Float[AnyArray, " dimension"]) -> Float[AnyArray, ""]:
        """The negative log density, up to a constant."""
        weights, log_density = self.coordinates.weights(point)
        in_frequency, in_time = self.bases.curves(weights)
        powers, start = linearised(in_frequency, self.centre), 0
        links = link_powers(powers, weights[:N_SPLITS])
        for index, sums in enumerate(self.sums):
            own = slice(start, start := start + sums.count.shape[1])
            swing = self.blends[index] @ sky_powers(in_time) if self.blends else None
            matrices = sums.matrices(links[own], powers[own, SKY], swing)
            log_density = log_density + sums.log_likelihood(matrices)
        standard = self.standardising @ weights
        return self.offset + standard @ standard / 2 - log_density

    def draws(
        self,
        points: Float[np.ndarray, "chains draws dimension"],
        stats: dict[str, Shaped[np.ndarray, "chains draws"]],
    ) -> Draws:
        """Each term's weights."""
        ends = np.cumsum([len(size) for size in self.sizes])[:-1]
        return Draws(np.split(self.coordinates.weights(points)[0], ends, -1), [], stats)


@dataclass(frozen=True)
class BudgetFactor:
    """The parts are coupled, so a budget is one factor."""

    guess: Guess

    @property
    def centred(self) -> bool:
        """Whether Fisher scoring has reached the mode."""
        return self.guess.converged

    @cached_property
    def coordinates(self) -> Coordinates:
        """From the likelihood's Gaussian at the mode."""
        guess, standardising = self.guess, self.guess.terms.standardising
        prior = standardising.T @ standardising
        prior[np.diag_indices(N_SPLITS)] += _STAND_IN**-2
        covariance = linalg.inv(guess.slopes.information + prior, assume_a="pos")
        mean = guess.weights + covariance @ (guess.slopes.gradient - prior @ guess.weights)
        # The loosest split first: it meets the ends most often, and the others then follow it.
        order = np.argsort(-covariance.diagonal()[:N_SPLITS])
        index = np.concatenate([order, np.arange(N_SPLITS, len(mean))])
        root = np.linalg.cholesky(covariance[np.ix_(index, index)])[np.argsort(index)]
        return Coordinates(mean, root, np.eye(N_SPLITS)[order])

    def target(self) -> BudgetTarget:
        """The density in round coordinates."""
        guess, tiles = self.guess, self.guess.tiles
        sums, blends = [guess.sums], [np.ones((1, 1))] * guess.terms.has_sky
        if follow_time(tiles, guess.terms):
            share = guess.amplitudes[1] * np.abs(tiles.summed.sky).max((0, 1, 3))
            share = np.maximum(share * guess.terms.follow_time, tiles.known_swing)
            edge = 1 + int(np.flatnonzero(share > FAINT).max(initial=0))
            sums = [tiles.by_time.within(slice(edge)), tiles.summed.within(slice(edge, None))]
            shares = tiles.count.sum(1)
            blends = [np.eye(len(shares)), shares[None] / shares.sum()] * guess.terms.has_sky
        return BudgetTarget(
            coordinates=self.coordinates,
            standardising=guess.terms.standardising,
            bases=guess.bases,
            centre=guess.bases.curves(guess.weights)[0],
            sums=sums,
            blends=blends,
            offset=np.array(guess.log_density),
            sizes=[np.zeros(term.size, int) for term in guess.terms.each],
        )

    def laplace_draws(self, shape: tuple[int, int], rng: np.random.Generator) -> Draws:
        """The likelihood is taken as Gaussian, and the splits keep their true prior.

        They are resampled from many proposals, by their importance weights.
        """
        coordinates, n_draws = self.coordinates, shape[0] * shape[1]
        proposals = _BROADER * rng.standard_normal((_PROPOSALS * max(n_draws, 64), N_SPLITS))
        with np.errstate(divide="ignore", invalid="ignore"):
            bent, log_weight = coordinates.bent(proposals)
        splits = coordinates.mean[:N_SPLITS] + bent @ coordinates.root[:N_SPLITS, :N_SPLITS].T
        log_weight += (
            np.sum((splits / _STAND_IN) ** 2 + (proposals / _BROADER) ** 2 - bent**2, 1) / 2
        )
        points = rng.standard_normal((*shape, len(coordinates.mean)))
        points[..., :N_SPLITS] = rng.choice(
            proposals, shape, p=special.softmax(np.fmax(log_weight, -np.inf))
        )
        weights = coordinates.weights(points)[0]
        return Draws([weights[..., own] for own in self.guess.terms.slices], [], {})

    def last_point(self, draws: Draws) -> Float[np.ndarray, " dimension"]:
        """The last of the `draws`; the centre, if those had other terms."""
        sizes = [term.size for term in self.guess.terms.each]
        own = draws.weights[: len(sizes)]  # any swing of a crowded sky comes after them
        if [weights.shape[-1] for weights in own] != sizes:
            return np.zeros(sum(sizes))
        return self.coordinates.point(np.concatenate([weights[-1, -1] for weights in own]))
