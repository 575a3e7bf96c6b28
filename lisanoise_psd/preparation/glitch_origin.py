"""Where a glitch comes from, by its direction among the channels; and its time, decay and size.

The origin owes nothing to the waveform. Each link's transfer is projected out of the whitened
samples, and what is left is weighed in those tiles of time and frequency that hold the glitch.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import fft, special

from lisanoise_psd.instrument.design import Design
from lisanoise_psd.instrument.nulls import null_frequencies
from lisanoise_psd.instrument.pulses import ORIGINS, Glitch, pulse, step_response
from lisanoise_psd.preparation.block_noise import BlockNoise
from lisanoise_psd.series import intervals
from lisanoise_psd.series.band_series import BAND_STEP
from lisanoise_psd.series.blocks import BlockGrid, Source, usable_stretches
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.matrices import squared
from lisanoise_psd.series.significance import GROSS, LEVEL, NOTABLE
from lisanoise_psd.series.windows import gapped
from lisanoise_psd.tdi.conventions import XYZ_TO_AET

_GUARD = 1.6e-3  # Hz: the shortest ramp is its inverse, and leaks that far into a null
# Relative errors of a transfer, each as likely. Arms from the nulls and the window's ramps make
# them, and without them the loudest glitches would have no origin.
_ERRORS = np.array([0.01, 0.03])
_DECAY_STEP = 3.0  # between those that are tried, before the best is refined


class Hint(NamedTuple):
    """What a matched filter has found."""

    sample: float
    decay: float  # s
    link: int

    @property
    def extent(self) -> Float[np.ndarray, " 2"]:
        """In seconds from its onset: where it lies once it is whitened."""
        return np.array([-1.0, 3.0]) * self.decay + np.array([-0.5, 0.5]) / _GUARD


class Surroundings(NamedTuple):
    """What an event is measured in."""

    source: Source
    usable: Intervals  # the samples in no gap, and in no other glitch's cut
    grid: BlockGrid
    noise: BlockNoise
    design: Design  # with the arms of the event's time


class _Band(NamedTuple):
    """Whitened coefficients of a stretch around the glitch. Its noise has unit variance."""

    frequency: Float[np.ndarray, " nf"]  # Hz, evenly spaced
    start: float  # s, from the event's
    duration: float  # s
    data: Complex[np.ndarray, "nf p"]
    steps: Complex[np.ndarray, "nf p 12"]  # the same of a sudden unit step at `start`
    strays: Complex[np.ndarray, "nf p p"]  # the directions of X, Y and Z alone, or of A and E
    window: Float[np.ndarray, " n"]
    ramp: float  # s

    def weight(self, t: Float[np.ndarray, "*nt"]) -> Float[np.ndarray, "*nt"]:
        """Return the window at some seconds from the event's start."""
        place = (t - self.start) / self.duration * len(self.window)
        return np.asarray(self.window[np.clip(place, 0, len(self.window) - 1).astype(int)])


class _Tiles(NamedTuple):
    """Those of all bands that lie near the event."""

    time: Float[np.ndarray, " n"]  # s
    energy: Float[np.ndarray, " n"]
    rest: Float[np.ndarray, "directions n"]  # without each link's part, and then each stray's
    slack: Float[np.ndarray, " n"]  # the error that a ramp adds to a transfer
    chosen: list[Bool[np.ndarray, " _"]]  # in each band


class _Step(NamedTuple):
    onset: float  # s, from the event's start
    decay: float  # s
    size: float
    snr: float


def measured(around: Surroundings, event: range, hint: Hint | None) -> Glitch | None:
    """Examine the samples of an `event`, which was cut unless there is a `hint`.

    None means that gaps hide it.
    """
    bands, grid = _bands(around, event), around.grid
    if not bands or not len((tiles := _tiles(bands, len(event) * grid.dt)).time):
        return None
    n_channels = bands[0].data.shape[1]
    limit = min(special.gammainccinv(n_channels, LEVEL / len(tiles.time)), tiles.energy.max())
    loud = np.where(tiles.energy >= limit, tiles.energy - n_channels, 0.0).clip(0)
    link = hint.link if hint else int(_log_evidence(tiles, loud, n_channels)[:-1].argmax())
    decays = grid.dt / 2, 1 / grid.band[0]
    step = _fitted_step(bands, link, len(event) * grid.dt, decays)
    # The step says where a faint glitch lies, and the data where one of another form does.
    expected = [squared(fft.ifft(_waveform(b, link, step), norm="ortho")) for b in bands]
    signal = np.concatenate([own[kept] for own, kept in zip(expected, tiles.chosen, strict=True)])
    chances = special.softmax(_log_evidence(tiles, np.maximum(signal, loud), n_channels))
    if (best := int(chances[:-1].argmax())) != link:
        step = _fitted_step(bands, best, len(event) * grid.dt, decays)
    snr = max(step.snr, np.sqrt(2 * loud.sum()) * (hint is None))
    # Slower steps differ only below the band, and one of another form leaves much unexplained.
    is_step = step.decay < decays[1] / 2 and step.snr**2 > (1 - GROSS) * snr**2
    sized = is_step and chances[best] >= chances[-1] and _is_seen_whole(bands, best, step)
    onset = step.onset if sized else tiles.time[tiles.energy.argmax()].clip(0, len(event) * grid.dt)
    sample, size = float(event.start + onset / grid.dt), step.size if sized else None
    return Glitch(sample, step.decay, size, float(snr), hint is None, tuple(chances.tolist()))


