"""Some recent blocks against those before them: whether the noise has changed, and which link's.

In each band, the difference of the two mean matrices is whitened, and its nine numbers are then
independent normals of variance `1/N + 1/N'`. A link's change adds a known pattern to them. The
sky's change is unknown, and is marginalised.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import special

from lisanoise_psd._amounts import DAY
from lisanoise_psd.mission.link_patterns import (
    NAMES,
    TEST_MASSES,
    Patterns,
    as_vectors,
    band_means,
    measured_levels,
    rough_levels,
    sky_patterns,
)
from lisanoise_psd.preparation.plan import LOG_SHARE
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.matrices import decorrelating, diagonal, sandwich
from lisanoise_psd.series.significance import HINT, LEVEL, MIN_COUNT, NOTABLE, STRICT
from lisanoise_psd.wishart.bins import FrequencyAxis, bin_starts
from lisanoise_psd.wishart.equality import box_chance, deviances

CAUSES = (*NAMES, "all test masses", "all readouts", "all links")
_N_BANDS = 48  # so that each is a tenth of the spacing of the nulls, over which the patterns turn
# 1/s, over the sky's power: the fastest change in the year of that power, and of the three parts by
# which A and E differ. A disc and a bulge have them, through SEGWO; our own Galaxy is no faster.
_RATES = np.array([0.03, 0.01, 0.01, 0.01]) / DAY


class Finding(NamedTuple):
    """What has changed."""

    band: Interval  # Hz, in which it shows most
    causes: tuple[str, ...]  # the likeliest of `CAUSES`, and any that do about as well; or none
    factor: float  # on a cause's amplitude; with none, on that of the combination that changed most


@dataclass(frozen=True)
class Contrasted:
    """The two means, in bands that hold enough of both."""

    edges: Float[np.ndarray, "bands 2"]  # Hz
    recent: Complex[np.ndarray, "bands p p"]
    past: Complex[np.ndarray, "bands p p"]  # as it would be with the recent arms
    counts: Float[np.ndarray, "2 bands"]  # of each
    links: Complex[np.ndarray, "9 bands p p"]
    sky_shapes: Float[np.ndarray, "shapes bands"]
    filtered: Float[np.ndarray, " bands"]  # the gain on the links' power that the past shows
    levels: Float[np.ndarray, " 9"]  # the past's, in power over the design's
    sky: Float[np.ndarray, " bands"]  # the same: by how much it may have changed

    @property
    def p_value(self) -> float:
        """That of any change, corrected for the causes and the bands that are tried."""
        least = min(
            2 * special.ndtr(-np.abs(self._unchanged.deviates).max()), self._unchanged.misfit
        )
        return float(min((len(CAUSES) + 1) * least, 1.0))

    @property
    def strength(self) -> float:
        """Twice the log-likelihood that a change gains. Unlike a p-value, it does not underflow."""
        frame = self._unchanged
        best = int(np.abs(frame.scores).argmax())
        left = frame.settled(frame.changes[best] * frame.causes[best]).deviance.sum()
        return float(frame.deviance.sum() - min(left, 2 * frame.expected.size))

    @cached_property
    def finding(self) -> Finding:
        """Name a cause that explains all bands, or else one that explains the worst of them."""
        chances = self._unchanged.chances
        fine = np.flatnonzero(chances > LEVEL)
        worst = int(self._unchanged.deviance.argmax())
        low, high = (
            fine[fine < worst].max(initial=-1) + 1,
            fine[fine > worst].min(initial=len(chances)),
        )
        for chosen in (slice(None), slice(low, high)):
            inside = np.zeros(len(chances))
            inside[chosen] = 1
            if found := self._explained(self._causes * inside[:, None, None]):
                return found
        ratios = np.linalg.eigvalsh(self._unchanged.ratio[worst])
        ratio = ratios[np.abs(np.log(ratios)).argmax()]
        return Finding(self._band(low, high - 1), (), float(ratio**0.5))

    @property
    def recent_levels(self) -> Float[np.ndarray, "2 9"]:
        """Each link's power over the design's, and its standard error from the recent data."""
        gain = decorrelating(self._unchanged.pooled) * self.counts[0, :, None, None] ** 0.25
        return measured_levels(self.recent, gain, self.links, self.sky_shapes)

    @cached_property
    def _causes(self) -> Complex[np.ndarray, "causes bands p p"]:
        """Each at its present level, so that a change of 1 doubles its power."""
        kinds = np.arange(len(NAMES)) < len(TEST_MASSES)
        # No link is taken to be silent, as the data may hardly show it.
        least = np.where(kinds, self.levels[kinds].mean(), self.levels[~kinds].mean())
        levels = np.maximum(self.levels, NOTABLE * np.where(least > 0, least, 1.0))
        shares = np.vstack([np.eye(len(NAMES)), kinds, ~kinds, np.ones(len(NAMES))])
        return np.tensordot(shares * levels, self.links, 1) * self.filtered[:, None, None]

    @cached_property
    def _unchanged(self) -> "_Frame":
        return _Frame(self, self.past, self._causes).settled()

    def _explained(self, causes: Complex[np.ndarray, "causes bands p p"]) -> Finding | None:
        """A large change alters the errors, so each round is weighted by the last one's answer."""
        frame = replace(self._unchanged, causes=causes)
        for _ in range(3):
            best = int(np.abs(frame.scores).argmax())
            frame = frame.settled(frame.changes[best] * causes[best])
        # A cause's shape is not known exactly, which a large change shows.
        left, whole = (
            each.deviance.sum() - each.expected.size for each in (frame, self._unchanged)
        )
        if frame.misfit < STRICT and left > NOTABLE * whole:
            return None
        behind = (frame.scores**2).max() - frame.scores**2
        near = [CAUSES[i] for i in np.argsort(behind) if behind[i] < HINT**2]
        best = int(behind.argmin())
        weights = (frame.vectors(causes[best]) ** 2).reshape(len(self.edges), -1).sum(1)
        low, high = np.searchsorted(weights.cumsum() / weights.sum(), [NOTABLE, 1 - NOTABLE])
        error = frame.changes[best] / frame.scores[best]  # below which no power can be stated
        factor = float(np.sqrt(max(1 + frame.changes[best], min(error, 1 / 2))))
        return Finding(self._band(low, high), tuple(near), factor)

    def _band(self, first: int, last: int) -> Interval:
        return float(self.edges[first, 0]), float(self.edges[last, 1])


