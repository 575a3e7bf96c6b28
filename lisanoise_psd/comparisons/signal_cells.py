"""A user's signals as sums of `h hᴴ`, in blocks of time and narrow runs of frequency.

The windows' squares sum to one, so that `4 Re ∫ gᴴ S⁻¹ h df` is a sum over all of those cells.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, takewhile
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from lisanoise_psd._amounts import DAY, SINGLE_ROUNDING, WEEK
from lisanoise_psd._errors import InputError
from lisanoise_psd.comparisons.estimate import Estimate, FitEstimate
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.intervals import Interval, outside
from lisanoise_psd.series.matrices import gram, total_power
from lisanoise_psd.series.significance import TOLERATED_BIAS
from lisanoise_psd.tdi.conventions import LASER_FREQUENCY, amplitude_factor, channel_rows
from lisanoise_psd.tdi.intake import Intake, further_intake, tdi_intake
from lisanoise_psd.tdi.record import TDI

_LOGGER = logging.getLogger(__name__)
_WIDTH = 2e-3  # of a cell, over its frequency: 60 µHz at the first null, which is about what is cut
_SHORTEST_RAMP = 64.0  # s: four round trips, so that a signal's ends leak little into the nulls
_STEP_RAMP = 1e4  # s: a cycle at 0.1 mHz


class Block(NamedTuple):
    """The cells of one window that hold any signal."""

    t: float  # s: the middle of its power
    frequency: Float[np.ndarray, " nf"]  # Hz: the middle of each cell's power
    total: Complex[np.ndarray, "nf k q k q"]  # 4 Σ h hᴴ Δf, of k signals in fractional frequency
    inside: float  # the least share of a signal's own power that lies in those cells

    def weighed(self, weight: Complex[np.ndarray, "nf q q"]) -> Float[np.ndarray, "nf k k"]:
        """Return each cell's part of the signals' inner products under that `weight`."""
        return np.einsum("fij,fajbi->fab", weight, self.total).real


@dataclass(frozen=True)
class Signals:
    """Some on one grid of times, and the noise that they are to be weighed by."""

    intakes: Sequence[Intake]
    estimate: Estimate
    channels: str
    band: Interval  # Hz
    holes: Sequence[Interval]  # Hz
    changing: bool  # whether any noise that they are held against changes

    def blocks(self) -> list[Block]:
        """Return them all.

        A signal that is cut off at an end leaks to where the noise is far lower. So the two ends
        are tapered, over the shortest time whose doubling changes no squared SNR by 0.5%.
        """
        last = len(self._joints) - 2
        ends = sorted({0, last})
        inner = [block for index in range(1, last) for block in self._block(index, 0.0)]
        longest = np.diff(self._joints[:, 0])[ends].min() / 2
        ramps = takewhile(longest.__ge__, (_SHORTEST_RAMP * 2**k for k in count()))
        rest, tried, changes = self._squared(inner), [], []
        for ramp in list(ramps) or [longest]:
            blocks = [block for index in ends for block in self._block(index, ramp)]
            tried.append((blocks, rest + self._squared(blocks)))
            if len(tried) > 1:
                apart = np.abs(tried[-1][1] - tried[-2][1]) / tried[-2][1].clip(
                    np.finfo(float).tiny
                )
                changes.append(apart.max())
                if changes[-1] < TOLERATED_BIAS / 2:
                    return inner + tried[-2][0]
        if max((block.inside for block in inner + tried[-1][0]), default=0.0) < TOLERATED_BIAS:
            return []  # all of it is leakage
        _LOGGER.warning(
            "%s has much of its power at an end, so the result depends on how that end is tapered. "
            "Give samples that reach further.",
            self.intakes[0].name,
        )
        return inner + tried[int(np.argmin(changes or [0]))][0]

    @cached_property
    def _joints(self) -> Float[np.ndarray, "joints 2"]:
        """Where one window hands over to the next, and over how long, in seconds from the start."""
        duration, t0 = self.intakes[0].duration, self.intakes[0].t0
        # In a day, the arms turn the quietest combination too little for A and E to leak into it.
        times = np.linspace(
            0, duration, int(np.ceil(duration / (DAY if self.changing else WEEK))) + 1
        )
        fit = self.estimate.state if isinstance(self.estimate, FitEstimate) else None
        steps = [
            step - t0 for step in (fit.posterior.steps if fit else ()) if 0 < step - t0 < duration
        ]
        for step in steps:
            times = times[(np.abs(times - step) > _STEP_RAMP) | np.isin(times, [0, duration])]
        times = np.union1d(times, steps)
        room = np.minimum(np.diff(times, prepend=np.inf * -1), np.diff(times, append=np.inf))
        return np.column_stack(
            [times, np.where(np.isin(times, steps), room.clip(0, _STEP_RAMP), room)]
        )

    def _block(self, index: int, end_ramp: float) -> Iterator[Block]:
        first, joints = self.intakes[0], self._joints.copy()
        joints[[0, -1]] = [end_ramp / 2, end_ramp], [first.duration - end_ramp / 2, end_ramp]
        (rise, up), (fall, down) = joints[index : index + 2]
        start = max(int((rise - up / 2) / first.dt), 0)
        stop = min(int(np.ceil((fall + down / 2) / first.dt)), first.n_samples)
        time = first.dt * (np.arange(start, stop) + 0.5)
        window = _ramp((time - rise) / up) * _ramp((fall - time) / down)
        samples = np.array([self._read(each, start, stop) for each in self.intakes]) * window
        if not samples.any():
            return
        size = fft.next_fast_len(len(time), real=True)
        frequency = fft.rfftfreq(size, first.dt)
        kept = (frequency >= self.band[0]) & (frequency <= self.band[1])
        kept &= outside(frequency, self.holes)
        dft = fft.rfft(samples, size)[..., kept] * np.sqrt(4 * first.dt / size)
        flat, frequency = np.ascontiguousarray(dft.reshape(-1, kept.sum())), frequency[kept]
        # Each signal has an equal say in where a cell lies.
        power = total_power(np.ascontiguousarray(dft))
        power = (power / power.sum(1, keepdims=True).clip(np.finfo(float).tiny)).sum(0)
        cell = np.floor(np.log(frequency) / _WIDTH) + np.cumsum(
            np.diff(np.flatnonzero(kept), prepend=0) > 1
        )
        starts = np.flatnonzero(np.diff(cell, prepend=-np.inf))
        weight = np.add.reduceat(power, starts)
        used = weight > weight.sum() * SINGLE_ROUNDING**3
        if used.any():
            runs = np.column_stack([starts, np.append(starts[1:], len(cell))])[used]
            total = np.array([gram(flat[:, low:high]) for low, high in runs.tolist()])
            middle = np.add.reduceat(power * frequency, starts)[used] / weight[used]
            energy = np.square(samples).sum(1)
            inside = total_power(np.ascontiguousarray(dft)).sum(1) / (
                2 * first.dt * energy.sum(1)
            ).clip(np.finfo(float).tiny)
            energy = (energy / energy.sum(1, keepdims=True).clip(np.finfo(float).tiny)).sum(0)
            yield Block(
                first.t0 + float(np.average(time, weights=energy)),
                middle.clip(*self.band),
                total.reshape(len(total), *dft.shape[:2], *dft.shape[:2]),
                float(inside.min()),
            )

    def _read(self, intake: Intake, start: int, stop: int) -> Float[np.ndarray, "q n"]:
        samples, own = intake.read(start, stop), intake.channels
        if not np.isfinite(samples).all():
            raise InputError(f"{intake.name} has gaps. Give the signal whole, without noise.")
        laser_frequency = own.laser_frequency or LASER_FREQUENCY
        factor = amplitude_factor(str(own.units), "fractional", laser_frequency)
        return factor * channel_rows(str(own.basis), self.channels) @ samples.T

    def _squared(self, blocks: Sequence[Block]) -> Float[np.ndarray, " k"]:
        found = np.zeros(len(self.intakes))
        for block in blocks:
            noise = self.estimate.matrices(block.frequency, block.t, self.channels)
            found += block.weighed(np.linalg.inv(noise)).sum(0).diagonal()
        return found


def taken_in(
    given: Mapping[str, Any], estimates: Sequence[Estimate], basis: str | None, units: str | None
) -> list[Intake]:
    """Take in signals by their names. What bare samples do not state is a fit's."""
    fit = next((each.state for each in estimates if isinstance(each, FitEstimate)), None)
    found = [_intake(name, signal, fit, basis, units) for name, signal in given.items()]
    first = found[0]
    for name, intake in zip(given, found, strict=True):
        own, generation = intake.channels, intake.tdi.generation if intake.tdi else None
        if own.size != len(str(own.basis)):
            raise InputError(
                f"{name} has {own.size} column(s), and is read as {own.basis}. Give X, Y and Z, or "
                'name its basis, such as "AE".'
            )
        if (intake.n_samples, intake.dt, intake.t0) != (first.n_samples, first.dt, first.t0):
            raise InputError(f"{name} is on other times than the first. Give all on one grid.")
        if generation not in (None, estimates[0].generation):
            raise InputError(
                f"{name} is TDI {generation:g}, and the noise is TDI {estimates[0].generation:g}. "
                "Give it in that generation."
            )
    for each in estimates:
        start, stop = first.t0, first.t0 + first.duration
        if each.span and (start < each.span[0] - first.dt or stop > each.span[1] + first.dt):
            raise InputError(
                f"{next(iter(given))} runs from t = {start:.15g} to {stop:.15g} s, but "
                f"{each.label} changes, and is known only from {each.span[0]:.15g} to "
                f"{each.span[1]:.15g} s. Give samples within that."
            )
    return found


def _intake(
    name: str, signal: Any, fit: FitState | None, basis: str | None, units: str | None
) -> Intake:
    if fit is None:
        if not isinstance(signal, TDI):
            raise InputError(
                f"{name} is a {type(signal).__name__}, and no fit gives its times and units. "
                "Give a record, such as TDI(xyz, dt, units)."
            )
        return tdi_intake(signal)
    # A signal may have X, Y and Z though the fit has only A and E, or the other way round.
    defaults = replace(fit.defaults, channels=replace(fit.channels, size=3, basis="AET"))
    intake = further_intake(name, signal, defaults, basis, units)
    if intake.channels.size == 2 and basis is None:
        return replace(intake, channels=replace(intake.channels, basis="AE"))
    return intake


def _ramp(x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Vorbis's, from 0 at −1/2 to 1 at 1/2. Its square and its mirror image's sum to one."""
    return np.sin(np.pi / 2 * np.sin(np.pi / 2 * (x + 1 / 2).clip(0, 1)) ** 2)
