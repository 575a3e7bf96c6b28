"""The decisions that turn a record's blocks into whitened periodograms."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from lisanoise_psd.instrument.design import Design
from lisanoise_psd.preparation.instrument import Instrument
from lisanoise_psd.preparation.recipe import Recipe
from lisanoise_psd.preparation.whitening import Whitener, too_little_data
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import BlockGrid, BlockSpectra, Source
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.intake import Intake
from lisanoise_psd.wishart.bins import FrequencyAxis, bin_starts
from lisanoise_psd.wishart.cells import Whitening
from lisanoise_psd.wishart.periodograms import Periodograms, Whitened, accumulate

_BLOCK_BINS = 256  # in which each block is kept by itself
LOG_SHARE = 0.5  # of the axis of those bins and of a line's width, whatever the fit's


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Any samples on the same times can be put through it."""

    name: str  # of the data, for messages
    recipe: Recipe  # with the band, the blocks and the taper settled
    channels: Channels  # those analysed: for TDI, A, E and any T
    grid: BlockGrid
    instrument: Instrument | None = None
    holes: Sequence[Interval] = ()  # Hz: frequencies that are not even whitened

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds nothing of what the whitener keeps."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def whitener(self) -> Whitener:
        """It keeps what all blocks share."""
        return Whitener(self.name, self.grid, self.holes, self.instrument)

    @property
    def design(self) -> Design | None:
        """For the mean arms, if it whitens the data."""
        return self.instrument.design if self.instrument and self.recipe.whiten else None

    def whitening(self, wanted: Whitening = Whitening.FULL) -> Whitening:
        """The one that serves for `wanted`. Where the design is diagonal, two of them are one."""
        if not (self.instrument and self.design):
            return Whitening.NONE
        geometry = self.instrument.geometry
        unequal = geometry.orbits is not None or len(set(geometry.arms)) > 1
        return wanted if unequal or any(self.design.admixture) else Whitening.FULL

    def source(self, intake: Intake) -> Source:
        """The intake's samples, outside the gaps that it knows of."""
        mixing = mixing_of(intake.channels, self.channels)
        return Source(intake.read, intervals.covered(intake.gaps), mixing)

    def periodograms(
        self,
        source: Source,
        wanted: Iterable[Whitening],
        blocks: Sequence[range] | None = None,
        starts: Int[np.ndarray, " bins"] | None = None,
        examine: Callable[[range, BlockSpectra, Whitened], None] | None = None,
    ) -> dict[Whitening, Periodograms]:
        """Of all blocks, or of some. They must hold data. `starts` are as in `Periodograms`.

        `examine` is shown each piece, on any thread, while its transforms are at hand.
        """
        whitener, whitenings = self.whitener, set(map(self.whitening, wanted))
        frequency = whitener.frequency
        if starts is None:
            axis = FrequencyAxis(frequency[0], frequency[-1], LOG_SHARE)
            starts = bin_starts(frequency, axis, _BLOCK_BINS)

        def whitened(piece: range) -> Whitened | None:
            own = whitener(spectra := source.spectra(self.grid, piece), whitenings)
            if own and examine:
                examine(piece, spectra, own)
            return own

        found = accumulate(whitened, self.grid.pieces(blocks), frequency, starts)
        if not found:
            raise too_little_data(self.name, 0, self.grid.band)
        return found

    def in_channels(self, data: Periodograms, channels: Channels) -> Periodograms:
        """Its periodograms in another basis, which makes sense only if they are not whitened."""
        return data if channels == self.channels else data.mixed(self.channels.mixing(channels))


def mixing_of(stored: Channels, analysed: Channels) -> Float[np.ndarray, "q p"] | None:
    """None for a plain series, whose channels are analysed as they are."""
    return stored.mixing(analysed) if analysed.is_tdi else None
