"""The TDI transfer function that is in a table, which is divided out before it is interpolated.

A table gives no arms. They are those for which the table, over the design spectrum, is smoothest.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._amounts import DOUBLE_ROUNDING
from lisanoise_psd.estimates.found import CrossTerms
from lisanoise_psd.estimates.holdings import Holdings
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.instrument.noise_model import NoiseModel
from lisanoise_psd.instrument.nulls import null_frequencies
from lisanoise_psd.series.matrices import diagonal, sandwich
from lisanoise_psd.series.significance import TOLERATED_BIAS
from lisanoise_psd.tdi.conventions import GENERATIONS, MAX_ARM, NOMINAL_ARM, channel_rows, rotation

_MOST = 1000  # frequencies that the arms are fitted to: more only repeat them


@dataclass(frozen=True, kw_only=True)
class Transfer:
    """A design spectrum, cut down to the entries that a table holds."""

    channels: str
    cross_terms: CrossTerms
    rounding: float = 0.0  # relative, of the table. In X, Y and Z, it hides a T that is any fainter
    arms: tuple[float, ...] = (NOMINAL_ARM,) * 3  # s: of 12, 23 and 31, each way
    generation: float | None = None  # None if the table shows no nulls

    @property
    def links(self) -> tuple[float, ...]:
        """The light travel times in link order."""
        return (*self.arms, *self.arms[::-1])

    def root(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        """Return L, with which `L⁻¹ S L⁻ᴴ` is smooth."""
        if self.generation is None:  # a power law needs no help, but T must not be lost beside A
            frequency = np.minimum(frequency, 1 / (40 * NOMINAL_ARM))
        if self.cross_terms == "complex" and self.channels in ("XYZ", "AET"):
            return rotation("AET", self.channels) @ self._design.root(frequency)
        values, vectors = np.linalg.eigh(self._held(frequency))
        least = self._design.floor**2 * values[:, -1:] + np.finfo(float).tiny ** 0.5
        return (
            sandwich(
                vectors, np.sqrt(np.maximum(values, least))[..., None] * np.eye(len(self.channels))
            )
            + 0j
        )

    def nulls(self, highest: float) -> Float[np.ndarray, " nulls"]:
        """Return those of X, Y and Z, in Hz."""
        if self.generation is None:
            return np.zeros(0)
        return np.ravel(null_frequencies(self.links, self.generation, highest))

    def roughness(
        self, frequency: Float[np.ndarray, " nf"], powers: Float[np.ndarray, "nf p"]
    ) -> Float[np.ndarray, " bends"]:
        """Return how far each log power, over the design's, lies off its neighbours' line."""
        ratios = np.log(powers)
        if self.generation is not None:
            powers = np.abs(diagonal(self._held(frequency)))  # at a null, rounding sets the sign
            ratios = ratios - np.log(powers + np.finfo(float).tiny)
        steps = np.diff(np.log(frequency))[:, None]
        slopes = np.diff(ratios, axis=0) / steps
        return (np.diff(slopes, axis=0) / (1 / steps[1:] + 1 / steps[:-1])).ravel()

    @property
    def _design(self) -> Design:
        model = NoiseModel(arms=self.links, generation=self.generation or 2, filters="continuous")
        return Design(model, "Hz", False, floor=max(Design.floor, min(3 * self.rounding**0.5, 1)))

    def _held(self, frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        matrices = sandwich(channel_rows("AET", self.channels), self._design.spectrum(frequency))
        return Holdings(self.channels, self.cross_terms).of(matrices)


def found_transfer(
    blank: Transfer, frequency: Float[np.ndarray, " nf"], values: Complex[np.ndarray, "nf p p"]
) -> Transfer:
    """Return the smoothest of: no nulls, and either generation with its first null at each dip."""
    own = blank
    if blank.channels == "AET" and blank.cross_terms != "none":  # X, Y and Z have a null each
        own, values = replace(blank, channels="XYZ"), sandwich(rotation("AET", "XYZ"), values)
    wanted = np.geomspace(frequency[0], frequency[-1], _MOST)
    taken = np.unique(np.searchsorted(frequency, wanted).clip(max=len(frequency) - 1))
    taken = taken if len(frequency) > 2 * _MOST else np.arange(len(frequency))
    powers = diagonal(values[taken])
    powers = np.maximum(
        powers, DOUBLE_ROUNDING * powers.max(1, keepdims=True) + np.finfo(float).tiny
    )
    frequency = frequency[taken]

    def cost(transfer: Transfer, top: float = np.inf) -> float:
        bends = transfer.roughness(frequency[frequency < top], powers[frequency < top])
        return float(np.log1p((bends / TOLERATED_BIAS) ** 2).sum())

    def reach(transfer: Transfer) -> float:
        return 1 / min(transfer.arms)  # Hz: four nulls of TDI 2

    starts = sorted(_starts(own, frequency, powers), key=cost)[: len(GENERATIONS)]
    best = min([own, *(_polished(t, frequency, powers, reach(t) * 0.6) for t in starts)], key=cost)
    if best.generation is None:
        return blank
    # Each octave places the nulls well enough for the next.
    top = reach(best)
    while top < 2 * frequency[-1]:
        best = min(best, _polished(best, frequency, powers, top), key=lambda t: cost(t, top))
        top *= 2
    return replace(best, channels=blank.channels)


def _starts(
    blank: Transfer, frequency: Float[np.ndarray, " nf"], powers: Float[np.ndarray, "nf p"]
) -> Iterator[Transfer]:
    """Any dip may be the first null, as the Galaxy's end and lines make some too."""
    from scipy import signal  # slow to load, and no fit needs it

    dips = signal.find_peaks(-np.log(powers.sum(1)), prominence=1)[0]
    for dip in dips[frequency[dips] > 1 / MAX_ARM]:
        near = np.flatnonzero(np.abs(frequency / frequency[dip] - 1) < 0.1)
        lowest = near[powers[near].argmin(0)].clip(1, len(frequency) - 2)
        nulls = [
            _vertex(frequency[i - 1 : i + 2], own[i - 1 : i + 2])
            for i, own in zip(lowest, powers.T, strict=True)
        ]
        if blank.channels != "XYZ":  # unequal, so that the fit can tell the arms apart
            nulls = list(np.mean(nulls) * (1 + 1e-3 * np.array([-1, 0, 1])))
        for generation in GENERATIONS:
            pairs = 1 / np.array(nulls) / (2 if generation == 2 else 1)  # s: a channel's two arms
            arms = pairs.sum() / 2 - np.roll(pairs, 1)
            yield replace(blank, arms=tuple(arms.tolist()), generation=generation)