@dataclass(frozen=True)
class _Frame:
    """The difference, whitened by what is `expected` of the recent data."""

    data: Contrasted
    expected: Complex[np.ndarray, "bands p p"]
    causes: Complex[np.ndarray, "causes bands p p"]

    def settled(self, change: Complex[np.ndarray, "bands p p"] | None = None) -> "_Frame":
        """Expect the past, any `change`, and what the sky has most likely done besides."""
        data = self.data
        change = 0 * data.past if change is None else change
        left = self.weighted(self.difference - self.vectors(change))
        moved = data.past + change + np.tensordot(self._nuisance @ left, self._skies, 1)
        values, vectors = np.linalg.eigh(sandwich(decorrelating(data.recent), moved))
        # It must stay definite, and what is so far below the data is no candidate anyway.
        root = np.linalg.cholesky(data.recent) @ vectors
        least = np.linalg.eigvalsh(sandwich(decorrelating(data.recent), data.past))[:, :1].clip(
            max=1
        )
        values = np.maximum(values, NOTABLE * least)
        return replace(self, expected=sandwich(root, values[..., None] * np.eye(values.shape[1])))

    def vectors(
        self, matrices: Complex[np.ndarray, "*n bands p p"]
    ) -> Float[np.ndarray, "*n numbers"]:
        """Return them in units of the errors."""
        return as_vectors(sandwich(self._gain, matrices))

    def weighted(self, vectors: Float[np.ndarray, "*n numbers"]) -> Float[np.ndarray, "*n numbers"]:
        """Multiply by the inverse covariance, with the sky's change in it."""
        return vectors - vectors @ self._nuisance.T @ self._inner @ self._nuisance

    @cached_property
    def difference(self) -> Float[np.ndarray, " numbers"]:
        return self.vectors(self.data.recent - self.data.past)

    @property
    def changes(self) -> Float[np.ndarray, " causes"]:
        """The share by which each cause's power has changed, if it alone has."""
        return self.scores / self._information**0.5

    @cached_property
    def scores(self) -> Float[np.ndarray, " causes"]:
        """Those over their standard errors."""
        return self._filters @ self.difference / self._information**0.5

    @property
    def deviates(self) -> Float[np.ndarray, " causes"]:
        """The same without the skew of few periodograms, by Wilson and Hilferty's cube root."""
        size, (recent, past) = self.expected.shape[-1], self.data.counts
        packed = (self._filters / self._information[:, None] ** 0.5).reshape(
            len(self.causes), -1, size, size
        )
        weights = ((1 + 1j) * packed + (1 - 1j) * packed.swapaxes(-1, -2)) / 2
        cubes = np.einsum("kbij,kbjl,kbli->kb", weights, weights, weights).real
        skew = 2 * cubes @ ((recent**-2 - past**-2) / self._variance**1.5)
        skew = np.where(np.abs(skew) > 1e-6, skew, 1e-6)
        return 6 / skew * (np.cbrt(1 + skew * self.scores / 2) - 1) + skew / 6

    @cached_property
    def ratio(self) -> Complex[np.ndarray, "bands p p"]:
        """The recent mean over the expected one."""
        return sandwich(decorrelating(self.expected), self.data.recent)

    @cached_property
    def deviance(self) -> Float[np.ndarray, " bands"]:
        """Of both from their pooled mean. The expected one has as many errors as the past."""
        recent = self.data.counts[0]
        past = 1 / (self._variance - 1 / recent)
        one, other = sandwich(
            decorrelating(self.pooled), np.array([self.data.recent, self.expected])
        )
        return deviances(one, recent) + deviances(other, past)

    @cached_property
    def chances(self) -> Float[np.ndarray, " bands"]:
        """Each band's p-value."""
        size, (recent, past) = self.expected.shape[-1], self.data.counts
        return box_chance(self.deviance, size**2, size, 1 / recent + 1 / past - 1 / (recent + past))

    @property
    def misfit(self) -> float:
        """The p-value of the worst band, or of all together."""
        whole = special.chdtrc(2 * len(self.chances), -2 * np.log(self.chances.clip(1e-300)).sum())
        return float(2 * min(self.chances.min() * len(self.chances), whole))

    @cached_property
    def _variance(self) -> Float[np.ndarray, " bands"]:
        """If the noise has fallen, the past's errors weigh more."""
        recent, past = self.data.counts
        louder = diagonal(sandwich(decorrelating(self.expected), self.data.past)).mean(1)
        return 1 / recent + louder**2 / past

    @cached_property
    def _gain(self) -> Complex[np.ndarray, "bands p p"]:
        """Whitened by the past alone, the difference would be too high by p/N' on average."""
        return decorrelating(self.pooled) / self._variance[:, None, None] ** 0.25

    @cached_property
    def pooled(self) -> Complex[np.ndarray, "bands p p"]:
        share = (1 - 1 / (self.data.counts[0] * self._variance))[:, None, None]
        return share * self.data.recent + (1 - share) * self.expected

    @cached_property
    def _skies(self) -> Complex[np.ndarray, "m bands p p"]:
        """One deviation of each way to change: as a whole, and by a tenth of that in each band."""
        sky, size = self.data.sky, self.expected.shape[-1]
        whole = sky_patterns(sky[None], size) * (_RATES / _RATES[0])[:, None, None, None]
        return np.concatenate([whole, sky_patterns(NOTABLE * np.diag(sky)[sky > 0], size)])

    @cached_property
    def _nuisance(self) -> Float[np.ndarray, "m numbers"]:
        return self.vectors(self._skies)

    @cached_property
    def _inner(self) -> Float[np.ndarray, "m m"]:
        return np.linalg.inv(np.eye(len(self._nuisance)) + self._nuisance @ self._nuisance.T)

    @cached_property
    def _filters(self) -> Float[np.ndarray, "causes numbers"]:
        return self.weighted(self.vectors(self.causes))

    @cached_property
    def _information(self) -> Float[np.ndarray, " causes"]:
        return np.sum(self._filters * self.vectors(self.causes), 1).clip(np.finfo(float).tiny)


