"""The low part of the Fourier transform of real rows, worked out in their own memory."""

from functools import lru_cache

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft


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
