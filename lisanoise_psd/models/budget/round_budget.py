"""The budget's posterior in coordinates in which it is close to the unit normal.

The data fixes only some sums of the splits, and the rest reach to ±1. So each split in turn is its
normal, given those before it, bent smoothly into that range. The other weights follow linearly.
That needs a normal whose mean is in range, even where the data presses a split against its end.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy import linalg, special

from lisanoise_psd._amounts import DOUBLE_ROUNDING
from lisanoise_psd.inference.posterior import Draws
from lisanoise_psd.models.budget.break_or_backlink import Odds, odds_for
from lisanoise_psd.models.budget.curves import Expansion
from lisanoise_psd.models.budget.mode import Mode, follow_time
from lisanoise_psd.models.budget.shape_terms import Excess
from lisanoise_psd.models.budget.terms import Factor
from lisanoise_psd.models.budget.tiles import Sums, trusted_log_likelihood
from lisanoise_psd.series.matrices import AnyArray
from lisanoise_psd.series.significance import TOLERATED_BIAS

_STAND_IN = 0.55  # the deviation of the normal that stands in for a split's prior
_SOFTNESS = 0.8  # of the bend, in a split's own deviations
_SLACK = 5.0  # deviations, by which a later split may yet come back into range
_PROPOSALS = 16  # for each of Laplace's draws, so that few are drawn twice
_FOR_ODDS = 200  # draws, which give the deviations of w to 5%


class Coordinates(NamedTuple):
    """`weights = mean + root · point`, with the splits' entries of the point bent first."""

    mean: Float[AnyArray, " weights"]
    root: Float[AnyArray, "weights weights"]  # lower triangular, in the order of `order`
    order: Float[AnyArray, "splits splits"]  # a permutation: row k picks the k-th split to be bent
    # The powers of 1 + s and of 1 − s in each split's prior, in that order too.
    exponents: Float[AnyArray, "2 splits"]

    @property
    def n_splits(self) -> int:
        """The number of entries that are bent."""
        return len(self.order)

    def bent(
        self, point: Float[AnyArray, "*n splits"]
    ) -> tuple[Float[AnyArray, "*n splits"], Float[AnyArray, "*n"]]:
        """The point that gives the splits, and the log of their prior times the Jacobian."""
        xp, splits = point.__array_namespace__(), self._of_splits[0]
        bent, log_density = [], 0 * point[..., 0]
        for k in range(self.n_splits):
            low, high = self._range(k, splits)
            below, above = (
                xp.logaddexp(0.0, beyond / _SOFTNESS)
                for beyond in (low - point[..., k], point[..., k] - high)
            )
            bent.append(point[..., k] + _SOFTNESS * (below - above))
            width = xp.maximum(high - low, 0.0) / _SOFTNESS
            log_density = log_density + xp.log(-xp.expm1(-width)) - below - above
            splits = splits + bent[-1][..., None] * self._of_splits[1][:, k]
        for exponents, room in zip(self.exponents, (1 + splits, 1 - splits), strict=True):
            # Rounding may put a split on its end, where the prior of an added noise has a pole.
            log_density = log_density + xp.log(room + DOUBLE_ROUNDING) @ exponents
        return xp.stack(bent, axis=-1), log_density

    def weights(
        self, point: Float[AnyArray, "*n weights"]
    ) -> tuple[Float[AnyArray, "*n weights"], Float[AnyArray, "*n"]]:
        """With the log density of `bent`."""
        bent, log_density = self.bent(point[..., : self.n_splits])
        point = point.__array_namespace__().concat([bent, point[..., self.n_splits :]], axis=-1)
        return self.mean + point @ self.root.T, log_density

    def point(self, weights: Float[np.ndarray, " weights"]) -> Float[np.ndarray, " weights"]:
        """The inverse of `weights`."""
        point, (splits, root) = np.linalg.solve(self.root, weights - self.mean), self._of_splits
        for k, bent in enumerate(point[: self.n_splits].copy()):
            low, high = self._range(k, splits)
            # New data may have left the old splits out of range.
            gaps = np.maximum([bent - low, high - bent], DOUBLE_ROUNDING) / _SOFTNESS
            point[k] = np.clip(bent, low, high) - _SOFTNESS * np.diff(np.log(-np.expm1(-gaps)))[0]
            splits = splits + np.clip(bent, low, high) * root[:, k]
        return point

    def _range(
        self, k: int, expected: Float[AnyArray, "*n splits"]
    ) -> tuple[Float[AnyArray, "*n"], Float[AnyArray, "*n"]]:
        """Of the k-th entry: its split lies within ±1, and the later ones still can."""
        root = self._of_splits[1][k:]
        xp = root.__array_namespace__()
        slope = xp.where(xp.abs(root[:, k]) > DOUBLE_ROUNDING, root[:, k], DOUBLE_ROUNDING)
        reach = (1 + _SLACK * xp.sqrt((root[:, k + 1 :] ** 2).sum(1))) / xp.abs(slope)
        centre = -expected[..., k:] / slope
        return (centre - reach).max(-1), (centre + reach).min(-1)

    @property
    def _of_splits(self) -> tuple[Float[AnyArray, " splits"], Float[AnyArray, "splits splits"]]:
        own = slice(self.n_splits)
        return self.order @ self.mean[own], self.order @ self.root[own, own]


