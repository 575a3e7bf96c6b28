"""A store: the sums of a record's blocks, on a frozen plan to which more data can be added.

A block is *open* while some of its time is in no file. Its samples are then kept, and it is summed
anew as they grow. So the sums do not depend on how the record was cut into files, or their order.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from lisanoise_psd._amounts import SINGLE_ROUNDING
from lisanoise_psd._errors import InputError
from lisanoise_psd._parallel import in_order, serial_blas
from lisanoise_psd.mission.block_sums import BlockSums, sums_of, total
from lisanoise_psd.mission.deliveries import Delivery, screened
from lisanoise_psd.preparation.observation import Observation
from lisanoise_psd.preparation.plan import Plan, mixing_of
from lisanoise_psd.preparation.power_jumps import PowerJumps
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Reader
from lisanoise_psd.series.intervals import Interval, Intervals
from lisanoise_psd.series.scan import check_size
from lisanoise_psd.tdi.arms import ARM_TOLERANCE, Geometry, check_geometry, describe_arms
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.intake import tdi_intake
from lisanoise_psd.tdi.joining import check_alike, check_has_start, files_of, kind_of, knots_of
from lisanoise_psd.tdi.orbits import Orbits, extended, joined_orbits
from lisanoise_psd.tdi.record import TDI
from lisanoise_psd.wishart.line_search import LineRegion

_OPEN = 4  # blocks: the first and the latest three. With weeks, that is under a tenth of a year

Masks = tuple[tuple[Interval, ...], tuple[LineRegion, ...]]  # the excised bands, and the lines


@dataclass(frozen=True, kw_only=True)
class Store:
    """Times are in samples from the origin, which is that of the `first` record."""

    plan: Plan  # its blocks are the first record's. More of that length go on from either end
    first: Observation
    stored: Channels  # of the samples
    starts: Int[np.ndarray, " cells"]  # the first Fourier frequency of each cell
    splits: tuple[float, ...]  # Hz, as in `Prepared`
    deliveries: tuple[Delivery, ...] = ()
    closed: BlockSums = field(default_factory=BlockSums)
    open: Mapping[range, Float[np.ndarray, "length p"]] = field(default_factory=dict)
    jumps: PowerJumps = field(default_factory=PowerJumps)  # of the first record
    masks: Masks | None = None  # the first record's, until more data comes

    @property
    def geometry(self) -> Geometry | None:
        """With the orbits as far as they have been given."""
        return self.plan.instrument.geometry if self.plan.instrument else None

    @property
    def span(self) -> range:
        """From the first sample that was delivered to the last."""
        return range(self.deliveries[0].start, max(each.stop for each in self.deliveries))

    @cached_property
    def usable(self) -> Intervals:
        """The samples in no gap, glitches included."""
        return intervals.merged([pair for each in self.deliveries for pair in each.usable])

    @cached_property
    def used(self) -> Intervals:
        """Those without the glitches."""
        span = self.span
        gaps = intervals.complement(self.usable, span.start, span.stop)
        cuts = intervals.merged([*gaps, *intervals.covered(self.sums.glitches)])
        return intervals.complement(cuts, span.start, span.stop)

    @cached_property
    def delivered(self) -> Intervals:
        """The samples that some file stands for."""
        return intervals.merged([(each.start, each.stop) for each in self.deliveries])

    @cached_property
    def sums(self) -> BlockSums:
        """Of all blocks, with the open ones as they stand."""
        if not self.open:
            return self.closed
        with serial_blas():
            return total([self.closed, *(self._sums_of(*each) for each in self.open.items())])

    def emptied(self, orbits: Orbits | None = None) -> "Store":
        """Return its plan with no data and, if its arms move, perhaps with other `orbits`."""
        return Store(
            plan=self._with_orbits(orbits),
            first=self.first,
            stored=self.stored,
            starts=self.starts,
            splits=self.splits,
        )

    def blocks_in(self, start: int, stop: int) -> list[range]:
        """Return the blocks that hold any of these samples."""
        own, length = self.plan.grid.blocks, self.plan.grid.length
        low, high = own[0].start, own[-1].stop
        before = range(low + (start - low) // length * length, min(low, stop), length)
        after = range(high + max(start - high, 0) // length * length, stop, length)
        blocks = [*(range(at, at + length) for at in (*before, *after)), *own]
        return sorted(
            (b for b in blocks if b.start < stop and start < b.stop), key=lambda b: b.start
        )

    def spanning(self, start: int, stop: int) -> Plan:
        """Return the plan, with any orbits reaching over these samples."""
        times = self.first.time(start), self.first.time(stop)
        return self._with_orbits(self._orbits and extended(self._orbits, *times))

    def has_other_orbits(self, tdi: TDI) -> bool:
        """Say whether a record of its times has other arms than it was summed with."""
        if not (self._orbits and tdi.orbits):
            return False
        given = knots_of(tdi)
        own = extended(self._orbits, given.times[0], given.times[-1]).at(np.array(given.times))
        return not np.allclose(own, given.arms, SINGLE_ROUNDING, 0)

    def with_record(self, tdi: TDI) -> "Store":
        """Add each of its files that is new. If any is refused, none is added."""
        tdi_intake(tdi)  # which refuses anything else
        if self.deliveries:
            check_has_start(tdi)
        check_alike(tdi, "the store", self._kind)
        self._check_can_grow()
        new: dict[Delivery, tuple[TDI, Reader]] = {}
        with serial_blas():
            for record in files_of(tdi):
                delivery, read = screened(record, self.first.t0)
                if self._is_new(delivery, list(new)):
                    new[delivery] = record, read
            if not new:
                return self
            knots = [self._knots(record) for own, (record, _) in new.items() if own.sha256]
            return self._grown(list(new), knots)._summed(new, {}, BlockSums())

    def with_store(self, other: "Store") -> "Store":
        """Add a store of other times on the same plan."""
        if self._frozen != other._frozen:
            raise InputError(
                f"The data of {other.deliveries[0].name} was prepared on another plan, so its "
                "cells are not these. Append its record itself, or prepare that with like=."
            )
        self._check_can_grow()
        is_new = [self._is_new(each, []) for each in other.deliveries]
        if not any(is_new):
            return self
        if not all(is_new):
            raise InputError(
                f"Both stores hold {other.deliveries[is_new.index(False)].name}. Merge stores of "
                "different stretches."
            )
        grown = self._grown(other.deliveries, [other._orbits])
        grown = replace(grown, jumps=self.jumps if self.jumps.jumps else other.jumps)
        with serial_blas():
            return grown._summed({}, other.open, other.closed)

    @property
    def _orbits(self) -> Orbits | None:
        return self.geometry.orbits if self.geometry else None

    def _with_orbits(self, orbits: Orbits | None) -> Plan:
        if not (orbits and self._orbits and (instrument := self.plan.instrument)):
            return self.plan
        geometry = replace(instrument.geometry, orbits=orbits)
        return replace(self.plan, instrument=replace(instrument, geometry=geometry))

    @property
    def _kind(self) -> dict[str, str | None]:
        generation = self.geometry.generation if self.geometry else None
        return kind_of(self.first.dt, self.stored, generation, self.first.cleaned)

    @property
    def _frozen(self) -> tuple[Any, ...]:
        """All that the cells' meaning rests on."""
        plan, first = self.plan, self.first
        grid = replace(plan.grid, blocks=tuple(plan.grid.blocks))
        return first.t0, self._kind, grid, tuple(plan.holes), plan.design, self.starts.tolist()

    def _check_can_grow(self) -> None:
        if self.geometry and self.geometry.orbits and self.geometry.source == "nulls":
            raise InputError(
                f"The arms of {self.first.name} move, and were found from its nulls, so they are "
                "unknown at other times. Give its orbits with --orbits (arms=)."
            )

    def _is_new(self, delivery: Delivery, others: Sequence[Delivery]) -> bool:
        known = (*self.deliveries, *others)
        if any(delivery.key == old.key for old in known):
            return False
        for old in known:
            if (shared := delivery.first_shared(old)) is not None:
                raise InputError(
                    f"{delivery.name} overlaps {old.name} from t = {self.first.time(shared):.15g} "
                    "s, and a store takes each sample once. Cut the overlap off or, if it is a "
                    "corrected file, use the command monitor with --replace."
                )
        return True

    def _knots(self, tdi: TDI) -> Orbits | None:
        """Return what a record adds to the orbits, or refuse arms that are not the store's."""
        geometry, name = self.geometry, tdi_intake(tdi).name
        if geometry and not geometry.orbits and tdi.orbits:
            raise InputError(
                f"{name} has moving arms, and the store has constant ones. Start a store with "
                "orbits, or ignore them with --arms nulls (arms=)."
            )
        if not (geometry and geometry.orbits):
            if geometry and tdi.arms and not np.allclose(tdi.arms, geometry.arms, ARM_TOLERANCE, 0):
                raise InputError(
                    f"{name} has arms of {describe_arms(tdi.arms)}, and the store has "
                    f"{describe_arms(geometry.arms)}. Correct them, or start another store."
                )
            return None
        times = geometry.orbits.times
        if not (tdi.arms or times[0] <= tdi.t0 <= tdi.t0 + tdi.duration <= times[-1]):
            raise InputError(
                f"{name} gives no light travel times, and the store's arms move. Give them with "
                "--orbits (arms=)."
            )
        return knots_of(tdi) if tdi.arms else None

    def _grown(self, deliveries: Sequence[Delivery], knots: Sequence[Orbits | None]) -> "Store":
        plan = self.plan
        if self._orbits and any(knots):
            plan = self._with_orbits(joined_orbits([self._orbits, *filter(None, knots)]))
        deliveries = sorted([*self.deliveries, *deliveries])
        grown = replace(self, plan=plan, deliveries=tuple(deliveries), masks=None)
        check_size(f"With {deliveries[-1].name}, the store", len(grown.span))
        return grown

    def _summed(
        self,
        new: Mapping[Delivery, tuple[TDI, Reader]],
        others: Mapping[range, Float[np.ndarray, "length p"]],
        closed: BlockSums,
    ) -> "Store":
        """Take in the `new` samples, and the open and the `closed` blocks of another store."""
        touching: dict[range, list[Delivery]] = {block: [] for block in (*self.open, *others)}
        for delivery in new:
            for block in self.blocks_in(delivery.start, delivery.stop):
                touching.setdefault(block, []).append(delivery)
        blocks = sorted(touching, key=lambda b: b.start)
        waiting = [b for b in blocks if len(intervals.complement(self.delivered, b.start, b.stop))]
        left_open = {*waiting[:1], *waiting[1 - _OPEN :]}
        kept = {}

        def take(block: range) -> BlockSums:
            samples = np.full((len(block), self.stored.size), np.nan)
            for earlier in (self.open.get(block), others.get(block)):
                samples = samples if earlier is None else np.fmin(samples, earlier)
            check = None
            for delivery in touching[block]:
                for low, high in intervals.within(
                    delivery.usable, block.start, block.stop
                ).tolist():
                    samples[low - block.start : high - block.start] = new[delivery][1](low, high)
                    check = new[delivery][0]
            if block not in left_open:
                return self._sums_of(block, samples, check)
            if check:
                self._sums_of(block, samples, check)
            if not np.isnan(samples).all():
                kept[block] = samples
            return BlockSums()

        parts: Iterator[BlockSums] = in_order(take, blocks, "Adding blocks")
        closed = total(chain([self.closed, closed], parts))
        return replace(self, closed=closed, open={b: kept[b] for b in blocks if b in kept})

    def _sums_of(
        self, block: range, samples: Float[np.ndarray, "length p"], record: TDI | None = None
    ) -> BlockSums:
        """If it has samples of a new `record`, the arms are checked against its nulls."""
        plan, check = self.spanning(block.start, block.stop), None
        if record and plan.instrument:
            check = partial(check_geometry, record, plan.instrument.geometry)
        mixing = mixing_of(self.stored, plan.channels)
        return sums_of(plan, block, samples, mixing, self.starts, check)
