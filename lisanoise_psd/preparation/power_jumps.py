"""The jumps that the samples show, and what they mean for the rest of the preparation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lisanoise_psd.series.intervals import Intervals, within
from lisanoise_psd.series.jumps import Jump, evenness, find_jumps
from lisanoise_psd.series.short_spectra import MIN_TILES, Tiles
from lisanoise_psd.wishart.periodograms import Periodograms

_LASTING = 8  # of the shortest tiles, or 21 minutes of TDI; a simulator's start-up takes a few


@dataclass(frozen=True)
class PowerJumps:
    """Where a record's power jumps."""

    jumps: tuple[Jump, ...] = ()
    worth: float = 1.0  # the share of its count that a sum over all times is worth
    lasting: int = 0  # samples of level noise that are no transient

    @classmethod
    def of(cls, tiles: Sequence[Tiles], span: range, block_length: int) -> "PowerJumps":
        """Search the samples in `span`."""
        jumps = find_jumps(tiles, span, block_length)
        lasting = _LASTING * tiles[0].length if tiles else len(span)
        return cls(tuple(jumps), evenness(tiles, jumps, span), lasting)

    @property
    def steps(self) -> tuple[int, ...]:
        """The first sample after each sudden jump."""
        return tuple(jump.sample for jump in self.jumps if jump.sudden)

    def lasting_steps(self, span: range) -> list[int]:
        """The steps that have level noise on both sides, which the decay of a transient has not."""
        lengths = np.diff([span.start, *(jump.sample for jump in self.jumps), span.stop])
        sides = zip(self.jumps, np.minimum(lengths[:-1], lengths[1:]), strict=True)
        return [jump.sample for jump, shorter in sides if jump.sudden and shorter >= self.lasting]

    def with_given(self, steps: Sequence[int]) -> "PowerJumps":
        """Move each jump to any of these samples from which the data cannot tell it."""

        def moved(jump: Jump) -> Jump:
            near = [step for step in steps if abs(step - jump.sample) < jump.reach / MIN_TILES]
            return replace(jump, sample=near[0]) if near else jump

        return replace(self, jumps=tuple(map(moved, self.jumps)))

    def outside(self, holes: Intervals) -> "PowerJumps":
        """Without the jumps that rest on the samples in merged `holes`."""
        clear = tuple(
            jump
            for jump in self.jumps
            if not len(within(holes, jump.sample - jump.reach, jump.sample + jump.reach))
        )
        return replace(self, jumps=clear, worth=self.worth if clear else 1.0)

    def discounted(self, data: Periodograms) -> Periodograms:
        """The sums at the count that they are worth, so that chance peaks do not pass for lines."""
        if self.worth == 1:
            return data
        copies = np.maximum(self.worth * data.copies, np.minimum(data.copies, 1))
        return replace(data, fine=data.fine.scaled(self.worth), copies=copies)
