"""Are the whitened residuals white, uncorrelated, Gaussian and stationary?

Each check runs a few tests that suit different faults, and corrects the smallest p-value for their
number.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np
from jaxtyping import Bool, Complex, Float, Real
from scipy import special

from lisanoise_psd.evaluation.block_fits import BlockFits
from lisanoise_psd.inference.interface import Leverage
from lisanoise_psd.results.check_outcome import Check, History
from lisanoise_psd.series.intervals import Interval, Intervals
from lisanoise_psd.series.jumps import Jump
from lisanoise_psd.series.matrices import complex_coherence, diagonal
from lisanoise_psd.series.moments import Moments
from lisanoise_psd.series.significance import MIN_COUNT
from lisanoise_psd.wishart.bins import FINEST_BINS, FrequencyAxis, sum_by_bin
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.change_search import find_changes, sidak
from lisanoise_psd.wishart.equality import box_chance, deviances
from lisanoise_psd.wishart.periodograms import Periodograms

_TILES = 128  # at most, of equal count, in the test of the whole band
_BANDS = 4  # in which blocks are compared
_GROUPS = 32  # at most, of blocks
_FEW_BLOCKS = 2  # up to which the parts of a block are compared too


@dataclass(frozen=True, kw_only=True)
class Residuals:
    """The data, and the fit that is to whiten it."""

    data: Periodograms
    kept: Bool[np.ndarray, " nf"]  # the frequencies that the smooth fit saw
    moments: Sequence[Moments]
    fits: BlockFits
    leverage: Leverage
    axis: FrequencyAxis
    channels: Sequence[str]
    history: History | None
    jumps: Sequence[Jump]  # that the samples show, and the fit does not follow


def run_checks(residuals: Residuals, t0: float, dt: float) -> dict[str, Check]:
    """Every check for which there is enough data, by name."""
    fine = residuals.data.fine.select(residuals.kept)
    worth = residuals.fits.discount(fine.frequency)
    if worth.min() < 1:
        fine = fine.scaled(worth)
    bins = fine.coarse_grained(residuals.axis, FINEST_BINS)
    bins = bins.select(bins.count > 0)
    fitted = residuals.fits.expected(bins.frequency)
    white = bins.whitened(np.linalg.cholesky(fitted))
    checks = {
        "white": _white(residuals, fine, worth, white, fitted),
        "uncorrelated": _uncorrelated(residuals, white),
        "gaussian": _gaussian(residuals.moments),
        "stationary": _stationary(residuals, t0, dt),
    }
    return {
        name: replace(check, time=check.time and _interval(*(t0 + dt * np.array(check.time))))
        for name, check in checks.items()
        if check
    }


def _corrected(p_value: float, n_tests: float) -> float:
    return float(sidak(p_value, n_tests))


def _worst(checks: Sequence[Check | None]) -> Check | None:
    done = [check for check in checks if check]
    if not done:
        return None
    worst = min(done, key=lambda check: check.p_value)
    return replace(worst, p_value=_corrected(worst.p_value, len(done)))


def _interval(low: float, high: float) -> Interval:
    return float(low), float(high)


def _scan(
    white: Cells,
    chance: Callable[[Cells], np.ndarray],
    names: Sequence[tuple[str, ...]],
) -> Check:
    """The least likely of all bins, pairs of bins, pairs of those and so on."""
    n_bins, n_tests = len(white.count), 0
    best, best_rank = Check(1.0), (np.inf, 0.0)
    for size in 2 ** np.arange(int(np.log2(n_bins)) + 1):
        starts = np.arange(0, n_bins, size)
        p_values = chance(_merged(white, starts))
        n_tests += p_values.size
        cell, channel = np.unravel_index(p_values.argmin(), p_values.shape)
        # Where p-values underflow, the widest failure says most.
        if (p_values.min(), -size) < best_rank:
            best_rank = p_values.min(), -float(size)
            low, high = white.frequency[[starts[cell], min(starts[cell] + size, n_bins) - 1]]
            best = Check(p_values.min(), _interval(low, high), channels=names[int(channel)])
    return replace(best, p_value=_corrected(best.p_value, n_tests))


def _merged(bins: Cells, starts: np.ndarray) -> Cells:
    """Each run lies at its lowest frequency."""
    return replace(bins.sum_frequency(starts), frequency=bins.frequency[starts])


def _tiles(white: Cells) -> Cells:
    running = np.cumsum(white.count) - white.count
    n_tiles = int(np.clip(white.count.sum() / MIN_COUNT, 1, min(_TILES, len(running) / 4)))
    starts = np.searchsorted(running, np.arange(n_tiles) * white.count.sum() / n_tiles)
    return _merged(white, np.unique(starts.clip(max=len(running) - 1)))


def _left_free(tiles: Cells, frequency: np.ndarray, leverage: np.ndarray) -> float:
    """The tiles' degrees of freedom, less what one curve with this leverage takes up."""
    taken = np.interp(np.append(tiles.frequency, np.inf), frequency, np.cumsum(leverage))
    return float(np.sum(1 - np.tanh(np.diff(np.append(0.0, taken[1:])))))


