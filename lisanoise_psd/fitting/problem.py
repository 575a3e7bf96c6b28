"""A model and its data, as far as the density that an engine takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from lisanoise_psd.fitting.known_noise import Known
from lisanoise_psd.inference.interface import Density
from lisanoise_psd.inference.posterior import Posterior
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.models.model import Model, Setting
from lisanoise_psd.preparation.block_times import timed
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.segments import filled_segments
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.wishart.bins import FrequencyAxis
from lisanoise_psd.wishart.cells import BlockCells, Cells, Whitening
from lisanoise_psd.wishart.periodograms import Periodograms


@dataclass(frozen=True)
class Problem:
    """A model, and the prepared data as it sees them."""

    prepared: Prepared
    model: Model
    settled_splits: tuple[float, ...] | None = None  # an earlier fit's, in place of the data's own
    known: Known | None = None
    start: Posterior | None = None  # as in `Setting`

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
        return self.periodograms(None)

    @property
    def design(self) -> Design | None:
        """The one that has whitened `data`."""
        design = self.prepared.plan.design
        return design and replace(design, diagonal=self.model.whitening is Whitening.DIAGONAL)

    def bins(self, axis: FrequencyAxis, data: Periodograms | None = None) -> Cells:
        """Bin all of the data, or the `data` of some blocks. They are not tempered."""
        prepared, data = self.prepared, data or self.data
        layout = prepared.kept(data), axis, prepared.recipe.n_bins, self.splits
        bins = data.binned(*layout)
        if not self.model.by_block:
            return bins
        own = self._block_cells.during(
            np.isin(self._block_cells.spans[:, 0], data.by_block.spans[:, 0])
        )
        bins = timed(bins, data.edges(*layout), own, prepared.exposure(own), prepared.observation)
        return self.known.beside(bins) if self.known else bins

    def density(self, earlier: Posterior | None = None) -> tuple[Density, Cells]:
        """Return that of all data, and its `bins`. It keeps any `earlier` fit's choices."""
        recipe, bins = self.prepared.recipe, cache(self.bins)
        n_segments = max(len(filled_segments(self.prepared)), 1)
        setting = Setting(
            recipe=recipe,
            design=self.design,
            geometry=self.prepared.geometry,
            n_segments=n_segments,
            start=self.start,
        )

        def binned(axis: FrequencyAxis) -> Cells:
            return bins(axis).scaled(recipe.eta)

        if earlier:
            density = self.model.density_like(earlier, binned(earlier.axis), setting, resume=False)
        else:
            density = self.model.density(binned, setting)
        return density, bins(density.axis)

    @cached_property
    def _block_cells(self) -> BlockCells:
        plan = self.prepared.plan
        cells = self.prepared.block_cells[plan.whitening(self.model.whitening)]
        if self.channels == plan.channels:
            return cells
        return cells.transform(plan.channels.mixing(self.channels))

    def periodograms(self, blocks: Sequence[range] | None) -> Periodograms:
        """Sum some blocks, which reads their samples again, or return the sums of all."""
        data = self.prepared.periodograms(self.model.whitening, blocks)
        return self.prepared.plan.in_channels(data, self.channels)
