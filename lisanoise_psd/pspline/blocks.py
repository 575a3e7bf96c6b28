"""From a series to its periodogram matrices, one tapered block at a time."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import fft

from lisanoise_psd._progress import report_progress
from lisanoise_psd.pspline.bins import WishartBins, temper

Reader = Callable[[int, int], Float[np.ndarray, "n p"]]
"""Returns the samples from `start` up to `stop`, as float64."""


def plan_blocks(span: range, target_length: float) -> list[range]:
    """Cover all of `span` with equal blocks of about `target_length` samples.

    The length is rounded up to one that the FFT likes, so neighbours may share a few samples at
    their tapered ends.
    """
    n_blocks = max(1, round(len(span) / max(target_length, 1)))
    length = min(fft.next_fast_len(-(-len(span) // n_blocks)), len(span))
    starts = np.linspace(span.start, span.stop - length, n_blocks).round().astype(int)
    return [range(start, start + length) for start in starts]


def tukey(length: int, taper: float) -> Float[np.ndarray, " length"]:
    """The periodic Tukey window. `taper` is the tapered share: 0 is rectangular, 1 is Hann."""
    if taper == 0:
        return np.ones(length)
    phase = np.arange(length) / length
    return np.sin(np.pi * np.minimum(np.minimum(phase, 1 - phase) / taper, 0.5)) ** 2


def information_share(window: Float[np.ndarray, " length"]) -> float:
    """The share of the data's information on a smooth spectrum that survives the window."""
    return float(np.sum(window**2) ** 2 / (len(window) * np.sum(window**4)))


def noise_bandwidth(window: Float[np.ndarray, " length"]) -> float:
    """The equivalent noise bandwidth in bins. The paper takes its inverse as the share."""
    return float(len(window) * np.sum(window**2) / np.sum(window) ** 2)


def periodogram(
    read: Reader,
    blocks: list[range],
    window: Float[np.ndarray, " length"],
    dt: float,
    f_max: float = np.inf,
    enbw: bool = False,
    detrend: bool = False,
) -> WishartBins:
    """Sum the blocks' periodograms at each Fourier frequency up to `f_max` Hz.

    Each block loses its mean and, with `detrend`, its slope. DC and Nyquist are left out, as their
    coefficients are real. Counts are discounted for the correlation that the window puts between
    neighbouring frequencies, by the paper's rule if `enbw` is set.
    """
    length = len(window)
    frequency = np.arange(1, (length + 1) // 2) / (length * dt)
    frequency = frequency[frequency <= f_max]
    total = np.zeros((), complex)
    ramp = np.arange(length) - np.average(np.arange(length), weights=window)
    for done, block in enumerate(blocks, 1):
        samples = read(block.start, block.stop).T
        # The window's own mean: a plain mean would itself leak power into the lowest frequencies.
        centred = samples - np.average(samples, axis=1, weights=window, keepdims=True)
        if detrend:
            centred -= np.outer(centred @ (window * ramp), ramp / (window @ ramp**2))
        dft = fft.rfft(centred * window)[:, 1 : len(frequency) + 1].T
        total = total + dft[:, :, None] * dft[:, None, :].conj()
        report_progress("Taking periodograms", done, len(blocks))
    density = total * (2 * dt / np.sum(window**2))
    bins = WishartBins(frequency, density, np.full(len(frequency), float(len(blocks))))
    return temper(bins, 1 / noise_bandwidth(window) if enbw else information_share(window))
