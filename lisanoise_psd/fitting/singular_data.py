"""The refusal of data whose spectral matrix double precision cannot invert."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from lisanoise_psd._amounts import DOUBLE_ROUNDING
from lisanoise_psd._errors import InputError
from lisanoise_psd.fitting.problem import Problem
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.series.significance import MIN_COUNT
from lisanoise_psd.wishart.bins import FINEST_BINS, sum_by_bin
from lisanoise_psd.wishart.cells import Cells

_INVOLVED = 1e-3  # of the largest weight in the vanishing combination, for a channel to be named


@contextmanager
def refusing_singular(problem: Problem, hypothesis: str) -> Iterator[None]:
    """Refuse dependent channels before a fit, and explain a singular matrix that it still meets.

    A model without cross-terms needs no inverse, so it takes any channels.
    """
    if not problem.model.is_diagonal:
        _check_independent(problem, DOUBLE_ROUNDING)
    try:
        yield
    except np.linalg.LinAlgError as error:
        _check_independent(problem, DOUBLE_ROUNDING**0.5)  # normal equations square the condition
        raise InputError(
            f"{problem.prepared.plan.name}: {hypothesis} met a matrix that is singular in double "
            "precision, as when the power spans too many decades in frequency or in time. "
            "Narrow the band with f_min or f_max, or fit a shorter stretch."
        ) from error


def _check_independent(problem: Problem, limit: float) -> None:
    bins = problem.data.fine.select(problem.prepared.kept(problem.data))
    channels = problem.channels
    names = [name if channels.is_tdi else f"column {name}" for name in channels.names]
    if where := dependence(bins, names, limit, mixed=channels.is_tdi):
        raise InputError(
            f"{problem.prepared.plan.name}: {where}, so the spectral matrix is singular there. "
            "Leave that out of the band with f_min or f_max, or give distinct channels."
        )


def dependence(bins: Cells, channels: Sequence[str], limit: float, *, mixed: bool) -> str | None:
    """Say in which channels and where the coherence matrix has an eigenvalue below `limit`.

    Each bin gets the same weight, so that a few loud ones do not make the channels look alike.
    Channels that have been `mixed` share one scale, and one of them may itself be what cancels.
    """
    used = np.flatnonzero((bins.count > 0) & np.all(diagonal(bins.total) > 0, 1))
    if len(channels) < 2 or not len(used):
        return None
    length = int(np.ceil(MIN_COUNT * len(channels) / bins.count[used].mean()))
    n_runs = min(max(len(used) // length, 1), FINEST_BINS)
    starts, total = np.arange(n_runs) * len(used) // n_runs, bins.total[used]
    sizes = np.diff(starts, append=len(used))
    power = diagonal(total).copy()
    level = np.exp(sum_by_bin(np.log(power), starts) / sizes[:, None]).repeat(sizes, 0)
    total.view(float)[:] *= 1 / np.einsum("fj,fj->f", power, 1 / level)[:, None, None]
    sums = sum_by_bin(total, starts)
    deviation = np.sqrt(diagonal(sums))
    if mixed:
        deviation = np.maximum(deviation, limit**0.5 * deviation.max(1, keepdims=True))
    coherence = sums / deviation[:, :, None] / deviation[:, None]
    least = np.linalg.eigvalsh(coherence)[:, 0]
    if not (singular := least < limit).any():
        return None
    weights = np.abs(np.linalg.eigh(coherence[least.argmin()])[1][:, 0])
    *others, last = (
        name for name, w in zip(channels, weights, strict=True) if w > _INVOLVED * weights.max()
    )
    low, high = bins.frequency[used[singular.repeat(sizes)][[0, -1]]]
    if not others:
        return f"{last} vanishes beside the other channels, within {low:.3g} to {high:.3g} Hz"
    return (
        f"{last} agrees with {'a combination of ' * (len(others) > 1)}{' and '.join(others)} to "
        f"{limit**0.5:.0e} of its amplitude, within {low:.3g} to {high:.3g} Hz"
    )
