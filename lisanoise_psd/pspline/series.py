"""Checks that a series can have a spectral matrix at all."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.pspline.blocks import Reader

_CHUNK = 2**18  # samples
_DEPENDENT = 1e-12  # smallest eigenvalue of the channels' correlation matrix


def as_columns(name: str, samples: Any) -> Float[np.ndarray, "n p"]:
    """View `samples` as real numbers with a column for each channel."""
    if np.ma.is_masked(samples):
        raise InputError(
            f"{name} has masked samples. Gaps are not handled: give an unbroken stretch."
        )
    try:
        array = np.asarray(samples)
    except ValueError:
        raise InputError(
            f"{name} has channels of unequal length. Cut them to one length, in an (n, p) array."
        ) from None
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2):
        raise InputError(
            f"{name} has shape {array.shape} and type {array.dtype}. "
            "Give an (n, p) array of real numbers, a column for each channel."
        )
    return array[:, None] if array.ndim == 1 else array


def check_finite(
    samples: Float[np.ndarray, "n p"], first: int, channels: Sequence[str], source: str
) -> None:
    """Refuse NaNs and infinities. `first` is the index of `samples[0]` in the series."""
    if not np.isfinite(samples).all():
        row, column = np.argwhere(~np.isfinite(samples))[0]
        value = "NaN" if np.isnan(samples[row, column]) else "infinite"
        raise InputError(
            f"{source}: {channels[column]} is {value} at sample {first + row:,}. "
            "Gaps are not handled: give an unbroken stretch of finite samples."
        )


def scan(read: Reader, n_samples: int, span: range, channels: Sequence[str], source: str) -> str:
    """Refuse a series whose spectral matrix over `span` is singular, and return its SHA-256.

    The checksum is that of all samples, as little-endian float64, sample after sample.
    """
    digest = hashlib.sha256()
    origin = read(span.start, span.start + 1)
    total, products = np.zeros(len(channels)), np.zeros((len(channels), len(channels)))
    for start in range(0, n_samples, _CHUNK):
        samples = read(start, min(start + _CHUNK, n_samples))
        check_finite(samples, start, channels, source)
        digest.update(np.ascontiguousarray(samples, "<f8").data)
        used = samples[max(span.start - start, 0) : max(span.stop - start, 0)] - origin
        total += np.ones(len(used)) @ used
        products += used.T @ used
    _check_independent(products - np.outer(total, total) / len(span), channels, source)
    return digest.hexdigest()


def _check_independent(
    covariance: Float[np.ndarray, "p p"], channels: Sequence[str], source: str
) -> None:
    for channel, variance in zip(channels, np.diag(covariance), strict=True):
        if variance <= 0:
            raise InputError(
                f"{source}: {channel} is constant. Give channels that all carry noise."
            )
    deviation = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(deviation, deviation))
    if values[0] < _DEPENDENT:
        *others, last = (c for c, v in zip(channels, vectors[:, 0], strict=True) if abs(v) > 1e-5)
        relation = "duplicates" if len(others) == 1 else "is a linear combination of"
        raise InputError(
            f"{source}: {last} {relation} {' and '.join(others)}, so the spectral matrix is "
            "singular. Give distinct channels."
        )
