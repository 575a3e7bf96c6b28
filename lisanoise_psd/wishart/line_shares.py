"""Share out each frequency's excess power between the lines that overlap there.

A line is symmetric and falls away from its core, whether its shape is its own or the window's. Its
tail at some distance is thus at most the lower of its two sides, there or anywhere nearer.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from lisanoise_psd.series.intervals import outside
from lisanoise_psd.wishart.line_search import LineRegion

_TIE_BREAK = 1e-9  # of a Lorentzian tail, which decides where no line shows one


def shares(
    frequency: Float[np.ndarray, " nf"],
    resolution: float,
    loudness: Float[np.ndarray, " nf"],
    regions: Sequence[LineRegion],
) -> Iterator[tuple[LineRegion, slice, Float[np.ndarray, " near"]]]:
    """Each region with data, its frequencies, and its share of each. The shares sum to one.

    `loudness` is the excess over the noise, in units of the noise. Frequencies are in Hz.
    """
    in_core = ~outside(frequency, [region.core for region in regions])
    unexplained, total, claims = loudness.copy(), np.zeros(len(frequency)), []
    for region in regions:
        near = slice(*np.searchsorted(frequency, region.extent))
        low, high = region.core
        beyond = np.maximum(frequency[near] - high, 0) + np.minimum(frequency[near] - low, 0)
        if beyond.all():
            continue
        offset = beyond / resolution
        claim = _tails(offset, unexplained[near], ~in_core[near])
        claim[offset == 0] = unexplained[near][offset == 0].clip(0)
        unexplained[near] -= claim
        claim += _TIE_BREAK * max(claim.max(), 1.0) / (1 + offset**2)
        total[near] += claim
        claims.append((region, near, claim))
    for region, near, claim in claims:
        yield region, near, claim / total[near]


def _tails(
    offset: Float[np.ndarray, " n"], loudness: Float[np.ndarray, " n"], free: np.ndarray
) -> Float[np.ndarray, " n"]:
    """The bound on a line's level, at each `offset` in frequencies from its core.

    It is taken from the `free` frequencies, in shells that widen by √2.
    """
    shell = (2 * np.log2(np.abs(offset) + 1) - 1).clip(0).astype(int)
    bound = np.full(shell.max() + 1, np.inf)
    for side in (free & (offset < 0), free & (offset > 0)):
        total, n = (np.bincount(shell[side], w, len(bound)) for w in (loudness[side], None))
        bound[n > 0] = np.minimum(bound[n > 0], total[n > 0] / n[n > 0])
    return np.minimum.accumulate(bound.clip(0, max(loudness[offset == 0].max(), 0)))[shell]
