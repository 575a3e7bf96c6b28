"""A fit as finite filters, for each of a few times: one colours white noise, and one whitens."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, special

from lisanoise_psd._memo import Memo
from lisanoise_psd.filling.beyond_band import STEEPNESS, Beyond
from lisanoise_psd.pixels.fitted_noise import FittedNoise
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series import intervals
from lisanoise_psd.series.block_filter import overlap_added, through
from lisanoise_psd.series.matrices import decorrelating, diagonal, sandwich
from lisanoise_psd.series.significance import NOTABLE, STRICT
from lisanoise_psd.series.windows import steep
from lisanoise_psd.tdi.conventions import USUAL_BAND

_PERIODS = 0.6  # of the lowest frequency, that the filters of TDI reach on either side
_REACHES = 2 ** np.arange(6, 13)  # samples, that are tried for a plain series
_FLAT = 0.25  # of that reach, within which a filter is not tapered
# The ramp and the steepness of the tapers that whiten TDI. A flat top's negative lobes would leave
# T too loud at the lowest frequencies, and a round one would blur the nulls, so each has its own.
_ROUND, _AT_NULLS = (2.0, STEEPNESS), (0.85, 3.0)
_HANDOVER = 5e-3, 0.02  # Hz: above T's steep rise, and below the first null
_LINE_WIDTH = 1.5  # bins, of the notch that a filter can make
_STOPBAND = 1e-6  # of the greatest power
_TILE = 2**11  # samples of white noise that share a seed
_BYTES = 2**29  # of filters that are kept: those of a year at 0.5 Hz


class _Taps(NamedTuple):
    """From `−reach` to `reach` samples."""

    colour: Float[np.ndarray, "p p taps"]
    white: Float[np.ndarray, "p p taps"]


def reach_of(state: FitState) -> int:
    """Return the samples on either side of a filter's centre.

    For a plain series it is the least for which the whitening ends within the untapered part.
    """
    seen = state.observation
    if state.channels.is_tdi:
        wanted = _PERIODS / min(state.frequency_range[0], USUAL_BAND[0]) / seen.dt
        return fft.next_fast_len(max(round(min(wanted, seen.n_samples / 2)), _REACHES[0]), True)
    frequency = fft.rfftfreq(2 * _REACHES[-1], seen.dt)
    white = fft.irfft(decorrelating(FittedNoise(state).smooth(frequency, None)[:, 0]), axis=0)
    power = (white**2 / (white**2).sum(0).sum(0).clip(np.finfo(float).tiny)).sum((1, 2))
    tails = np.array([power[round(_FLAT * r) : -round(_FLAT * r)].sum() for r in _REACHES])
    enough = (tails < STRICT**2) & (not state.lines) | (
        min(_REACHES[-1], 4 * seen.n_samples) <= _REACHES
    )
    return int(_REACHES[enough.argmax()])


def fast_length(least: int) -> int:
    """Return one of a few lengths in each octave, so that responses can be used again."""
    step = 2 ** max(least.bit_length() - 3, 0)
    return step * fft.next_fast_len(-(-least // step), real=True)


class RootFilters:
    """Of the fitted channels, in A, E and T if they are TDI's. Times are in samples."""

    def __init__(self, state: FitState, draw: int | None, reach: int, beyond: Beyond) -> None:
        self.state, self.draw, self.reach, self.beyond = state, draw, reach, beyond
        seen = state.observation
        self._frequency = fft.rfftfreq(2 * reach, seen.dt)
        blocks = np.linspace(0, seen.n_samples, (seen.n_blocks if state.follows_time else 1) + 1)
        steps = (np.array(state.posterior.steps) - seen.t0) / seen.dt
        self._edges = np.union1d(blocks.round(), steps.round().clip(0, seen.n_samples)).astype(int)
        self._kept: Memo[_Taps] = Memo(_BYTES)
        # The neighbouring gaps, on this thread and the others, want the same ones.
        self._taps = lru_cache(8)(self._made_or_kept)
        self.whitening = lru_cache(6)(self._whitening)
        self._colouring = lru_cache(8)(self._colouring_for)

    def epoch_at(self, sample: float) -> int:
        """Return the stretch of time whose filters serve there."""
        return int(np.searchsorted(self._edges[1:-1], sample, "right"))

    def free(
        self, seed: tuple[int, ...], start: int, stop: int, turn: int | None = None
    ) -> Float[np.ndarray, "p n"]:
        """Return a stretch of one endless draw. From the sample `turn`, the record starts anew.

        Each white sample goes through the filter of its own time, so a change leaks nothing.
        """
        low, high = start - self.reach, stop + self.reach
        inner = [*self._edges[1:-1].tolist(), *([] if turn is None else [turn])]
        edges = [low, *(edge for edge in inner if low < edge < high), high]

        def pieces() -> Iterable[tuple[int, Float[np.ndarray, "p _"]]]:
            for first, last in pairwise(edges):
                # Alone, a piece can wrap round, as only its middle is kept.
                length = fast_length(last - first + 2 * self.reach * (len(edges) > 2))
                epoch = 0 if turn is not None and first >= turn else self.epoch_at(first)
                dft = fft.rfft(_white(seed, self.state.channels.size, first, last), length)
                yield (
                    first - self.reach - start,
                    fft.irfft(through(self._colouring(epoch, length), dft), length),
                )

        return overlap_added(pieces(), self.state.channels.size, stop - start)

    def _colouring_for(self, epoch: int, length: int) -> Complex[np.ndarray, "p p nf"]:
        """It delays by the reach."""
        return fft.rfft(self._taps(epoch).colour, length)

    def _whitening(
        self, epoch: int, length: int
    ) -> tuple[Complex[np.ndarray, "p p nf"], Complex[np.ndarray, "p p nf"]]:
        """Return the filter W on a periodic stretch, and the precision `Wᴴ W`."""
        taps = self._taps(epoch).white
        padded = np.pad(taps, ((0, 0), (0, 0), (0, length - taps.shape[2])))
        white = fft.rfft(np.roll(padded, -self.reach, 2))
        return white, np.einsum("kif,kjf->ijf", white.conj(), white)

    def _made_or_kept(self, epoch: int) -> _Taps:
        return self._kept.get(epoch, lambda: self._made(epoch))

    def _made(self, epoch: int) -> _Taps:
        state, seen, size = self.state, self.state.observation, 2 * self.reach
        t = self._time(self._edges[epoch : epoch + 2].mean()) if state.follows_time else None
        noise = FittedNoise(state, draw=self.draw)
        smooth = self._smooth(noise, t)
        # A whitening filter would ring without end at a null. The draw has no need of this blur.
        blurred = _blurred(smooth) if state.channels.is_tdi else smooth
        blurred = blurred + self._floor(smooth)
        sharp, wide = self._lines(noise, t, smooth)
        roots = (np.linalg.inv(decorrelating(each)) for each in (smooth, blurred))
        colour, root = (
            a @ np.linalg.cholesky(b) for a, b in zip(roots, (sharp, wide), strict=True)
        )

        def taps(
            response: Complex[np.ndarray, "nf p p"], ramp: float, steepness: float
        ) -> Float[np.ndarray, "p p taps"]:
            taper = steep(size + 1, np.array([[0, size + 1]]), ramp * self.reach, steepness)
            circular = fft.irfft(np.moveaxis(response, 0, -1), size)
            return circular[..., np.arange(-self.reach, self.reach + 1)] * taper.values

        scale, flat = np.sqrt(2 * seen.dt), (1 - _FLAT, STEEPNESS)
        colouring, white = taps(colour / scale, *flat), np.linalg.inv(root) * scale
        if not state.channels.is_tdi:
            return _Taps(colouring, taps(white, *flat))
        upper = np.sin(np.interp(self._frequency, _HANDOVER, (0, np.pi / 2)))[:, None, None] ** 4
        return _Taps(
            colouring, taps(white * (1 - upper), *_ROUND) + taps(white * upper, *_AT_NULLS)
        )

    def _time(self, sample: float) -> float:
        """In seconds. Between two steps with no data the fit is void, so the nearest serves."""
        seen = self.state.observation
        steps = np.r_[0, (np.sort(self.state.posterior.steps) - seen.t0) / seen.dt, seen.n_samples]
        used = intervals.complement(intervals.covered(self.state.cuts), 0, seen.n_samples)
        after = int(np.searchsorted(steps, sample, "right").clip(1, len(steps) - 1))
        if not len(intervals.within(used, steps[after - 1], steps[after])):
            sample = min((used - [0, 1]).ravel(), key=lambda edge: abs(edge - sample))
        return seen.time(sample)

    def _floor(self, smooth: Complex[np.ndarray, "nf p p"]) -> Float[np.ndarray, "nf p p"]:
        """Above the band, where a filter's stopband would be too deep for the solve."""
        above = (self._frequency / self.state.frequency_range[1] - 1) / NOTABLE
        rise = np.sin(np.pi / 2 * above.clip(0, 1)) ** 4
        return rise[:, None, None] * np.diag(_STOPBAND * diagonal(smooth).max(0))

    def _smooth(self, noise: FittedNoise, t: float | None) -> Complex[np.ndarray, "nf p p"]:
        """The fit's, which gives way to the record's own outside the band."""
        (low, high), step = self.state.frequency_range, self._frequency[1]
        distance = np.maximum(low - self._frequency, self._frequency - high) / step
        share = np.sin(np.pi / 2 * np.clip(distance / self.beyond.blur - 1, 0, 1)) ** 4
        held = np.flatnonzero(share < 1)
        fitted = noise.smooth(self._frequency[held].clip(step / 4), t)[:, 0]
        spectrum = share[:, None, None] * self.beyond.spectrum
        spectrum[held] += (1 - share[held, None, None]) * self._turned(fitted)
        spectrum[[0, -1]] = spectrum[[0, -1]].real
        return spectrum

    def _turned(self, matrices: Complex[np.ndarray, "nf p p"]) -> Complex[np.ndarray, "nf p p"]:
        channels = self.state.channels
        return sandwich(channels.mixing(channels.orthogonal), matrices)

    def _lines(
        self, noise: FittedNoise, t: float | None, smooth: Complex[np.ndarray, "nf p p"]
    ) -> Complex[np.ndarray, "2 nf p p"]:
        """The noise with its lines, whitened by that without: at the nearest bins, and widened."""
        found = np.zeros((2, *smooth.shape), complex) + np.eye(smooth.shape[1])
        if not self.state.lines:
            return found
        place, heights = line_heights(noise, t, self._frequency[1])
        below = place.astype(int).clip(0, len(smooth) - 2)
        binned = np.zeros_like(smooth)
        for index, share in ((below, 1 + below - place), (below + 1, place - below)):
            np.add.at(binned, index, share[:, None, None] * self._turned(heights))
        binned = sandwich(decorrelating(smooth), binned)
        loud = np.flatnonzero(diagonal(binned).any(1))
        # Skirts that fall as the fourth power make the whitening a parabola across the line.
        skirts = (1 + ((np.arange(len(smooth))[:, None] - loud) / _LINE_WIDTH) ** 2) ** -2
        skirts /= _LINE_WIDTH * special.beta(0.5, 1.5)
        return found + np.array([binned, np.tensordot(skirts, binned[loud], 1)])