def _white(
    residuals: Residuals,
    fine: Cells,
    worth: Float[np.ndarray, " nf"],
    white: Cells,
    fitted: Complex[np.ndarray, "bins p p"],
) -> Check | None:
    def chance(bins: Cells) -> Float[np.ndarray, "bins p"]:
        sums = bins.count[:, None], diagonal(bins.total)
        return 2 * np.minimum(special.gammainc(*sums), special.gammaincc(*sums))

    names = [(name,) for name in residuals.channels]
    local = _scan(white, chance, names)

    tiles, leverage = _tiles(white), residuals.leverage
    count = tiles.count[:, None]
    ratio = diagonal(tiles.total) / count
    deviance = np.sum(2 * count * (ratio - 1 - np.log(ratio)) / (1 + 1 / (6 * count)))
    freedom = len(names) * _left_free(tiles, leverage.frequency, leverage.variance)
    overall = replace(local, p_value=special.chdtrc(max(freedom, 1), deviance))

    level = [np.interp(fine.frequency, white.frequency, np.log(v)) for v in diagonal(fitted).T]
    ratio = diagonal(fine.total) / (fine.count[:, None] * np.exp(level).T)
    copies = residuals.data.copies[residuals.kept] * worth
    surprise = copies[:, None] * (ratio - 1 - np.log(ratio.clip(1)))
    index, channel = np.unravel_index(surprise.argmax(), ratio.shape)
    peak = special.gammaincc(copies[index], copies[index] * ratio[index, channel])
    where = _interval(*fine.frequency[[index, index]])
    single = Check(_corrected(peak, ratio.size), where, channels=names[int(channel)])
    return _worst([local, single, overall])


def _uncorrelated(residuals: Residuals, white: Cells) -> Check | None:
    rows, columns = np.tril_indices(len(residuals.channels), -1)
    if not len(rows):
        return None

    def exponential(bins: Cells) -> Float[np.ndarray, "bins pairs"]:
        """A squared coherence of n periodograms is Beta(1, n − 1). This makes it Exp(1)."""
        coherence = np.abs(complex_coherence(bins.total)[:, rows, columns]) ** 2
        return -(bins.count[:, None] - 1).clip(0) * np.log1p(-coherence.clip(max=1 - 1e-12))

    channels = residuals.channels
    names = [(channels[j], name) for i, name in enumerate(channels) for j in range(i)]
    local = _scan(white, lambda bins: np.exp(-exponential(bins)), names)
    tiles, leverage = _tiles(white), residuals.leverage
    freedom = len(rows) * _left_free(tiles, leverage.frequency, leverage.cross)
    overall = special.gammaincc(max(freedom, 1), exponential(tiles).sum())
    return _worst([local, replace(local, p_value=overall)])


def _gaussian(moments: Sequence[Moments]) -> Check | None:
    if not moments:
        return None
    spreads = []
    for band, group in groupby(sorted(moments, key=lambda m: m.band), lambda m: m.band):
        blocks = list(group)
        value, mean, variance = np.sum([(m.dispersion, m.expected, m.variance) for m in blocks], 0)
        gamma = mean**2 / variance, value * mean / variance
        p_value = 2 * min(special.gammainc(*gamma), special.gammaincc(*gamma))
        worst = max(blocks, key=lambda m: abs(m.dispersion - m.expected) / m.variance**0.5)
        spreads.append(Check(p_value, band, worst.span))
    loudest = min(moments, key=lambda m: m.peak_chance)
    p_value = _corrected(loudest.peak_chance, sum(m.size for m in moments))
    return _worst([Check(p_value, loudest.band, loudest.peak), _worst(spreads)])


