"""Find glitches in the whitened series, and cut them out."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage, special

from lisanoise_psd._parallel import in_order
from lisanoise_psd.series import intervals
from lisanoise_psd.series.band_series import FAINTEST, BandSeries, band_series
from lisanoise_psd.series.blocks import BlockGrid, BlockSpectra, Source, Transform
from lisanoise_psd.series.coarse_spectra import CoarseBlock
from lisanoise_psd.series.glitch_tails import tails
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.series.moments import Moments, moments_of

_LOGGER = logging.getLogger(__name__)
_FALSE_ALARMS = 3e-4  # in a block, for each band and width
_WIDTHS = (1, 2, 4, 8, 16, 32, 64)  # samples of a band, over which energy is summed
_SIDE_LOBES = 0.1  # of the loudest glitch; anything weaker may be its echo, and waits a round
_MAX_ROUNDS = 16
_MAX_SHARE = 0.25  # of a block that may be cut
_LEVEL_TILES = 32  # of a block; a change that lasts three of them is a drift and not a glitch

Top = Callable[[BlockSpectra, Float[np.ndarray, " nf"]], float]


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
    top: Top | None = None,
) -> Iterator[CleanBlock]:
    """Go through the blocks that hold data. Their glitches are sought only with `cut`.

    `top` says up to which frequency a block has noise. What a filter leaves is not Gaussian.
    """

    def clean(piece: range) -> CleanBlock:
        search = _Search(source, grid, piece, top)
        cleaned = search.cleaned() if cut else search.uncut()
        # Several blocks wait for their turn, and the windows are as long as a block.
        return replace(cleaned, spectra=cleaned.spectra.light())

    pieces = [p for p in grid.pieces() if len(intervals.complement(source.gaps, p.start, p.stop))]
    return in_order(clean, pieces, "Looking for glitches" if cut else "Reading blocks")


class _Search:
    """Of one block, or of a piece of one.

    A loud glitch spoils the whitening that finds it, and so hides the weaker ones. The search
    therefore goes in rounds. It always ends with one on the very transforms that the fit takes.
    """

    def __init__(self, source: Source, grid: BlockGrid, piece: range, top: Top | None) -> None:
        block, gaps = grid.around(piece, source.gaps)
        self._grid, self._block, self._piece, self._top = grid, block, piece, top
        self._gaps = intervals.within(gaps, block.start, block.stop)
        samples = source.read(block.start, block.stop)
        self._transform = partial(Transform, grid, samples, block, mixing=source.mixing)
        self._whole = self._transform(self._gaps)
        self._ramp = grid.ramps[-1] / grid.dt  # samples

    def uncut(self) -> CleanBlock:
        checked = self._whole.checked
        return CleanBlock(checked, intervals.merged([]), moments_of(self._series(checked)))

    def cleaned(self) -> CleanBlock:
        # Leakage passes for glitches on the window's ramps, and such a glitch for leakage. So
        # a block that leaks is searched both ways, and keeps the smaller cuts.
        leaks = not self._whole.broken and bool(self._whole.checked.steep)
        quick = not leaks and len(self._grid.ramps) > 1
        cleaned, complete = self._rounds(checked=False, wary=leaks, quick=quick)
        if cleaned.spectra.steep or (leaks and not complete):
            other, other_complete = self._rounds(checked=True)
            cuts_less = np.diff(other.glitches).sum() <= np.diff(cleaned.glitches).sum()
            if not complete or (other_complete and cuts_less):
                cleaned, complete = other, other_complete
        if not complete:
            _LOGGER.warning(
                "The block from sample %d has too many glitches to cut them all. Give its "
                "noisy part as a gap or, if it has none, use --glitches no.",
                self._piece.start,
            )
        return cleaned

    def _rounds(
        self, *, checked: bool, wary: bool = False, quick: bool = False
    ) -> tuple[CleanBlock, bool]:
        """The block without its glitches, and whether they are all out.

        If it is `wary`, a peak on the window's ramps ends the search. If it is `quick`, rounds on
        coarse spectra come first, once the block has a gap.
        """
        transform, glitches, hurried = self._whole, intervals.merged([]), False
        for rounds_left in reversed(range(_MAX_ROUNDS)):
            if quick and transform.broken:
                quick, more = False, self._coarse_rounds(transform, glitches)
                if hurried := not np.array_equal(more, glitches):
                    transform, glitches = self._transform(self._with(more)), more
            # Coarse spectra keep the leakage of strong peaks, which passes for glitches.
            if hurried and transform.peaks:
                return self._rounds(checked=checked)
            series = self._series(transform.checked if checked else transform.unchecked())
            found = _loudest(series, self._ramp / 2)
            more = self._grown(glitches, found) if found else self._with_tails(glitches, series)
            if not found and np.array_equal(more, glitches):
                break
            ends = more - (self._block.start + np.arange(2))
            on_ramps = wary and self._grid.window.values[ends].min() < 1
            if on_ramps or not rounds_left or self._too_much(more):
                break
            transform, glitches = self._transform(self._with(more)), more
        if hurried and found:
            return self._rounds(checked=checked)
        return CleanBlock(transform.checked, glitches, moments_of(series)), not found

    def _coarse_rounds(self, transform: Transform, glitches: Intervals) -> Intervals:
        """The cuts after them; those from before, if they come to no end."""
        if not (sharpest := transform.sharpest):
            return glitches
        coarse, cuts = CoarseBlock(self._grid, self._block, sharpest), glitches
        for _ in range(_MAX_ROUNDS):
            spectra = coarse.spectra(self._with(cuts))
            widest = replace(spectra, tapered=spectra.tapered[-1:])
            series = band_series(spectra, self._grid, self._highest(widest))
            found = _loudest(series, self._ramp / 2)
            more = self._grown(cuts, found) if found else self._with_tails(cuts, series)
            if not found and np.array_equal(more, cuts):
                return cuts
            if self._too_much(cuts := more):
                break
        return glitches

    def _series(self, spectra: BlockSpectra) -> list[BandSeries]:
        return band_series(spectra, self._grid, self._highest(spectra))

    def _highest(self, spectra: BlockSpectra) -> float:
        """Asked in every round, since a loud glitch's spectrum ends as a filter's does."""
        if not (self._top and spectra.tapered):
            return np.inf
        return self._top(spectra, self._grid.frequency[: spectra.tapered[0].dft.shape[1]])

    def _with(self, glitches: Intervals) -> Intervals:
        return intervals.merged([*self._gaps, *glitches])

    def _too_much(self, cuts: Intervals) -> bool:
        return bool(np.diff(cuts).sum() > _MAX_SHARE * len(self._block))

    def _with_tails(self, glitches: Intervals, series: list[BandSeries]) -> Intervals:
        """Only a spectrum that is steep enough to need several ramps is swamped by a tail."""
        if len(self._grid.ramps) < 2:
            return glitches
        cuts = intervals.merged([*glitches, *tails(series, glitches, self._grid)], 2 * self._ramp)
        cuts = intervals.within(cuts, self._piece.start, self._piece.stop)
        return glitches if self._too_much(cuts) else cuts

    def _grown(self, glitches: Intervals, found: list[tuple[int, int]]) -> Intervals:
        """Join new peaks to the cuts within two ramps, and double each cut that gains one.

        A glitch decays. Its tail is too smooth to be seen, and yet swamps a quiet channel.
        """
        piece, reach = self._piece, 2 * self._ramp
        cuts = intervals.merged([*glitches, *found], reach)
        grown = np.unique(np.searchsorted(cuts[:, 1], [stop for _, stop in found]))
        cuts[grown, 1] += np.diff(cuts[grown])[:, 0]
        return intervals.within(intervals.merged(cuts, reach), piece.start, piece.stop)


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
    energy = series.energy * plateau / np.maximum(series.level, FAINTEST * plateau)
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
