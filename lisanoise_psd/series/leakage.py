"""Leakage as the data shows it.

Noise has the same power under every window, while leakage depends on the window by orders of
magnitude. A window is therefore trusted where a steeper one finds the same power, in every channel
and in what each channel does not share with the others.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.matrices import decorrelating, gram, squared
from lisanoise_psd.series.significance import MIN_COUNT, SURE
from lisanoise_psd.series.windows import Tapered, Window, steep

Mask = Bool[np.ndarray, " nf"]

# Ramps, as shares of a typical stretch, and their β. The last window only confirms the one before.
_LADDER = ((1 / 8, 24.0), (1 / 3, 24.0), (1.0, 24.0), (1.0, 34.0))
_FIRST_LOOK = 1.0, 8.0  # the same, for a window with a narrow main lobe
_SINE_POWER = 8
_PROBES = 256  # frequencies in each factor of e
_RUNS = (8, 32, 128, 512)  # probes, over which the ratio of two powers is averaged
_LIKELY = 3.5  # standard errors
_NEGLIGIBLE = 0.15  # in the log of that ratio
_CLIP = 8.0  # the same, so that a few probes do not speak for a long run
_CORE, _RAMP_CORE = 4.0, 1.5  # cycles in a stretch, and in a ramp


def either(first: Mask | None, second: Mask) -> Mask | None:
    """Where either is true; None for nowhere."""
    both = second if first is None else first | second
    return both if both.any() else None


def examined(
    usual: list[Tapered],
    under: Callable[[Window, float], Tapered],
    frequency: Float[np.ndarray, " nf"],
    band: Interval,
    broken: bool,
) -> tuple[list[Tapered], list[Tapered]]:
    """The `usual` windows, the smoothest first, marked where they leak; then any steeper ones.

    `under` transforms the block. Frequencies beside the band count too: leakage is plainest there.
    """
    if not usual:
        return [], []
    smoothest = usual[0]
    probes = _probes(len(frequency), max(smoothest.lowest, band[0] / 8) / frequency[0])
    if len(probes) < 2 * _RUNS[0]:
        return usual, []
    at = frequency[probes]
    wanted = (at >= band[0]) & (at <= band[1])
    # Right beside a source of leakage, all windows look alike.
    cycle = frequency[0] * len(smoothest.window.values) / smoothest.window.typical_stretch  # Hz
    blur = _CORE * cycle

    def marked(tapered: Tapered, leaks: Bool[np.ndarray, " probes"]) -> Tapered:
        if not leaks.any():
            return tapered
        return replace(tapered, leaks=np.interp(frequency, at, 1.0 * leaks) > 0)

    sharper = [
        marked(each, _louder(_compared(each, smoother, probes) * (at >= each.lowest), at, blur))
        for each, smoother in zip(usual[1:], usual, strict=False)
    ]
    if broken:
        look = _compared(smoothest, under(_steeper(smoothest.window, *_FIRST_LOOK), 0.0), probes)
    else:
        look = _compared_with_sine(smoothest, probes)
    doubted, ladder, lobe = _louder(look, at, 2 * blur), [smoothest], 0.0
    for rung in _LADDER:
        if not (doubted & wanted).any():
            break
        window = _steeper(smoothest.window, *rung)
        if rung[0] < 1 and window.information_share > ladder[-1].window.information_share:
            continue
        ladder.append(under(window, smoothest.lowest))
        excess = _compared(ladder[-2], ladder[-1], probes, _LIKELY)
        # If the source may lie at zero, no window serves the frequencies in its own main lobe.
        unresolved = doubted & doubted[0] & (at < lobe)
        lobe = rung[1] / (np.pi * rung[0]) * cycle
        if rung == _LADDER[-1]:
            # The steepest makes a line wider, which is no leakage if the line lies in the band.
            outside = ~wanted | (probes == probes[0])
            doubted &= _runs_with(_widened(excess != 0, at, 2 * blur, 0), (excess > 0) | outside)
        else:
            doubted &= _widened(excess != 0, at, max(blur, _RAMP_CORE * cycle / rung[0]))
        doubted |= unresolved
        ladder[-2] = marked(ladder[-2], doubted)
    return [ladder[0], *sharper], ladder[1:-1]


def narrowest_steep_window(usual: Window) -> Window:
    """Of those that can stand in for `usual`, the one that blurs a spectrum least."""
    return _steeper(usual, *_LADDER[1])


def _steeper(usual: Window, share: float, beta: float) -> Window:
    return steep(len(usual.values), usual.stretches, share * usual.typical_stretch, beta)


@lru_cache(maxsize=16)
def _probes(n_frequencies: int, lowest: float) -> Int[np.ndarray, " probes"]:
    """Every Fourier frequency from about `lowest` on, and fewer further up."""
    reach = _SINE_POWER // 2
    first, last = max(int(lowest), reach), n_frequencies - reach - 1
    if last <= first:
        return np.zeros(0, int)
    steps = np.arange(_PROBES * np.log(last / first))  # the same, wherever the frequencies end
    return np.unique((first * np.exp(steps / _PROBES)).astype(int))


def _compared(
    milder: Tapered, steeper: Tapered, probes: Int[np.ndarray, " probes"], sigmas: float = SURE
) -> Int[np.ndarray, " probes"]:
    windows = milder.window, steeper.window
    overlap = (windows[0].values @ windows[1].values) ** 2 / (windows[0].energy * windows[1].energy)
    share = min(window.information_share for window in windows)
    return _excess(milder.dft[:, probes], steeper.dft[:, probes], probes, overlap, share, sigmas)


def _compared_with_sine(
    tapered: Tapered, probes: Int[np.ndarray, " probes"]
) -> Int[np.ndarray, " probes"]:
    """With the same window times sin⁸, whose transform is a difference of the one at hand."""
    taps, overlap, share = _sine_taps(tapered.window)
    reach = _SINE_POWER // 2
    dft = sliding_window_view(tapered.dft, len(taps), axis=1)[:, probes - reach]
    return _excess(dft[..., reach], dft @ taps, probes, overlap, share, SURE)


@lru_cache(maxsize=1)
def _sine_taps(window: Window) -> tuple[Complex[np.ndarray, " taps"], float, float]:
    """That difference, and the `overlap` and `share` of the window that it gives."""
    step = max(len(window.values) // _PROBES, 1)
    mild = window.values[::step]
    both = mild * np.sin(np.pi * step * np.arange(len(mild)) / len(window.values)) ** _SINE_POWER
    order = np.arange(_SINE_POWER + 1)
    taps = special.binom(_SINE_POWER, order) * (-1.0) ** order / 2**_SINE_POWER
    taps *= np.linalg.norm(mild) / np.linalg.norm(both)
    overlap = (mild @ both) ** 2 / ((mild @ mild) * (both @ both))
    return taps + 0j, overlap, np.mean(both**2) ** 2 / np.mean(both**4)


def _excess(
    first: Complex[np.ndarray, "p probes"],
    second: Complex[np.ndarray, "p probes"],
    probes: Int[np.ndarray, " probes"],
    overlap: float,
    share: float,
    sigmas: float,
) -> Int[np.ndarray, " probes"]:
    """1 where the `first` has more power than chance explains, or else −1 where it has less.

    `overlap` is the squared correlation of the two, and `share` that of independent frequencies.
    """
    log_power = np.log(squared(_with_residuals(np.array([first, second]))) + np.finfo(float).tiny)
    ratio = (log_power[0] - log_power[1]).clip(-_CLIP, _CLIP)
    variance = 2 * (np.pi**2 / 6 - special.spence(1 - min(overlap, 1.0)))
    weight = np.minimum(np.gradient(probes) * share, 1.0)
    found = np.zeros(len(probes), int)
    for run in _RUNS:
        left = weight * (found == 0)
        total, count = (
            run * ndimage.uniform_filter1d(values, run, mode="constant")
            for values in (ratio * left, left)
        )
        # The log of a ratio has long tails, so one probe at the clip must not be enough.
        chance = sigmas * np.sqrt(variance * count.clip(1)) + _CLIP / 2 * weight
        limit = np.maximum(chance, _NEGLIGIBLE * count)
        found[(found == 0) & (total.max(0) > limit)] = 1
        found[(found == 0) & (total.min(0) < -limit)] = -1
    return found


def _with_residuals(dft: Complex[np.ndarray, "2 p probes"]) -> Complex[np.ndarray, "2 rows probes"]:
    """The channels, and then what is left of each when those before it are regressed out."""
    _, n_channels, n_probes = dft.shape
    size = MIN_COUNT * n_channels
    if n_channels == 1 or n_probes < size:
        return dft
    starts = np.minimum(np.arange(0, n_probes, size), n_probes - size)
    members = starts[:, None] + np.arange(size)
    groups = np.ascontiguousarray(dft[:, :, members].swapaxes(1, 2))
    covariance = gram(groups).sum(0) + np.finfo(float).tiny * np.eye(n_channels)
    white = np.empty_like(dft)
    white[:, :, members] = (decorrelating(covariance) @ groups).swapaxes(1, 2)
    return np.concatenate([dft, white[:, 1:]], axis=1)


def _louder(
    excess: Int[np.ndarray, " probes"], frequency: Float[np.ndarray, " probes"], blur: float
) -> Bool[np.ndarray, " probes"]:
    """Where two windows differ, in those runs in which the milder is the louder somewhere.

    Close to the source of the leakage, the steeper one's wide main lobe makes that the louder.
    """
    louder = excess > 0
    return _runs_with(_widened(excess != 0, frequency, blur), louder) if louder.any() else louder


def _runs_with(
    mask: Bool[np.ndarray, " probes"], seeds: Bool[np.ndarray, " probes"]
) -> Bool[np.ndarray, " probes"]:
    return ndimage.binary_propagation(seeds & mask, mask=mask)


def _widened(
    differs: Bool[np.ndarray, " probes"],
    frequency: Float[np.ndarray, " probes"],
    blur: float,
    again: float = 1.0,
) -> Bool[np.ndarray, " probes"]:
    """Each run, with `blur` Hz and `again` times its own width on each side.

    Leakage is too faint to see there, and may still matter.
    """
    ends = (intervals.runs(differs) + np.array([-1, 0])).clip(0, len(differs) - 1)
    low, high = frequency[ends].T
    reach = again * (high - low)
    low = np.maximum(low - reach, low / 2) - blur
    wider = np.column_stack([np.where(low < blur, 0.0, low), high + reach + blur])
    return ~intervals.outside(frequency, wider)
