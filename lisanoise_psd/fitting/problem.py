"""A model and its data, as far as the density that an engine takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

from lisanoise_psd.fitting.known_noise import Known
from lisanoise_psd.inference.interface import Density
from lisanoise_psd.inference.posterior import Posterior
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.models.model import Model, Setting
from lisanoise_psd.preparation.block_times import timed
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.segments import filled_segments
from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.wishart.axis import FrequencyAxis
from lisanoise_psd.wishart.bins import WishartBins, temper
from lisanoise_psd.wishart.cells import Cells, Whitening
from lisanoise_psd.wishart.periodograms import Periodograms


@dataclass(frozen=True)
class Problem:
    """A model, and the prepared data as it sees them."""

    prepared: Prepared
    model: Model
    settled_splits: tuple[float, ...] | None = None  # an earlier fit's, in place of the data's own
    known: Known | None = None

    @property
    def splits(self) -> tuple[float, ...]:
        """Where, in Hz, the recipe's bins are split."""
        return self.prepared.splits if self.settled_splits is None else self.settled_splits

    @cached_property
    def channels(self) -> Channels:
        """Those fitted. Without whitening, the paper fits the full matrix in XYZ."""
        channels = self.prepared.plan.channels
        unturned = not self.prepared.recipe.whiten and self.model.whitening is Whitening.FULL
        return channels.asked() if unturned else channels

    @cached_property
    def data(self) -> Periodograms:
        """Of all blocks."""
        return self._periodograms(None)

    @property
    def design(self) -> Design | None:
        """The one that has whitened `data`."""
        design = self.prepared.plan.design
        return design and replace(design, diagonal=self.model.whitening is Whitening.DIAGONAL)

    def cells(self, axis: FrequencyAxis, blocks: Sequence[range] | None = None) -> Cells:
        """Of all blocks or of some, as one time."""
        data = self.data if blocks is None else self._periodograms(blocks)
        return data.binned(self.prepared.kept(data), axis, self.prepared.recipe.n_bins, self.splits)

    def bins(self, cells: Cells, axis: FrequencyAxis) -> WishartBins:
        """What the model is given of some `cells`."""
        prepared, bins = self.prepared, cells.bins
        if self.model.by_block:
            (start, stop), blocks = cells.spans[0], self._block_cells
            own = blocks.during((start <= blocks.centre) & (blocks.centre < stop))
            data = (
                self.data
                if len(own.centre) == len(blocks.centre)
                else self._periodograms([range(*span) for span in own.spans.tolist()])
            )
            edges = data.edges(prepared.kept(data), axis, prepared.recipe.n_bins, self.splits)
            bins = timed(bins, edges, own, prepared.exposure(own), prepared.observation)
            bins = self.known.beside(bins) if self.known else bins
        return temper(bins, prepared.recipe.eta)

    def density(self, earlier: Posterior | None = None) -> tuple[Density, Cells]:
        """Given all of the data, and its cells. It keeps the choices of any `earlier` fit."""
        recipe, cells = self.prepared.recipe, cache(self.cells)
        n_segments = max(len(filled_segments(self.prepared)), 1)
        setting = Setting(
            recipe=recipe,
            design=self.design,
            geometry=self.prepared.geometry,
            n_segments=n_segments,
        )

        def binned(axis: FrequencyAxis) -> WishartBins:
            return self.bins(cells(axis), axis)

        if earlier:
            density = self.model.density_like(earlier, binned(earlier.axis), setting, resume=False)
        else:
            density = self.model.density(binned, setting)
        return density, cells(density.axis)

    @cached_property
    def _block_cells(self) -> Cells:
        plan = self.prepared.plan
        cells = self.prepared.block_cells[plan.whitening(self.model.whitening)]
        if self.channels == plan.channels:
            return cells
        return replace(cells, total=sandwich(plan.channels.mixing(self.channels), cells.total))

    def _periodograms(self, blocks: Sequence[range] | None) -> Periodograms:
        data = self.prepared.periodograms(self.model.whitening, blocks)
        return self.prepared.plan.in_channels(data, self.channels)
