"""Find the whole code lengths that ambiguous ranges lack: those with which the lasers cancel."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from lisanoise_psd._amounts import PASSES
from lisanoise_psd._errors import InputError
from lisanoise_psd.tdi import clocks, combination
from lisanoise_psd.tdi.conventions import SPEED_OF_LIGHT
from lisanoise_psd.tdi.measurements import Measurements
from lisanoise_psd.tdi.ranging import Delays, Track

_LENGTH = 1024.0  # s of data
_BAND = 0.01, 0.05  # Hz: so low that the error of a delay acts linearly up to a second
_CANCELLED = 0.3  # of the amplitude that the least harmful wrong code length would leave


def resolved(source: Measurements, first: int, track: Track, arms: tuple[float, ...]) -> Track:
    """Add whole code lengths to a continuous `track`. `arms` are a guess, good to a second."""
    code, fs = source.ambiguity, source.fs
    ahead = np.add(source.clock_offsets, np.multiply(source.clock_drifts, track.index[1] / fs))
    guess = arms + clocks.in_ranges(ahead)
    added = guess - track.ranges[1]
    if code > 2 * np.abs(guess).max():  # the code is longer than the arms
        return replace(track, ranges=track.ranges + code * (added / code).round())

    pad = combination.margin(max(arms) + 1, fs, float(np.ptp(ahead)))
    smooth, size = Delays(source, first, track), round(_LENGTH * fs) + 2 * pad
    tdi = combination.Combination(source=source, delays=smooth, generation=2, pad=pad)
    for start in range(first, source.size - size + 1, size):
        beatnotes = tdi.beatnotes(start, start + size)
        delays = smooth.between(start, start + size)
        if np.isfinite([*beatnotes.values(), *delays]).all():
            break
    else:
        raise _refusal(code, f"it has no {size / fs:.0f} s without a gap in which to resolve that")
    frequency = np.fft.rfftfreq(size - 2 * pad, 1 / fs)
    used = (frequency >= _BAND[0]) & (frequency <= min(_BAND[1], fs / 5))
    window = np.kaiser(size - 2 * pad, 20)[:, None]

    def left(added: Float[np.ndarray, " 6"]) -> Float[np.ndarray, " parts"]:
        channels = tdi.combined(beatnotes, delays + added[:, None])
        return np.fft.rfft(window * channels, axis=0)[used].ravel().view(float)

    def slopes(
        added: Float[np.ndarray, " 6"], now: Float[np.ndarray, " parts"]
    ) -> Float[np.ndarray, "parts 6"]:
        return np.transpose([left(added + step) - now for step in code * np.eye(6)])

    for _ in range(PASSES):
        now = left(added)
        step = np.linalg.lstsq(slopes(added, now), -now)[0]
        added = added + np.clip(code * step, -1, 1)
        if np.abs(step).max() < 0.01:
            break
    added = code * (added / code).round()
    now = left(added)
    if not np.linalg.norm(now) < _CANCELLED * np.linalg.norm(slopes(added, now), axis=0).min():
        raise _refusal(code, "no whole number of codes clearly cancels the lasers' noise")
    return replace(track, ranges=track.ranges + added)


def _refusal(code: float, cause: str) -> InputError:
    return InputError(
        f"its ranges are ambiguous by {code * SPEED_OF_LIGHT:.6g} m (prn_ambiguity), and {cause}. "
        "Give --arms (arms=) if they are not near LISA's, or resolve mprs yourself."
    )
