"""Hold a finished fit against its data, block by block."""

import logging
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.evaluation.block_fits import BlockFits, whole_cells
from lisanoise_psd.fitting.problem import Problem
from lisanoise_psd.preparation.defaults import BLOCK_CYCLES, MIN_BLOCKS
from lisanoise_psd.preparation.plan import LOG_SHARE
from lisanoise_psd.preparation.recipe import band_of
from lisanoise_psd.pspline.posterior import Posterior
from lisanoise_psd.results.history import N_BANDS, History
from lisanoise_psd.results.state import FitState, Segment, segment_weights
from lisanoise_psd.series.jumps import Jump
from lisanoise_psd.wishart.axis import FrequencyAxis
from lisanoise_psd.wishart.exposure import Epochs

_LOGGER = logging.getLogger(__name__)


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


def history_of(problem: Problem, fits: BlockFits) -> History | None:
    """None if there is only one block."""
    cells, seen = fits.cells, problem.prepared.observation
    if len(cells.centre) < 2 or not len(cells.frequency):
        return None
    axis = FrequencyAxis(*band_of(problem.prepared.recipe), LOG_SHARE)
    band = (axis.position(cells.frequency) * N_BANDS).astype(int).clip(max=N_BANDS - 1)
    used, starts = np.unique(band, return_index=True)
    edges = axis.frequency(np.arange(N_BANDS + 1) / N_BANDS)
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
    jumps = problem.prepared.timeline.jumps
    return [j for j in jumps if all(abs(j.sample - sample) > j.reach for sample in followed)]


def warn_of_time(state: FitState, n_blocks: int) -> None:
    """Say where an evolving fit cannot follow its data."""
    name, recipe, steps = state.hypothesis, state.recipe, state.posterior.steps
    if recipe.evolving and n_blocks < MIN_BLOCKS and not steps:
        _LOGGER.warning(
            "%s is constant in time, as there is too little data to see a change: %d block(s), "
            "where %d are needed. Give more data, or a shorter block_duration.",
            *(name, n_blocks, MIN_BLOCKS),
        )
    elif recipe.steps and not steps:
        _LOGGER.warning("%s has no step, as the data shows none at the times given.", name)
    seen, (lowest, _) = state.observation, state.frequency_range
    edges = np.array([seen.time(seen.span.start), *steps, seen.time(seen.span.stop)])
    first = int(np.diff(edges).argmin())
    start, stop = edges[first : first + 2]
    block = seen.n_spanned / seen.n_blocks * seen.dt
    if steps and stop - start < min(block, BLOCK_CYCLES / lowest):
        _LOGGER.warning(
            "%s has steps that leave too short a stretch for its lowest frequencies, from t = %.0f "
            "to %.0f s. Below %.2g Hz, the spectrum of that stretch is an extrapolation.",
            *(name, start, stop, BLOCK_CYCLES / max(stop - start, seen.dt)),
        )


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
