"""The refusal of data whose spectral matrix double precision cannot invert."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from lisanoise_psd._errors import InputError
from lisanoise_psd.fitting.problem import Problem
from lisanoise_psd.series.scan import DEPENDENT
from lisanoise_psd.wishart.dependence import dependence


@contextmanager
def refusing_singular(problem: Problem, hypothesis: str) -> Iterator[None]:
    """Refuse dependent channels before a fit, and explain a singular matrix that it still meets.

    A model without cross-terms needs no inverse, so it takes any channels.
    """
    if not problem.model.is_diagonal:
        _check_independent(problem, DEPENDENT)
    try:
        yield
    except np.linalg.LinAlgError as error:
        _check_independent(problem, DEPENDENT**0.5)  # a fit's normal equations square the condition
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