def line_heights(
    noise: FittedNoise, t: float | None, step: float
) -> tuple[Float[np.ndarray, " n"], Complex[np.ndarray, "n p p"]]:
    """Return where the lines' parts lie, in bins `step` Hz wide, and what each adds to one bin."""
    edges = np.unique(np.concatenate([line.edges for line in noise.state.lines]))
    edges = np.union1d(edges, np.arange(edges[0], edges[-1], step))
    middles = ((edges[:-1] + edges[1:]) / 2).clip(*noise.state.frequency_range)
    heights = (
        replace(noise, draw=None).lines(middles, t)[:, 0] * np.diff(edges)[:, None, None] / step
    )
    held = diagonal(heights).any(1)
    return middles[held] / step, heights[held]


def _blurred(spectrum: Complex[np.ndarray, "nf p p"]) -> Complex[np.ndarray, "nf p p"]:
    padded = np.concatenate([spectrum[1:2].conj(), spectrum, spectrum[-2:-1].conj()])
    return (padded[:-2] + 2 * spectrum + padded[2:]) / 4


def _white(seed: tuple[int, ...], n_rows: int, start: int, stop: int) -> Float[np.ndarray, "p n"]:
    """The same at a sample, whatever stretch it is asked for in."""
    first, last = start // _TILE, (stop - 1) // _TILE
    tiles = (np.random.default_rng([*seed, abs(i), int(i < 0)]) for i in range(first, last + 1))
    whole = np.hstack([rng.standard_normal((n_rows, _TILE)) for rng in tiles])
    return whole[:, start - first * _TILE : stop - first * _TILE]