def _stationary(residuals: Residuals, t0: float, dt: float) -> Check | None:
    """The search for jumps so seldom errs that its p-value needs no further correction."""
    of_sums = _worst([_whole_matrices(residuals), _single_entries(residuals, t0, dt)])
    if not residuals.jumps:
        return of_sums
    # A jump says best when the change is, so it stands for the check, with the least p-value.
    check = _of_jumps(residuals.jumps, residuals.fits.cells.spans, residuals.channels)
    return replace(check, p_value=min(check.p_value, of_sums.p_value if of_sums else 1.0))


def _of_jumps(jumps: Sequence[Jump], spans: Intervals, names: Sequence[str]) -> Check:
    """Describe the surest jump, by the shorter of the stretches on its two sides."""
    index = int(np.argmin([jump.p_value for jump in jumps]))
    jump, edges = jumps[index], [spans[0, 0], *(jump.sample for jump in jumps), spans[-1, 1]]
    time = _interval(*min(pairwise(edges[index : index + 3]), key=np.ptp))
    sides = np.sort([1, jump.ratio]) * 2 / (1 + jump.ratio)
    channels = () if jump.channel is None else (names[jump.channel],)
    return Check(jump.p_value, jump.band, time, channels, _interval(*sides))


def _single_entries(residuals: Residuals, t0: float, dt: float) -> Check | None:
    """The search that finds a fit's `changes`, on what the fit leaves."""
    if not (history := residuals.history):
        return None
    changes = find_changes(history.white, history.count)
    if not changes.found:
        return Check(changes.p_value)
    worst = min(changes.found, key=lambda found: found.p_value)
    entry = history.white[:, worst.bands, worst.row, worst.column].sum(1)
    count, bands = history.count[:, worst.bands].sum(1), history.bands[worst.bands]
    departure = np.abs(entry - count * entry.sum() / count.sum()) ** 2 / count.clip(1)
    return Check(
        changes.p_value,
        _interval(bands[0, 0], bands[-1, 1]),
        _interval(*(history.spans[departure.argmax()] - t0) / dt),
        worst.channels(residuals.channels),
        (worst.low, worst.high),
    )


def _whole_matrices(residuals: Residuals) -> Check | None:
    """Between the blocks in a few bands and, if the blocks are few, between the parts of each."""
    cells = residuals.fits.cells
    tests, n_blocks, frequency = [], len(cells.centre), cells.frequency
    if n_blocks <= _FEW_BLOCKS:
        tests += [
            _alike(m.tile_totals, m.tile_counts, m.tile_edges, m.band) for m in residuals.moments
        ]
    if n_blocks < 2 or not len(frequency):
        return _worst(tests)

    starts = np.searchsorted(residuals.axis.position(frequency), np.arange(_BANDS) / _BANDS)
    starts = np.unique(starts.clip(max=len(frequency) - 1))
    totals = sum_by_bin(residuals.fits.white.swapaxes(0, 1), starts)
    counts = sum_by_bin(cells.count.T, starts)
    bands = zip(frequency[starts], frequency[np.append(starts[1:], 0) - 1], strict=True)
    times = np.append(cells.spans[:, 0], cells.spans[-1, 1])
    for total, count, band in zip(totals, counts, bands, strict=True):
        for n_groups in {2, min(n_blocks, _GROUPS)}:
            first = np.arange(n_groups) * n_blocks // n_groups
            sums = sum_by_bin(total, first), sum_by_bin(count, first)
            tests.append(_alike(*sums, times[np.append(first, n_blocks)], _interval(*band)))
    return _worst(tests)


def _alike(
    totals: Complex[np.ndarray, "groups p p"],
    counts: Float[np.ndarray, " groups"],
    edges: Real[np.ndarray, " groups+1"],
    band: Interval,
) -> Check | None:
    """Box's test that complex Wishart sums share one matrix."""
    p = totals.shape[-1]
    groups = np.flatnonzero(counts >= 2 * p)
    if len(groups) < 2:
        return None
    totals, counts = totals[groups], counts[groups]
    ratio = np.linalg.solve(totals.sum(0) / counts.sum(), totals / counts[:, None, None])
    deviance, n_free = deviances(ratio, counts), len(groups) - 1
    inverse_count = (np.sum(1 / counts) - 1 / counts.sum()) / n_free
    p_value = box_chance(deviance.sum(), p**2 * n_free, p, inverse_count)
    worst = groups[deviance.argmax()]
    factors = np.linalg.eigvals(ratio).real
    extent = _interval(factors.min(), factors.max())
    return Check(float(p_value), band, _interval(*edges[worst : worst + 2]), (), extent)
