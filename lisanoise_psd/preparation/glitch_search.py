"""Measure a block's glitches: those that were cut, and fainter ones that a matched filter finds."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, ndimage, special

from lisanoise_psd.instrument.pulses import Glitch, pulse, step_response
from lisanoise_psd.preparation.block_noise import BlockNoise, block_noise
from lisanoise_psd.preparation.glitch_origin import Hint, Surroundings, measured
from lisanoise_psd.preparation.plan import Plan
from lisanoise_psd.series import intervals
from lisanoise_psd.series.band_series import BAND_STEP
from lisanoise_psd.series.blocks import BlockSpectra, Source
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.matrices import interpolated, squared
from lisanoise_psd.series.significance import LIKELY
from lisanoise_psd.wishart.cells import Whitening
from lisanoise_psd.wishart.periodograms import Whitened

# A filter at 3 mHz crosses ρ once in exp(ρ²/2) / 6 mHz, and about fifteen of them are independent.
# So noise gives one glitch in one or two years.
FAINTEST_SNR = 5.5
_TOP = 0.012  # Hz: a test mass's step has 99% of its squared SNR below it
_DECAYS = 10.0 * BAND_STEP ** np.arange(5)  # s: one between two of them loses under 5% of its SNR
_NODES = 64  # at which the filters are worked out: 8% apart, as the whitening's are
_LOCAL = 256  # independent outputs, whose median gives their variance to 15%
_MEDIAN_ERROR = 2.33  # of the median of n squared normals, times √n


@dataclass(frozen=True)
class GlitchSearch:
    """Of the samples in `source`, whose gaps do not hold the `cuts` made for glitches."""

    plan: Plan
    source: Source
    cuts: Intervals
    _found: list[Glitch] = field(default_factory=list)

    @property
    def found(self) -> tuple[Glitch, ...]:
        """So far, in order of time. Of two that overlapping blocks have seen, the louder stands."""
        grid, kept = self.plan.grid, list[Glitch]()
        for glitch in sorted(self._found):
            if kept and (glitch.sample - kept[-1].sample) * grid.dt < grid.ramps[-1]:
                glitch = max(kept.pop(), glitch, key=lambda each: each.snr)
            kept.append(glitch)
        return tuple(kept)

    def examine(self, piece: range, spectra: BlockSpectra, whitened: Whitened) -> None:
        """Search a piece of a block, given its transforms without the cuts."""
        plan, dft = self.plan, whitened.dft.get(Whitening.FULL)
        if dft is None or not (plan.instrument and plan.recipe.glitches):
            return
        design = plan.instrument.design_at(whitened.centre * plan.grid.dt)
        if not (noise := block_noise(plan.whitener, design, dft, whitened.share)):
            return
        cuts = intervals.within(self.cuts, piece.start, piece.stop).tolist()
        events: list[tuple[range, Hint | None]] = [(range(*cut), None) for cut in cuts]
        for peak in _candidates(noise, spectra, whitened, plan.grid.dt):
            first, last = peak.sample + peak.extent / plan.grid.dt
            if first < piece.stop and piece.start < last:
                events.append((range(int(first), int(last) + 1), peak))
        gaps = intervals.within(self.source.gaps, piece.start, piece.stop)
        for event, hint in events:
            hidden = intervals.merged([*gaps, *(c for c in cuts if hint or c[0] != event.start)])
            usable = intervals.complement(hidden, piece.start, piece.stop)
            own = plan.instrument.design_at(event.start * plan.grid.dt)
            glitch = measured(Surroundings(self.source, usable, plan.grid, noise, own), event, hint)
            if glitch and glitch.snr >= FAINTEST_SNR:
                self._found.append(glitch)


def _candidates(
    noise: BlockNoise, spectra: BlockSpectra, whitened: Whitened, dt: float
) -> list[Hint]:
    """The loudest filter's peak, wherever several reach the threshold."""
    found: list[Hint] = []
    for _, hint in sorted(_peaks(noise, spectra, whitened, dt), reverse=True):
        if not any(
            other.extent[0] - hint.extent[1]
            < (hint.sample - other.sample) * dt
            < other.extent[1] - hint.extent[0]
            for other in found
        ):
            found.append(hint)
    return found


def _peaks(
    noise: BlockNoise, spectra: BlockSpectra, whitened: Whitened, dt: float
) -> Iterator[tuple[float, Hint]]:
    block, size = spectra.block, int(np.searchsorted(noise.whitener.frequency, _TOP))
    if size < 2:
        return
    frequency, index = noise.whitener.frequency[:size], noise.whitener.index[:size] + 1
    nodes = np.geomspace(frequency[0], frequency[-1], _NODES)
    steps = noise.whitening(nodes) @ step_response(noise.design, nodes)
    filters = (noise.flattening(nodes) @ steps).conj() / np.abs(steps).max((0, 1))
    dft = whitened.dft[Whitening.FULL][:, :size] * (whitened.share[:size] > 0)
    matched = np.einsum("fcj,cf->jf", interpolated(frequency, nodes, filters), dft)
    # Between its ramps, a window's noise is louder than on average.
    plateau = np.zeros(size)
    for each in (*spectra.tapered, *spectra.steep):
        plateau[whitened.share[:size] == each.share] = len(block) / each.window.energy
    for decay in _DECAYS.tolist():
        if (top := int(np.searchsorted(frequency, 1 / decay))) < 2:
            return
        own = matched[:, :top] * pulse(frequency[:top], decay).conj()
        power = squared(own) * plateau[:top]
        if not power.any():
            return
        output = _snr_series(own / np.sqrt(power.sum(1))[:, None], index[:top])
        for link in np.flatnonzero(np.abs(output).max(1) > FAINTEST_SNR).tolist():
            independent = 4 * power[link].sum() ** 2 / (power[link] @ power[link])
            snr = np.abs(output[link]) / _local_deviation(output[link], independent)
            for start, stop in intervals.runs(snr > FAINTEST_SNR).tolist():
                at = start + int(snr[start:stop].argmax())
                yield float(snr[at]), Hint(block.start + at * len(block) / len(snr), decay, link)


def _snr_series(
    matched: Complex[np.ndarray, "12 nf"], index: np.ndarray
) -> Float[np.ndarray, "12 n"]:
    """At three samples in the shortest period."""
    length = fft.next_fast_len(3 * int(index[-1]), real=True)
    padded = np.zeros((len(matched), length // 2 + 1), np.complex64)
    padded[:, index] = matched / np.sqrt(2)
    return fft.irfft(padded, length, norm="forward")


def _local_deviation(
    output: Float[np.ndarray, " n"], independent: float
) -> Float[np.ndarray, " n"]:
    """1, but where the noise is surely louder than in the rest of the block."""
    n_tiles = max(int(independent / _LOCAL), 1)
    medians = np.array([np.median(tile**2) for tile in np.array_split(output, n_tiles)])
    variance = ndimage.maximum_filter1d(medians / special.chdtri(1, 0.5), 3)
    louder = variance > 1 + LIKELY * _MEDIAN_ERROR / np.sqrt(independent / n_tiles)
    deviation = np.sqrt(np.where(louder, variance, 1.0))
    return deviation[np.arange(len(output)) * n_tiles // len(output)]
