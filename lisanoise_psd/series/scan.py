"""One pass over a series: its checksum, its gaps, and whether it can have a spectral matrix."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd._amounts import CHUNK, DOUBLE_ROUNDING, GLANCE
from lisanoise_psd._errors import BlankError, InputError
from lisanoise_psd._parallel import in_order
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Reader
from lisanoise_psd.series.intervals import Cut, Intervals

MAX_SAMPLES = 2**32
MAX_CHANNELS = 64
MAX_GAPS = 10**6
STUCK = 8  # equal samples in a row, which continuous noise never gives
_STRAIGHT = 1e-5  # of the typical second difference, which leaves room for single precision
_ZEROS = 64  # rows of zeros, which even coarsely quantised noise never gives
_PROBE_ROWS = 1024  # of a chunk, on which the channels are tested for dependence


@dataclass(frozen=True)
class Scan:
    """What the pass found."""

    sha256: str  # of the samples outside known gaps, as little-endian float64, row after row
    gaps: list[Cut]


@dataclass(frozen=True)
class _Chunk:
    rows: Float[np.ndarray, "n p"]
    missing: Intervals
    flat: Intervals
    probe: Float[np.ndarray, "few p"]
    bends: Float[np.ndarray, "some p"]  # second differences, which lack any common drift


def as_columns(name: str, samples: Any) -> Float[np.ndarray, "n p"]:
    """View `samples` as real numbers with a column for each channel. Masked ones become NaN."""
    try:
        array = np.asarray(samples)
    except ValueError:
        raise InputError(
            f"{name} has channels of unequal length. Cut them to one length, in an (n, p) array."
        ) from None
    except TypeError:  # as from an array that JAX is tracing
        raise InputError(
            f"{name} is a {type(samples).__name__}, which NumPy cannot read. Give the samples "
            "themselves, outside jit and grad: there is no gradient with respect to them."
        ) from None
    if array.dtype.kind in "OU" and not array.ndim:
        raise InputError(
            f"{name} is a {type(samples).__name__}, which holds no samples. "
            "Give an (n, p) array of real numbers, or what load_tdi(path) returns."
        )
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2):
        raise InputError(
            f"{name} has shape {array.shape} and type {array.dtype}. "
            "Give an (n, p) array of real numbers, a column for each channel."
        )
    if np.ma.is_masked(samples):
        array = np.where(samples.mask, np.nan, array)
    return array[:, None] if array.ndim == 1 else array


def check_size(source: object, n_samples: int, limit: int = MAX_SAMPLES) -> None:
    """Refuse a series that is longer than any real one, before anything is allocated for it."""
    if n_samples > limit:
        raise InputError(
            f"{source} spans {n_samples:,} samples, and the limit is {limit:,}. "
            "Check that it is not damaged, or split it."
        )


def check_gap_count(source: object, n_gaps: int) -> None:
    """Refuse a series that is riddled with gaps."""
    if n_gaps > MAX_GAPS:
        raise InputError(
            f"{source} has more than {MAX_GAPS:,} gaps. Check that it is sampled evenly, or "
            "select a shorter time range."
        )


def scan(
    read: Reader,
    n_samples: int,
    channels: Sequence[str],
    source: str,
    known: Sequence[Cut] = (),
    continuous: bool = False,
) -> Scan:
    """Find NaNs and filled gaps, and refuse infinities and channels that depend on each other.

    The `known` gaps are not read. If the noise is `continuous`, that is, not quantised, a channel
    that repeats its value, or runs straight, marks a gap. Otherwise only a long run of zeros in
    all channels does.
    """
    check_size(source, n_samples)
    pieces = [
        (start, min(start + CHUNK, stop), stop)
        for first, stop in intervals.complement(intervals.covered(known), 0, n_samples).tolist()
        for start in range(first, stop, CHUNK)
    ]

    def examine(piece: tuple[int, int, int]) -> _Chunk:
        start, stop, end = piece
        # A little of the next chunk too, so that a run across the boundary is seen whole.
        samples = read(start, min(stop + _ZEROS, end))
        if not np.isfinite(samples.sum()):
            check_no_infinity(samples, start, channels, source)
            missing = intervals.runs(np.isnan(samples).any(1))
        else:
            missing = np.zeros((0, 2), int)
        step = len(samples) // _PROBE_ROWS + 1
        bends = samples[:-2:step] - 2 * samples[1:-1:step] + samples[2::step]
        probes = (each[np.isfinite(each).all(1) & each.any(1)] for each in (samples[::step], bends))
        rows = _row_after_row(samples[: stop - start])
        return _Chunk(rows, start + missing, start + _flat(samples, continuous), *probes)

    digest, missing, flat = hashlib.sha256(), [], []
    complaint: str | None = ""
    for chunk in in_order(examine, pieces, "Looking for gaps"):
        digest.update(chunk.rows.data)
        missing += chunk.missing.tolist()
        flat += chunk.flat.tolist()
        check_gap_count(source, len(missing) + len(flat))
        # Each half by itself, as a loud transient would make the channels look alike.
        for half in (*np.array_split(chunk.bends, 2), *np.array_split(chunk.probe, 2)):
            if complaint is not None and len(half) > 2 * len(channels):
                complaint = _dependence(half, channels)
    if complaint:
        raise InputError(f"{source}: {complaint}")
    gaps = [
        *known,
        *intervals.labelled(intervals.merged(missing), "NaN"),
        *intervals.labelled(intervals.merged(flat), "constant"),
    ]
    if n_samples and not len(intervals.complement(intervals.covered(gaps), 0, n_samples)):
        reasons = ", ".join(sorted({gap.reason for gap in gaps}))
        raise BlankError(
            f"{source}: every sample lies in a gap ({reasons}). Check the data and its flags."
        )
    return Scan(digest.hexdigest(), sorted(gaps))


def _row_after_row(samples: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "n p"]:
    """As the checksum takes them. They are copied only if they lie otherwise."""
    if not samples.flags.c_contiguous:
        # Column by column, which is several times quicker than NumPy's own copy.
        samples = np.stack(list(samples.T), axis=1, out=np.empty(samples.shape))
    return samples.astype("<f8", copy=False)


def check_no_infinity(
    samples: Float[np.ndarray, "n p"], first: int, channels: Sequence[str], source: str
) -> None:
    """Refuse an infinity in `samples`, which start at the sample `first`."""
    if np.isinf(samples).any():
        row, column = np.argwhere(np.isinf(samples))[0]
        raise InputError(
            f"{source}: {channels[column]} is infinite at sample {first + row:,}. "
            "Mark bad samples as NaN, or give them as a gap."
        )


def _flat(samples: Float[np.ndarray, "n p"], continuous: bool) -> Intervals:
    found = []
    if not samples[:, 0].all():
        zeros = intervals.runs(~samples.any(1))
        found += zeros[np.diff(zeros)[:, 0] >= (1 if continuous else _ZEROS)].tolist()
    if continuous:
        found += [*stuck_in(samples).tolist(), *_straight(samples[:, 0]).tolist()]
    return intervals.merged(found)


def stuck_in(samples: Float[np.ndarray, "n p"]) -> Intervals:
    """Where any channel keeps one value for `STUCK` samples or more."""
    found = []
    for values in samples.T:
        repeated = values[1:] == values[:-1]
        if repeated.any():
            stuck = intervals.runs(repeated) + np.array([0, 1])
            found += stuck[np.diff(stuck)[:, 0] >= STUCK].tolist()
    return intervals.merged(found)


def _straight(values: Float[np.ndarray, " n"]) -> Intervals:
    """Gaps that were filled by linear interpolation, if one of them is long enough to be seen."""

    def bend(step: int) -> Float[np.ndarray, " m"]:
        return np.abs(values[:-2:step] - 2 * values[1:-1:step] + values[2::step])

    some = bend(GLANCE)
    some = some[np.isfinite(some)]
    limit = _STRAIGHT * np.median(some) if len(some) else 0.0
    if not np.any(some < limit):
        return intervals.merged([])
    runs = intervals.runs(bend(1) < limit)
    return runs[np.diff(runs)[:, 0] >= STUCK] + 1


def _dependence(samples: Float[np.ndarray, "n p"], channels: Sequence[str]) -> str | None:
    """Why these channels' spectral matrix is singular, if it is."""
    for channel, spread in zip(channels, np.ptp(samples, axis=0), strict=True):
        if not spread:
            return f"{channel} is constant. Give channels that all carry noise."
    scaled = (samples - samples[0]) / np.ptp(samples, axis=0)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(scaled.T)))
    if values[0] >= DOUBLE_ROUNDING:
        return None
    *others, last = (c for c, v in zip(channels, vectors[:, 0], strict=True) if abs(v) > 1e-5)
    relation = "duplicates" if len(others) == 1 else "is a linear combination of"
    return (
        f"{last} {relation} {' and '.join(others)}, so the spectral matrix is singular. "
        "Give distinct channels."
    )
