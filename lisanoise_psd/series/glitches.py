"""Find glitches in the whitened series, and cut them out."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage, special

from lisanoise_psd._parallel import in_order
from lisanoise_psd.series import intervals
from lisanoise_psd.series.band_series import BandSeries, band_series
from lisanoise_psd.series.blocks import BlockGrid, BlockSpectra, Source, Transform
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.moments import Moments, moments_of

_LOGGER = logging.getLogger(__name__)
_FALSE_ALARMS = 3e-4  # in a block, for each band and width
_WIDTHS = (1, 2, 4, 8, 16, 32, 64)  # samples of a band, over which energy is summed
_SIDE_LOBES = 0.1  # of the loudest glitch; anything weaker may be its echo, and waits a round
_FAINTEST = 0.3  # of the window's greatest power
_MAX_ROUNDS = 16
_MAX_SHARE = 0.25  # of a block that may be cut
_LEVEL_TILES = 32  # of a block; a change that lasts three of them is a drift and not a glitch


@dataclass(frozen=True)
class CleanBlock:
    """A block with its glitches out."""

    spectra: BlockSpectra
    glitches: Intervals  # samples
    moments: list[Moments]


def cleaned_blocks(
    source: Source,
    grid: BlockGrid,
    cut: bool,
    top: Callable[[BlockSpectra, Float[np.ndarray, " nf"]], float] | None = None,
) -> Iterator[CleanBlock]:
    """Go through the blocks that hold data. Their glitches are sought only with `cut`.

    `top` says up to which frequency a block has noise. What a filter leaves is not Gaussian.
    """
    gaps = source.gaps

    def series_of(spectra: BlockSpectra) -> list[BandSeries]:
        # Asked in every round, since a loud glitch's spectrum ends as a filter's does.
        return band_series(spectra, grid, top(spectra, grid.frequency) if top else np.inf)

    def clean(block: range) -> CleanBlock:
        samples = source.read(block.start, block.stop)
        own_gaps = intervals.within(gaps, block.start, block.stop)
        whole = Transform(grid, samples, block, own_gaps, source.mixing)
        if not cut:
            checked = whole.checked
            return CleanBlock(checked, intervals.merged([]), moments_of(series_of(checked)))
        first = whole.unchecked()

        def search(checked: bool, wary: bool = False) -> tuple[CleanBlock, bool]:
            """The block without its glitches, and whether they are all out.

            If it is `wary`, a peak on the window's ramps ends the search.
            """
            transform, glitches = whole, intervals.merged([])
            spectra, ramp = whole.checked if checked else first, grid.ramps[-1] / grid.dt
            # A loud glitch spoils the whitening that finds it, and so hides the weaker ones.
            for rounds_left in reversed(range(_MAX_ROUNDS)):
                series = series_of(spectra)
                found = _loudest(series, ramp / 2)
                if not found:
                    break
                more = intervals.within(_grown(glitches, found, 2 * ramp), block.start, block.stop)
                ends = more - (block.start + np.arange(2))
                on_ramps = wary and grid.window.values[ends].min() < 1
                if on_ramps or not rounds_left or np.diff(more).sum() > _MAX_SHARE * len(block):
                    break
                glitches = more
                all_gaps = intervals.merged([*own_gaps, *more])
                transform = Transform(grid, samples, block, all_gaps, source.mixing)
                spectra = transform.checked if checked else transform.unchecked()
            return CleanBlock(transform.checked, glitches, moments_of(series)), not found

        # Leakage passes for glitches on the window's ramps, and such a glitch for leakage. So
        # a block that leaks is searched both ways, and keeps the smaller cuts.
        leaks = not first.broken and bool(whole.checked.steep)
        cleaned, complete = search(checked=False, wary=leaks)
        if cleaned.spectra.steep or (leaks and not complete):
            other, other_complete = search(checked=True)
            cuts_less = np.diff(other.glitches).sum() <= np.diff(cleaned.glitches).sum()
            if not complete or (other_complete and cuts_less):
                cleaned, complete = other, other_complete
        if not complete:
            _LOGGER.warning(
                "The block from sample %d has too many glitches to cut them all. Give its "
                "noisy part as a gap or, if it has none, use --glitches no.",
                block.start,
            )
        return cleaned

    blocks = [b for b in grid.blocks if len(intervals.complement(gaps, b.start, b.stop))]
    return in_order(clean, blocks, "Looking for glitches" if cut else "Reading blocks")


def _grown(glitches: Intervals, found: list[tuple[int, int]], reach: float) -> Intervals:
    """Join new peaks to the cuts within `reach`, and double each cut that gains one.

    A glitch decays. Its tail is too smooth to be seen, and yet swamps a quiet channel.
    """
    cuts = intervals.merged([*glitches, *found], reach)
    grown = np.unique(np.searchsorted(cuts[:, 1], [stop for _, stop in found]))
    cuts[grown, 1] += np.diff(cuts[grown])[:, 0]
    return intervals.merged(cuts, reach)


def _loudest(series: list[BandSeries], min_reach: float) -> list[tuple[int, int]]:
    """The samples to cut around each of the loudest peaks."""
    peaks = sorted((peak for one in series for peak in _peaks(one)), reverse=True)
    found: list[tuple[int, int]] = []
    for loudness, centre, half_width in peaks:
        if loudness < _SIDE_LOBES * peaks[0][0]:
            break
        reach = max(half_width, min_reach)
        start, stop = int(centre - reach), int(centre + reach) + 1
        if all(stop <= first or last <= start for first, last in found):
            found.append((start, stop))
    return found


def _peaks(series: BandSeries) -> Iterator[tuple[float, float, float]]:
    """Each peak's energy over its threshold, and its centre and half-width in samples."""
    size, plateau = len(series.energy), series.level.max()
    # On the window's ramps the noise is fainter, down to a floor for what leaks there.
    energy = series.energy * plateau / np.maximum(series.level, _FAINTEST * plateau)
    sums, level = energy, None
    for width in _WIDTHS:
        if width > size // 8:
            return
        if width > 1:
            sums = sums[: -(width // 2)] + sums[width // 2 :]
        shape = len(series.values) * width / series.redundancy
        threshold = series.redundancy * special.gammainccinv(shape, _FALSE_ALARMS / size)
        if sums.max() < threshold * plateau:
            continue
        if level is None:
            level = np.maximum(_local_level(energy, len(series.values)), plateau)
        loudness = sums / (threshold * level[width // 2 :][: len(sums)])
        for index in _summits(loudness, width).tolist():
            centre = series.block.start + (index + (width - 1) / 2) * series.spacing
            yield loudness[index], centre, (width / 2 + 1) * series.spacing


def _summits(loudness: Float[np.ndarray, " n"], reach: int) -> Int[np.ndarray, " summits"]:
    """Where it is above 1, and the greatest within `reach` samples."""
    loud = np.flatnonzero(loudness > 1)
    # Few samples are loud, so the long quiet runs between them are shortened.
    places = np.cumsum(np.diff(loud, prepend=0).clip(max=reach + 1))
    packed = np.zeros(places.max(initial=0) + 1)
    packed[places] = loudness[loud]
    return loud[loudness[loud] == ndimage.maximum_filter1d(packed, 2 * reach + 1)[places]]


def _local_level(energy: Float[np.ndarray, " n"], n_channels: int) -> Float[np.ndarray, " n"]:
    """The variance of the noise around each sample, which follows steps but not bursts."""
    size = len(energy)
    n_tiles = min(_LEVEL_TILES, max(size // 16, 1))
    per_tile, n_longer = divmod(size, n_tiles)
    longer, shorter = np.split(energy, [n_longer * (per_tile + 1)])
    tiles = longer.reshape(-1, per_tile + 1), shorter.reshape(-1, per_tile)
    medians = np.concatenate([_medians(rows) for rows in tiles])
    steady = ndimage.maximum_filter1d(ndimage.median_filter(medians, 5, mode="reflect"), 3)
    return steady[np.arange(size) * n_tiles // size] / special.gammaincinv(n_channels, 0.5)


def _medians(rows: Float[np.ndarray, "k n"]) -> Float[np.ndarray, " k"]:
    """Sorting is several times quicker than NumPy's own median."""
    ordered, size = np.sort(rows), rows.shape[1]
    return (ordered[:, (size - 1) // 2] + ordered[:, size // 2]) / 2
