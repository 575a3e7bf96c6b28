"""The power in short tiles of time and frequency, from the record's first sample to its last.

A block's taper hides its ends, and its sums hide when within it the noise was loud. Tiles see both.
Each band spans two octaves, and has tiles just long enough to resolve it. A tile depends on its own
samples alone, so a loud time never leaks into a quiet one.
"""

from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from lisanoise_psd._amounts import CHUNK, EXAMINED
from lisanoise_psd._parallel import in_order
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Source
from lisanoise_psd.series.intervals import Interval, Intervals
from lisanoise_psd.series.robust import robust_deviation

_RATIO = 4  # of a band's edges, and of the tiles' lengths from one band to the next
_LOWEST = 4  # periods in a tile: twice the reach of Hann's main lobe
_CYCLES = np.arange(_LOWEST, _RATIO * _LOWEST).reshape(-1, 2)  # by sub-band
_TREND = 3  # the degree of the polynomial that a tile ignores, so that wander is no power
_COLUMNS = 4 * _CYCLES.size  # a cosine and a sine, for each half of a tile
# Polynomials that stand for the samples of half a tile. A wave of the next band has up to 2.1
# periods there, and they give it to j₂₄(2.1π) ≈ 1e-12, below what Hann's window leaks.
_MOMENTS = 24
GLITCH_TILES = 3  # a glitch lies in two tiles, or in three if it has echoes
MIN_TILES = GLITCH_TILES + 1  # in which the noise must differ for that to be a change
# Raw data can have 10¹³ times the band's power near Nyquist, which Hann's window leaks.
# So many sums of neighbours have the gain cos¹²(πf / fs) in power: 1/64 at fs / 4, 10⁻⁶ at 0.4 fs.
_SUMS = 6


@dataclass(frozen=True)
class Tiles:
    """Those of one band. They overlap by half, and none touches a gap."""

    band: Interval  # Hz
    length: int  # samples
    start: Int[np.ndarray, " n"]  # samples
    log_power: Float[np.ndarray, "n p sub"]  # in each channel and sub-band; of no set scale

    def between(self, first: float, last: float) -> "Tiles":
        """The tiles that lie wholly between two samples."""
        return self.chosen(slice(*np.searchsorted(self.start, [first, last - self.length + 1])))

    def chosen(self, which: Bool[np.ndarray, " n"] | slice) -> "Tiles":
        """Some of the tiles."""
        return replace(self, start=self.start[which], log_power=self.log_power[which])

    def share_after(self, sample: Float[np.ndarray, " m"]) -> Float[np.ndarray, "m n"]:
        """The share of each tile's power that comes after each sample: the integral of sin⁴."""
        phase = 2 * np.pi * (1 - (sample[:, None] - self.start) / self.length).clip(0, 1)
        return ((phase - 4 / 3 * np.sin(phase) + np.sin(2 * phase) / 6) / (2 * np.pi)).clip(0, 1)


