"""A block's way to its Fourier transform: detrended, tapered, and transformed in its own memory."""

from functools import lru_cache

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import fft

_PIECE = 2**15  # samples, which go through every step while they are in the processor's cache
_LINE = np.array([np.ones(_PIECE), np.arange(_PIECE)])


def tapered(
    channels: Float[np.ndarray, "k length"],
    window: Float[np.ndarray, " length"],
    stretches: Int[np.ndarray, "n 2"],
    detrend: bool,
) -> Float[np.ndarray, "k length"]:
    """The channels under the window. They lose their slopes only with `detrend`.

    The window weights the trend, as a plain mean would leak into the lowest frequencies.
    """
    pieces = [
        (first, min(first + _PIECE, stop), index)
        for index, (start, stop) in enumerate(stretches.tolist())
        for first in range(start, stop, _PIECE)
    ]
    result, done = np.empty(channels.shape), 0
    lines = _trend(channels, window, pieces, detrend)
    for (start, stop, _), line in zip(pieces, lines, strict=True):
        result[:, done:start], done = 0.0, stop
        part = np.matmul(line, _LINE[:, : stop - start], out=result[:, start:stop])
        np.subtract(channels[:, start:stop], part, out=part)
        part *= window[start:stop]
    result[:, done:] = 0.0
    return result


def _trend(
    channels: Float[np.ndarray, "k length"],
    window: Float[np.ndarray, " length"],
    pieces: list[tuple[int, int, int]],
    detrend: bool,
) -> Float[np.ndarray, "pieces k 2"]:
    """Its value at the start of each piece, and its slope. A piece also names its stretch."""
    sums, moments = np.empty((len(pieces), len(channels), 2)), np.empty((len(pieces), 2, 2))
    for (start, stop, _), total, moment in zip(pieces, sums, moments, strict=True):
        line = _LINE[:, : stop - start]
        weighted = (line * window[start:stop]).T
        np.matmul(channels[:, start:stop], weighted, out=total)
        np.matmul(line, weighted, out=moment)
    starts, _, stretch = np.transpose(pieces)
    firsts = np.flatnonzero(np.diff(stretch, prepend=-1))
    weight, lever, inertia = moments[:, 0, 0], moments[:, 0, 1], moments[:, 1, 1]
    whole = np.add.reduceat(weight, firsts)[stretch]
    means = np.add.reduceat(sums[..., 0], firsts)[stretch] / whole[:, None]
    # Of each piece's start, from the centre of its stretch by weight.
    offset = starts - np.add.reduceat(lever + starts * weight, firsts)[stretch] / whole
    slope = np.zeros(len(channels))
    if detrend:
        tilt = sums[..., 1] + offset[:, None] * sums[..., 0]
        tilt -= (lever + offset * weight)[:, None] * means
        slope = tilt.sum(0) / (np.sum(inertia + offset * (2 * lever + offset * weight)) or 1.0)
    return np.stack(np.broadcast_arrays(means + offset[:, None] * slope, slope), axis=-1)


def lowest_frequencies(rows: Float[np.ndarray, "k n"], size: int) -> Complex[np.ndarray, "k size"]:
    """`rfft(rows)[:, 1 : size + 1]`. The `rows` must be contiguous, and are spoiled.

    Pairs of samples are taken as complex numbers. Their transform is half as long, and is unpacked
    only where it is wanted, which pays unless that is nearly everywhere.
    """
    length = rows.shape[1]
    if length % 2 or 3 * size > length:
        return fft.rfft(rows)[:, 1 : size + 1]
    packed = fft.fft(rows.view(complex), overwrite_x=True)
    direct, mirrored = _twiddles(length, size)
    dft = packed[:, : -size - 1 : -1].conj()
    dft *= mirrored
    dft += np.multiply(packed[:, 1 : size + 1], direct, out=packed[:, 1 : size + 1])
    return dft


@lru_cache(maxsize=8)
def _twiddles(length: int, size: int) -> Complex[np.ndarray, "2 size"]:
    turn = -1j * np.exp(-2j * np.pi * np.arange(1, size + 1) / length)
    return np.array([1 + turn, 1 - turn]) / 2