class _Band(NamedTuple):
    """`Sums` with the bins along contiguous memory, on which XLA is four times as quick."""

    instrument: Float[AnyArray, "#nt instrument k nf"]
    sky: Float[AnyArray, "#nt 4 k nf"]
    known: Float[AnyArray, "#nt k nf"]
    totals: list[Float[AnyArray, "nt nf"]]
    counts: list[Float[AnyArray, "nt nf"]]  # the last three of `Sums`
    blend: Float[AnyArray, "nt times"] | None  # of the sky's times in each of its own, if any

    @classmethod
    def of(cls, sums: Sums, bins: slice, blend: Float[np.ndarray, "nt times"] | None) -> "_Band":
        arrays = (
            sums.instrument.transpose(0, 2, 3, 1),
            sums.sky.swapaxes(2, 3),
            sums.known.swapaxes(1, 2),
            np.moveaxis(sums.total, -1, 0),
            *sums[4:],
        )
        instrument, sky, known, totals, *counts = (each[..., bins].copy() for each in arrays)
        return cls(instrument, sky, known, list(totals), counts, blend)

    def log_likelihood(
        self,
        links: Float[AnyArray, "nf instrument"],
        sky: Float[AnyArray, " nf"],
        modulation: Float[AnyArray, "times 4"],
    ) -> Float[AnyArray, ""]:
        xp = links.__array_namespace__()
        matrices = (links.T[:, None] * self.instrument).sum(1) + self.known
        if self.blend is not None:
            skies, modulation = (
                (sky * self.sky).reshape(len(self.sky), 4, -1),
                self.blend @ modulation,
            )
            added = modulation @ skies[0] if len(skies) == 1 else modulation[:, None] @ skies
            matrices = matrices + added.reshape(len(added), *matrices.shape[1:])
        return trusted_log_likelihood(xp.unstack(matrices, axis=1), self.totals, *self.counts)


class BudgetTarget(NamedTuple):
    """Arrays alone, so that one compiled engine serves all data of the same shape."""

    coordinates: Coordinates
    standardising: Float[AnyArray, "weights weights"]
    expansion: Expansion
    # The lowest bins by time, if the sky changes, and then the others as one time.
    bands: list[_Band]
    offset: Float[AnyArray, ""]  # the log-likelihood at the mode
    sizes: list[Int[AnyArray, " _"]]  # as long as each term

    @property
    def dimension(self) -> int:
        """The length of a point."""
        return len(self.standardising)

    def potential(self, point: Float[AnyArray, " dimension"]) -> Float[AnyArray, ""]:
        """The negative log density, up to a constant."""
        weights, log_density = self.coordinates.weights(point)
        (links, sky, modulation), start = self.expansion.amplitudes(weights), 0
        links = links + self.expansion.bases.excess(weights)
        for band in self.bands:
            own = slice(start, start := start + band.known.shape[-1])
            log_density = log_density + band.log_likelihood(links[own], sky[own], modulation)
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


class _Normal(NamedTuple):
    """The posterior of the weights, with a normal standing in for the prior of each split."""

    mean: Float[np.ndarray, " weights"]
    covariance: Float[np.ndarray, "weights weights"]
    prior_mean: Float[np.ndarray, " splits"]
    prior_precision: Float[np.ndarray, " splits"]


def _normal_in_range(mode: Mode) -> _Normal:
    """Approximate the posterior by a normal under which every split's mean lies within ±1.

    One broad normal stands in for each split's prior. If the data then carries a split out of
    range, that split takes the parabola of its own log prior at the mode instead. Once all
    have, the mean is the mode.
    """
    splits, n_splits, (slope, curvature) = mode.splits, mode.terms.n_splits, mode.split_prior
    precision = mode.slopes.information + mode.terms.standardising.T @ mode.terms.standardising
    # Short of the mode, Fisher's step may be far too long, so it is not taken.
    gradient = mode.gradient * mode.converged
    pressed, padding = np.zeros(n_splits, bool), (0, len(gradient) - n_splits)
    while True:
        prior_mean = np.where(pressed, splits + slope / curvature, 0.0)
        prior_precision = np.where(pressed, curvature, _STAND_IN**-2)
        root = linalg.cho_factor(precision + np.diag(np.pad(prior_precision, padding)))
        covariance = linalg.cho_solve(root, np.eye(len(gradient)))
        pull = prior_precision * (prior_mean - splits) - slope
        mean = mode.weights + covariance @ (gradient + np.pad(pull, padding))
        beyond = (np.abs(mean[:n_splits]) - 1) / np.sqrt(covariance.diagonal()[:n_splits])
        if beyond.max() < 0 or pressed.all():
            return _Normal(mean, covariance, prior_mean, prior_precision)
        pressed[np.where(pressed, -np.inf, beyond).argmax()] = True