def short_spectra(source: Source, n_samples: int, dt: float, band: Interval) -> list[Tiles]:
    """The tiles of each band, the highest first, without those that hold a glitch or a line."""
    shortest = int(np.ceil(_RATIO * _LOWEST / (2 * band[1] * dt) - 1e-9))
    hops = [shortest * _RATIO**level for level in range(n_samples.bit_length())]
    # A band must reach into the fitted one, and have room for a change on either side.
    hops = [
        hop
        for hop in hops
        if _CYCLES.mean() / (2 * hop * dt) > band[0]
        and 4 * MIN_TILES * hop <= min(n_samples, 2**24)
    ]
    if not hops:
        return []
    bases, size = _bases(tuple(hops)), max(CHUNK // hops[-1], 4) * hops[-1]
    n_sums = _SUMS * (band[1] * dt <= 1 / 4 and _is_loud_near_nyquist(source, n_samples))
    gaps = [(start - n_sums, stop) for start, stop in source.gaps]

    def of_stretch(first: int) -> list[Float[np.ndarray, "_ p sub"]]:
        samples = source.read(first, min(first + size + hops[-1] + n_sums, n_samples)).T
        # What a gap holds reaches only the tiles that touch it.
        with np.errstate(all="ignore"):
            rows = (
                np.ascontiguousarray(samples) if source.mixing is None else source.mixing @ samples
            )
            rows, powers = _summed(rows, n_sums), []
            for hop, basis in zip(hops, bases, strict=True):
                halves = rows[:, : rows.shape[1] // len(basis) * len(basis)]
                halves = halves.reshape(len(rows), -1, len(basis)) @ basis
                powers.append(_log_power(halves[:, : size // hop + 1]))
                if halves.shape[2] > _COLUMNS:  # the longer tiles need only these moments
                    rows = halves[..., _COLUMNS:].reshape(len(rows), -1)
            return powers

    found, glitches = [], intervals.merged([])
    stretches = in_order(of_stretch, range(0, n_samples - n_sums, size), "Looking for steps")
    for hop, parts in zip(hops, zip(*stretches, strict=True), strict=True):
        log_power = np.concatenate(parts)
        edges = _LOWEST / (2 * hop * dt), _RATIO * _LOWEST / (2 * hop * dt)
        tiles = Tiles(edges, 2 * hop, hop * np.arange(len(log_power)), log_power)
        finite = np.isfinite(log_power).all((1, 2))
        tiles = tiles.chosen(finite & _clear(tiles, intervals.merged([*gaps, *glitches])))
        if len(tiles.start) < 2 * MIN_TILES:
            break
        loud = _in_a_glitch(tiles)
        # Longer tiles are so few that glitches could fill most of them.
        glitches = intervals.merged(
            [*glitches, *(tiles.start[loud, None] + [hop // 2, 3 * hop // 2])]
        )
        # The tail of a loud one leaks into the tiles after it.
        spoiled = np.convolve(loud, np.ones(MIN_TILES + 1))[1:-GLITCH_TILES] > 0
        if np.sum(~spoiled) < 2 * MIN_TILES:
            break
        if (noise := _without_lines(tiles.chosen(~spoiled))).log_power.shape[2] > 1:
            found.append(noise)
    return found


@cache
def noise_scatter(n_sub_bands: int) -> float:
    """The deviation from tile to tile of the mean log power in so many sub-bands of level noise."""
    # Under Hann's window, the powers of frequencies 1 and 2 apart have these correlations.
    apart = np.abs(np.subtract.outer(*2 * [np.arange(n_sub_bands * _CYCLES.shape[1])]))
    correlation = np.select([apart == 0, apart == 1, apart == 2], [1, 4 / 9, 1 / 36])
    return float(np.sqrt(special.polygamma(1, 1 / correlation.mean())))


def scatter_of(values: Float[np.ndarray, "n *k"]) -> Float[np.ndarray, "*k"]:
    """The deviation from tile to tile, which steps do not raise. Neighbours share samples."""
    step = len(values) // EXAMINED + 1
    differences = np.abs(values[2::step] - values[:-2:step])
    return np.median(differences, 0) / (np.sqrt(2) * special.ndtri(0.75))


def lasting(levels: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
    """The highest level that some run of `MIN_TILES` keeps throughout, around each tile."""
    size = len(levels) - GLITCH_TILES
    least = np.minimum.reduce([levels[first : first + size] for first in range(MIN_TILES)])
    padded = np.pad(least, ((GLITCH_TILES, GLITCH_TILES), (0, 0)), "edge")
    return np.maximum.reduce([padded[first : first + len(levels)] for first in range(MIN_TILES)])


def _summed(rows: Float[np.ndarray, "p n"], n_sums: int) -> Float[np.ndarray, "p _"]:
    for _ in range(n_sums):
        rows = rows[:, 1:] + rows[:, :-1]
    return rows


def _is_loud_near_nyquist(source: Source, n_samples: int) -> bool:
    """Whether the sums leave under 10⁻⁴ of the slopes' power. Of f⁶, they would leave 10⁻³."""
    for start in range(0, n_samples - 2 * _SUMS, n_samples // 4):  # it comes and goes
        with np.errstate(all="ignore"):
            slopes = np.diff(source.read(start, min(start + EXAMINED, n_samples)).T)
            before, after = (robust_deviation(_summed(slopes, n)) / 2**n for n in (0, _SUMS))
        if np.any(after < before / 100):
            return True
    return False


def _basis(hop: int) -> Float[np.ndarray, "hop columns"]:
    """Hann-windowed cosines and sines. Each half of a tile has columns of its own."""
    place = (np.arange(2 * hop) + 0.5) / (2 * hop)
    window, phase = np.sin(np.pi * place)[:, None] ** 2, 2 * np.pi * np.outer(place, _CYCLES)
    waves = np.stack([np.cos(phase), np.sin(phase)], -1).reshape(2 * hop, -1)
    trends = np.vander(2 * place - 1, _TREND + 1)
    waves -= trends @ np.linalg.solve(trends.T @ (window * trends), trends.T @ (window * waves))
    return np.hstack(np.split(window * waves, 2))


@lru_cache(maxsize=1)
def _bases(hops: tuple[int, ...]) -> list[Float[np.ndarray, "_ _"]]:
    """For each band, from the samples or the moments of the band above to `_basis` and its own."""
    found = []
    moments: np.ndarray = np.ones((1, 1))
    for hop in hops:
        own = np.polynomial.legendre.legvander(np.linspace(-1, 1, hop), _MOMENTS - 1)
        own = np.linalg.qr(own).Q if hop > _RATIO * _MOMENTS else own[:, :0]
        both = np.hstack([_basis(hop), own]).reshape(-1, len(moments), _COLUMNS + own.shape[1])
        found.append(np.vstack(moments.T @ both))
        moments = own if own.size else moments
    return found


def _log_power(halves: Float[np.ndarray, "p halves columns"]) -> Float[np.ndarray, "n p sub"]:
    first, second = np.split(halves[..., :_COLUMNS], 2, -1)
    parts = (first[:, :-1] + second[:, 1:]).reshape(
        len(halves), -1, len(_CYCLES), 2 * _CYCLES.shape[1]
    )
    return np.log(np.einsum("jnsk,jnsk->njs", parts, parts)).astype(np.float32)


def _clear(tiles: Tiles, holes: Intervals) -> Bool[np.ndarray, " n"]:
    ended = np.searchsorted(holes[:, 1], tiles.start, "right")
    return ended == np.searchsorted(holes[:, 0], tiles.start + tiles.length)


def _in_a_glitch(tiles: Tiles) -> Bool[np.ndarray, " n"]:
    level = tiles.log_power.mean(2)
    scatter = np.maximum(scatter_of(level), noise_scatter(len(_CYCLES)))
    # Noise is that far above the lasting level in about one tile of ten thousand.
    return np.any(level - lasting(level) > 5 * scatter, 1)


def _without_lines(tiles: Tiles) -> Tiles:
    """A line's power wanders slowly, and so varies less from tile to tile than that of noise.

    A sub-band goes if that falls short by a quarter and three standard errors, as it does for a
    line three times as loud as the noise. The window's side lobes take its neighbours too.
    """
    least = noise_scatter(1) * (0.75 - 3 / np.sqrt(min(len(tiles.start), EXAMINED)))
    lines = np.convolve(scatter_of(tiles.log_power).min(0) < least, np.ones(3), "same") > 0
    return replace(tiles, log_power=tiles.log_power[..., ~lines])
