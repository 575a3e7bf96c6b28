"""Data as every model sees it: summed periodograms, and what is left out of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from lisanoise_psd.preparation.masks import kept_in
from lisanoise_psd.preparation.observation import Observation
from lisanoise_psd.preparation.plan import Plan
from lisanoise_psd.preparation.recipe import Recipe
from lisanoise_psd.series.blocks import Source
from lisanoise_psd.series.intervals import Cut, Interval
from lisanoise_psd.series.moments import Moments
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.wishart.cells import Whitening
from lisanoise_psd.wishart.line_search import LineRegion
from lisanoise_psd.wishart.periodograms import Periodograms


@dataclass(frozen=True, kw_only=True)
class Prepared:
    """For TDI, the channels are A, E and any T, whitened by the plan's design if it has one."""

    plan: Plan
    observation: Observation
    source: Source | None  # kept only while blocks are still to be summed in other ways
    sums: Mapping[Whitening, Periodograms]
    moments: Sequence[Moments]
    cuts: tuple[Cut, ...]
    excised: tuple[Interval, ...]
    regions: tuple[LineRegion, ...]
    seconds: float = 0.0  # that preparing took

    @property
    def recipe(self) -> Recipe:
        """With the data's choices filled in."""
        return self.plan.recipe

    @property
    def geometry(self) -> Geometry | None:
        """The arms, if they are known."""
        return self.plan.instrument.geometry if self.plan.instrument else None

    def periodograms(
        self, wanted: Whitening, blocks: Sequence[range] | None = None
    ) -> Periodograms:
        """Of all of the data, or of some of its blocks."""
        whitening = self.plan.whitening(wanted)
        if blocks is None:
            return self.sums[whitening]
        assert self.source is not None
        return self.plan.periodograms(self.source, [whitening], blocks)[whitening]

    def kept(self, data: Periodograms) -> Bool[np.ndarray, " nf"]:
        """The frequencies of `data` that a smooth model sees."""
        return kept_in(data, self.excised, self.regions)