@dataclass(frozen=True)
class BudgetFactor:
    """The parts are coupled, so a budget is one factor."""

    mode: Mode

    @property
    def centred(self) -> bool:
        """Whether Fisher scoring has reached the mode."""
        return self.mode.converged

    @cached_property
    def _normal(self) -> _Normal:
        return _normal_in_range(self.mode)

    @cached_property
    def coordinates(self) -> Coordinates:
        """From the likelihood's Gaussian at the mode."""
        mean, covariance = self._normal.mean, self._normal.covariance
        n_splits = self.mode.terms.n_splits
        # The loosest split first: it meets the ends most often, and the others then follow it.
        order = np.argsort(-covariance.diagonal()[:n_splits])
        index = np.concatenate([order, np.arange(n_splits, len(mean))])
        root = np.linalg.cholesky(covariance[np.ix_(index, index)])[np.argsort(index)]
        # A pair's is 1 − s². That of an added noise is uniform in its amplitude.
        exponents = np.where(self.mode.terms.are(Factor)[:n_splits], [[-0.5], [0.0]], 1.0)
        return Coordinates(mean, root, np.eye(n_splits)[order], exponents[:, order])

    def target(self) -> BudgetTarget:
        """The density in round coordinates."""
        mode, tiles = self.mode, self.mode.tiles
        parts = [(mode.sums, slice(None), np.ones((1, 1)))]
        if follow_time(tiles, mode.terms):
            share = mode.amplitudes[1] * np.abs(tiles.summed.sky).max((0, 1, 3))
            share = np.maximum(share * mode.terms.follow_time, tiles.known_variation)
            edge = 1 + int(np.flatnonzero(share > TOLERATED_BIAS).max(initial=0))
            shares = tiles.count.sum(1)
            parts = [(tiles.by_time, slice(edge), np.eye(len(shares)))]
            parts += [(tiles.summed, slice(edge, None), shares[None] / shares.sum())] * (
                edge < len(share)
            )
        bands = [
            _Band.of(sums, bins, blend if mode.terms.has_sky else None)
            for sums, bins, blend in parts
        ]
        return BudgetTarget(
            coordinates=self.coordinates,
            standardising=mode.terms.standardising,
            expansion=Expansion.of(
                mode.bases, mode.terms.catalogue.sides, mode.weights, mode.ridges
            ),
            bands=bands,
            offset=np.array(mode.log_density),
            sizes=[np.zeros(term.size, int) for term in mode.terms.each],
        )

    def laplace_draws(self, shape: tuple[int, int], rng: np.random.Generator) -> Draws:
        """The likelihood is taken as Gaussian, and the splits keep their true prior.

        They are resampled from many proposals, by their importance weights.
        """
        coordinates, n_draws = self.coordinates, shape[0] * shape[1]
        n_splits = coordinates.n_splits
        proposals = rng.standard_normal((_PROPOSALS * max(n_draws, 64), n_splits))
        with np.errstate(divide="ignore", invalid="ignore"):
            bent, log_weight = coordinates.bent(proposals)
        splits = coordinates.mean[:n_splits] + bent @ coordinates.root[:n_splits, :n_splits].T
        stand_in = self._normal.prior_precision * (splits - self._normal.prior_mean) ** 2
        log_weight += np.sum(stand_in + proposals**2 - bent**2, 1) / 2
        points = rng.standard_normal((*shape, len(coordinates.mean)))
        points[..., :n_splits] = rng.choice(
            proposals, shape, p=special.softmax(np.fmax(log_weight, -np.inf))
        )
        weights = coordinates.weights(points)[0]
        return Draws([weights[..., own] for own in self.mode.terms.slices], [], {})

    @cached_property
    def odds(self) -> Odds | None:
        """Those of each break and backlink, if the budget leaves them open."""
        if not self.mode.terms.has(Excess):
            return None
        draws = self.laplace_draws((1, _FOR_ODDS), np.random.default_rng(0))
        return odds_for(self.mode.terms, np.concatenate(draws.weights, -1)[0])

    def last_point(self, draws: Draws) -> Float[np.ndarray, " dimension"]:
        """The last of the `draws`; the centre, if those had other terms."""
        sizes = [term.size for term in self.mode.terms.each]
        own = draws.weights[: len(sizes)]  # any modulation of a crowded sky comes after them
        if [weights.shape[-1] for weights in own] != sizes:
            return np.zeros(sum(sizes))
        return self.coordinates.point(np.concatenate([weights[-1, -1] for weights in own]))
