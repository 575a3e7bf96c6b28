"""Hold a finished fit against its data, block by block."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.evaluation.block_fits import BlockFits, whole_cells
from lisanoise_psd.fitting.problem import Problem
from lisanoise_psd.inference.posterior import Posterior
from lisanoise_psd.preparation.defaults import MIN_BLOCKS
from lisanoise_psd.preparation.plan import LOG_SHARE
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.recipe import band_of
from lisanoise_psd.results.check_outcome import History
from lisanoise_psd.results.state import Segment, segment_weights
from lisanoise_psd.series.jumps import MAX_JUMPS, Jump
from lisanoise_psd.series.significance import MIN_COUNT
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.change_search import N_BANDS
from lisanoise_psd.wishart.exposure import Epochs


def block_fits(problem: Problem, segments: Sequence[Segment]) -> BlockFits:
    """With any noise that is known besides."""
    prepared, data, first = problem.prepared, problem.data, segments[0].posterior
    cells = whole_cells(data, prepared.kept(data), prepared.excised)
    shares = np.array([segment.bins.count.sum() for segment in segments])

    def average(frequency: Float[np.ndarray, " nf"]) -> Complex[np.ndarray, "nf p p"]:
        return _blend(segments, shares / shares.sum(), (), frequency)

    moves = len(segments) > 1 or first.follows_time or problem.known
    if not (moves and len(cells.frequency)):
        return BlockFits(cells, average)
    time = prepared.observation.t0 + prepared.observation.dt * cells.centre
    known = problem.known.whitened(cells.frequency, time) if problem.known else 0.0
    blocks = list(zip(time.tolist(), prepared.exposure(cells).epochs(first.steps), strict=True))

    def fitted(weights_at: Callable[[float], np.ndarray]) -> Complex[np.ndarray, "nt nf p p"]:
        each = [_blend(segments, weights_at(t), own, cells.frequency) for t, own in blocks]
        return np.array(each) + known

    own = fitted(lambda t: 1.0 * np.array([s.start <= t < s.stop for s in segments]))
    blended = fitted(partial(segment_weights, segments)) if len(segments) > 1 else own
    return BlockFits(cells, average, blended, own)


def history_of(prepared: Prepared, fits: BlockFits) -> History | None:
    """None if there is only one block."""
    cells, seen = fits.cells, prepared.observation
    if len(cells.centre) < 2 or not len(cells.frequency):
        return None
    axis = FrequencyAxis(*band_of(prepared.recipe), LOG_SHARE)
    # A band needs some periodograms in each block, or no change could show in it.
    needed = MIN_BLOCKS * MIN_COUNT * cells.total.shape[-1]
    n_bands = int(np.clip(cells.count.sum() / needed, 1, N_BANDS))
    band = (axis.position(cells.frequency) * n_bands).astype(int).clip(max=n_bands - 1)
    used, starts = np.unique(band, return_index=True)
    edges = axis.frequency(np.arange(n_bands + 1) / n_bands)
    sums = (np.add.reduceat(each, starts, 1) for each in (cells.count, fits.relative, fits.white))
    return History(seen.t0 + seen.dt * cells.spans, edges[used[:, None] + [0, 1]], *sums)


def unfollowed_jumps(problem: Problem, posterior: Posterior) -> list[Jump]:
    """The jumps in the samples at which the fit has neither a step nor a split in its blocks.

    Where the blocks are split, their sums show whether the fit follows.
    """
    seen, starts = problem.prepared.observation, problem.data.by_block.spans[:, 0]
    followed = [(step - seen.t0) / seen.dt for step in posterior.steps]
    # A stretch may be too short for any window.
    held = np.diff(np.searchsorted(starts, [0, *seen.breaks, seen.n_samples])) > 0
    split = np.array(seen.breaks)[held[:-1] & held[1:]].tolist()
    followed += split if posterior.steady is not posterior else []
    jumps = problem.prepared.power_jumps.jumps
    if len(jumps) == MAX_JUMPS:  # the search has stopped, so there may be others
        return list(jumps)
    left = (j for j in jumps if all(abs(j.sample - sample) > j.reach for sample in followed))
    return [jump for jump in left if not _is_known(jump, problem)]


def _is_known(jump: Jump, problem: Problem) -> bool:
    """Whether the known noise, which is only a part of all, changes by at least half as much."""
    if not problem.known:
        return False
    times = (problem.prepared.observation.time(jump.sample + side * jump.reach) for side in (-1, 1))
    return bool(np.log(problem.known.ratio(jump.band, *times)) / np.log(jump.ratio) > 0.5)


def _blend(
    segments: Sequence[Segment],
    weights: Float[np.ndarray, " segments"],
    epochs: Epochs,
    frequency: Float[np.ndarray, " nf"],
) -> Complex[np.ndarray, "nf p p"]:
    """Over `epochs` or, if there are none, over each segment's data."""
    posteriors = (s.posterior.during(epochs) if epochs else s.posterior for s in segments)
    return np.sum(
        [w * p.central(frequency) for p, w in zip(posteriors, weights, strict=True) if w], 0
    )