def _is_seen_whole(bands: list[_Band], link: int, step: _Step) -> bool:
    """Whether a third of its energy lies in bands whose window is flat. A ramp bends its form."""
    times = step.onset + step.decay * np.array([0.0, 3.0])
    flat = [band.weight(times).min() > 1 - NOTABLE for band in bands]
    gains = (
        (np.linalg.norm(b.steps[..., link], axis=1), pulse(b.frequency, step.decay)) for b in bands
    )
    return bool(
        np.average(flat, weights=[squared(gain * shape).sum() for gain, shape in gains]) > 1 / 3
    )


def _bands(around: Surroundings, event: range) -> list[_Band]:
    """Octaves, split at the nulls. Each has a stretch and ramps just long enough to serve it."""
    source, usable, grid, noise, design = around
    (low, high), dt, model = grid.band, grid.dt, design.model
    n_levels = max(int(np.log(_GUARD / low) / np.log(BAND_STEP) + 1e-9), 0) + 1
    lows = min(low, _GUARD) * BAND_STEP ** np.arange(n_levels)
    nulls = null_frequencies(model.arms, model.generation, high + _GUARD)
    holes = [(null - _GUARD, null + _GUARD) for null in nulls]
    bands = []
    for lowest, highest in pairwise([*lows, high]):
        ramp = 1 / lowest
        length = fft.next_fast_len(len(event) + round(4 * ramp / dt), real=True)
        first = (event.start + event.stop - length) // 2
        gaps = intervals.complement(usable, first, first + length)
        stretches = usable_stretches(gaps, range(first, first + length))
        frequency = np.arange(1, (length + 1) // 2) / (length * dt)
        frequency = frequency[frequency < highest]
        used = (frequency >= lowest) & noise.knows(frequency) & intervals.outside(frequency, holes)
        if not (len(stretches) and used.any()):
            continue
        window = gapped(length, stretches, ramp / dt)
        samples = np.zeros((length, design.n_channels))
        for start, stop in stretches.tolist():
            samples[start:stop] = source.read(first + start, first + stop)
        dft = window.transform(samples, dt, len(frequency), True, source.mixing)[:, used]
        frequency, whitening = frequency[used], noise.whitening(frequency[used])
        data = np.einsum("fij,jf->fi", whitening, dft) * np.sqrt(window.energy / length)
        steps = whitening @ step_response(design, frequency) * np.sqrt(2 / (length * dt))
        strays = whitening @ (XYZ_TO_AET if design.n_channels == 3 else np.eye(2))
        octave = np.log2(frequency / lowest).astype(int)
        apart = (np.diff(octave) > 0) | (np.diff(np.flatnonzero(used)) > 1)
        for a, b in pairwise([0, *(np.flatnonzero(apart) + 1), len(frequency)]):
            place = (first - event.start) * dt, length * dt
            bands.append(
                _Band(
                    frequency[a:b], *place, data[a:b], steps[a:b], strays[a:b], window.values, ramp
                )
            )
    return bands


def _tiles(bands: list[_Band], duration: float) -> _Tiles:
    parts, chosen = [], []
    for band in bands:
        size = len(band.frequency)
        spacing = band.duration / size
        time = band.start + spacing * np.arange(size)
        units = np.dstack([band.steps, band.strays])
        units /= np.linalg.norm(units, axis=1, keepdims=True)
        along = np.einsum("fcj,fc->fj", units.conj(), band.data)
        rows = np.dstack([band.data[..., None] - units * along[:, None], band.data])
        chosen.append(near := (time > -spacing) & (time < duration + spacing))
        power = squared(fft.ifft(rows, axis=0, norm="ortho")[near]).sum(1).T
        # A ramp mixes frequencies 1 / ramp apart, between which the direction changes.
        weight = np.min([band.weight(time[near] + side * spacing) for side in (-1, 0, 1)], 0)
        slack = (1 - weight) / (np.pi * band.ramp * band.frequency.mean())
        parts.append(np.vstack([time[near], power, slack]))
    time, *rest, energy, slack = np.hstack(parts)
    return _Tiles(time, energy, np.array(rest), slack, chosen)


def _log_evidence(
    tiles: _Tiles, signal: Float[np.ndarray, " n"], n_channels: int
) -> Float[np.ndarray, " 13"]:
    """Of each link, and of none: as likely a random direction in each tile, as one channel's.

    If a tile holds a Gaussian `signal` from one link, then given its energy, the share s that lies
    in other directions has a density ∝ exp(−κ s): the complex Watson distribution.
    """
    held = signal > LEVEL
    signal, energy = signal[held], tiles.energy[held]
    error = np.minimum(_ERRORS[:, None] + tiles.slack[held], 0.5)
    kappa = energy * (1 / (1 + error**2 * signal) - 1 / (1 + signal))
    others = n_channels - 1
    norm = special.factorial(others) * special.gammainc(others, kappa) / kappa**others
    share = np.minimum(tiles.rest[:, held] / energy, 1)
    by_error = -share @ kappa.T - np.log(norm).sum(1)
    links, strays = np.split(special.logsumexp(by_error, 1) - np.log(len(_ERRORS)), [len(ORIGINS)])
    return np.append(
        links, np.logaddexp(0, special.logsumexp(strays, b=1 / n_channels)) - np.log(2)
    )


def _waveform(band: _Band, link: int, step: _Step) -> Complex[np.ndarray, " nf"]:
    """Along the link's own direction."""
    delay = np.exp(-2j * np.pi * band.frequency * (step.onset - band.start))
    gain = step.size * band.weight(np.array(step.onset + step.decay))
    return (
        gain
        * np.linalg.norm(band.steps[..., link], axis=1)
        * pulse(band.frequency, step.decay)
        * delay
    )


def _fitted_step(
    bands: list[_Band], link: int, duration: float, decays: tuple[float, float]
) -> _Step:
    """By least squares, from the best of a grid."""
    from scipy.optimize import least_squares  # slow to load

    gains = [np.linalg.norm(band.steps[..., link], axis=1) for band in bands]
    matched = [np.vecdot(band.steps[..., link], band.data) for band in bands]
    onset, decay = _best_on_grid(bands, gains, matched, duration, decays)
    frequency = np.concatenate([band.frequency for band in bands])
    starts = np.concatenate([np.full(len(band.frequency), band.start) for band in bands])
    data = (
        np.concatenate(matched) / np.concatenate(gains) * np.exp(-2j * np.pi * frequency * starts)
    )
    weights = (band.weight(np.array(onset + decay)) for band in bands)
    gain = np.concatenate([own * weight for own, weight in zip(gains, weights, strict=True)])

    def step_at(point: Float[np.ndarray, " 2"]) -> tuple[_Step, Complex[np.ndarray, " nf"]]:
        own = float(np.exp(np.clip(np.log(decay) + point[1], *np.log(decays))))
        # The data fixes the middle of a step better than its onset.
        at = onset + decay * point[0] - (own - decay)
        wave = gain * pulse(frequency, own) * np.exp(-2j * np.pi * frequency * at)
        power = max(np.vdot(wave, wave).real, np.finfo(float).tiny)
        size = float(np.vdot(wave, data).real / power)
        return _Step(float(at), own, size, float(abs(size) * np.sqrt(2 * power))), size * wave

    def residual(point: Float[np.ndarray, " 2"]) -> Float[np.ndarray, " parts"]:
        return (data - step_at(point)[1]).view(float)

    return step_at(least_squares(residual, np.zeros(2), method="lm", ftol=1e-4, x_scale=1.0).x)[0]


def _best_on_grid(
    bands: list[_Band],
    gains: list[Float[np.ndarray, " _"]],
    matched: list[Complex[np.ndarray, " _"]],
    duration: float,
    decays: tuple[float, float],
) -> tuple[float, float]:
    """Return the onset and the decay, in seconds."""
    tried = np.exp(np.arange(np.log(decays[0]), np.log(decays[1]), np.log(_DECAY_STEP)))
    times = np.arange(0, duration, 1 / (4 * bands[-1].frequency[-1]))
    overlap, power = np.zeros((2, len(tried), len(times)))
    for ramp in {band.ramp for band in bands}:  # bands with one ramp share a stretch
        own = [index for index, band in enumerate(bands) if band.ramp == ramp]
        band, frequency = bands[own[0]], np.concatenate([bands[i].frequency for i in own])
        shapes, index = pulse(frequency, tried[:, None]), np.round(frequency * band.duration)
        length = fft.next_fast_len(8 * int(index[-1]), real=True)
        padded = np.zeros((len(tried), length // 2 + 1), complex)
        padded[:, index.astype(int)] = shapes.conj() * np.concatenate([matched[i] for i in own])
        place = np.round((times - band.start) / band.duration * length).astype(int)
        weight = band.weight(times + tried[:, None])
        overlap += weight * fft.irfft(padded, length, norm="forward")[:, place]
        power += (
            weight**2 * (squared(shapes) @ np.concatenate([gains[i] for i in own]) ** 2)[:, None]
        )
    merit = overlap**2 / np.maximum(power, np.finfo(float).tiny)
    row, column = np.unravel_index(merit.argmax(), merit.shape)
    return float(times[column]), float(tried[row])