def contrasted(
    patterns: Patterns, recent: Int[np.ndarray, " n"], past: Int[np.ndarray, " m"]
) -> Contrasted | None:
    """Return that of some rows of the cells, or None if either holds too little."""
    prepared = patterns.prepared
    cells, seen = prepared.cells, prepared.observation
    assert cells is not None
    counts = np.array([cells.count[rows].sum(0) for rows in (recent, past)])
    both = counts.min(0) > 0
    counts, frequency = counts[:, both], cells.frequency[both]
    starts = _bands(frequency, counts.min(0), prepared.plan.grid.band, cells.total.shape[-1])
    if len(starts) < 2:
        return None
    # The past is weighted as the recent data is, whose gaps may be others.
    weights = counts[0]
    sums = np.array([cells.total[rows].sum(0)[both] for rows in (recent, past)])
    now, before = band_means(sums / counts[..., None, None], weights, starts)
    worth = np.add.reduceat(weights, starts) ** 2 / np.add.reduceat(weights**2 / counts, starts, 1)
    times = [seen.time(cells.centre[rows].mean()) for rows in (recent, past)]
    links, earlier = (band_means(patterns.links(t)[:, both], weights, starts) for t in times)
    gain = decorrelating(before) * worth[1, :, None, None] ** 0.25
    shapes = band_means(patterns.sky_shapes[:, both], weights, starts)
    levels, sky, filtered = rough_levels(before, gain, earlier, shapes)
    moved = before + np.tensordot(levels, links - earlier, 1) * filtered[:, None, None]
    sound = np.linalg.eigvalsh(sandwich(decorrelating(before), moved))[:, 0] > NOTABLE
    ends = np.append(starts[1:], len(frequency)) - 1
    return Contrasted(
        edges=np.column_stack([frequency[starts], frequency[ends]]),
        recent=now,
        past=np.where(sound[:, None, None], moved, before),
        counts=worth,
        links=links,
        sky_shapes=shapes,
        filtered=filtered,
        levels=levels,
        sky=sky * min(_RATES[0] * abs(times[0] - times[1]), 1.0),
    )


def _bands(
    frequency: Float[np.ndarray, " nf"], count: Float[np.ndarray, " nf"], band: Interval, size: int
) -> Int[np.ndarray, " bands"]:
    """Return the first cell of each. One that holds too little joins the next."""
    running, starts = np.append(0.0, count.cumsum()), [0]
    for start in bin_starts(frequency, FrequencyAxis(*band, LOG_SHARE), _N_BANDS).tolist():
        if (
            min(running[start] - running[starts[-1]], running[-1] - running[start])
            >= MIN_COUNT * size
        ):
            starts.append(start)
    return np.array(starts)