def _vertex(frequency: Float[np.ndarray, " 3"], power: Float[np.ndarray, " 3"]) -> float:
    """Beside a null, the power is a parabola."""
    bend, slope, _ = np.polyfit(frequency / frequency[1] - 1, power / power.max(), 2)
    vertex = frequency[1] * (1 - slope / (2 * bend)) if bend > 0 else frequency[1]
    return float(np.clip(vertex, frequency[0], frequency[2]))


def _polished(
    start: Transfer,
    frequency: Float[np.ndarray, " nf"],
    powers: Float[np.ndarray, "nf p"],
    top: float,
) -> Transfer:
    """Fit the arms to the table from a third of its first null up to `top`, in Hz."""
    from scipy import optimize

    used = (frequency < top) & (frequency > 1 / (12 * max(start.arms)))
    if used.sum() < 2 + len(start.arms):
        return start

    def moved(change: Float[np.ndarray, " 3"]) -> Transfer:
        return replace(start, arms=tuple((start.arms * np.exp(change - 1)).tolist()))

    # A line, or a null that is filled, has no say. A null that is only misplaced has, at first.
    change = np.ones(len(start.arms))
    for scale in (1.0, TOLERATED_BIAS):
        change = optimize.least_squares(
            lambda change: moved(change).roughness(frequency[used], powers[used]),
            change,
            bounds=(0.9, 1.1),
            loss="cauchy",
            f_scale=scale,
            xtol=1e-6,
            max_nfev=20,
        ).x
    return moved(change)
