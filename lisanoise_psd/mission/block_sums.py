"""What a store keeps of its blocks. All of it adds, so blocks may come in any order."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from jaxtyping import Float, Inexact, Int

from lisanoise_psd._amounts import PASSES
from lisanoise_psd.instrument.pulses import Glitch
from lisanoise_psd.mission.slow_glitches import searched, slow_glitch
from lisanoise_psd.preparation import null_power
from lisanoise_psd.preparation.glitch_search import GlitchSearch
from lisanoise_psd.preparation.plan import Plan
from lisanoise_psd.preparation.survey import survey
from lisanoise_psd.preparation.whitening import TooLittleError
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Source, usable_samples
from lisanoise_psd.series.intervals import Cut
from lisanoise_psd.series.moments import Moments
from lisanoise_psd.wishart.bins import mean_frequencies
from lisanoise_psd.wishart.cells import BlockCells, Cells, Whitening
from lisanoise_psd.wishart.periodograms import Periodograms, Whitened, accumulate

# Is given what `find_geometry` needs of a block, and refuses it if the arms are wrong.
ArmsCheck = Callable[..., None]


@dataclass(frozen=True)
class BlockSums:
    """Times are in samples from the store's origin."""

    periodograms: Mapping[Whitening, Periodograms] = field(default_factory=dict)  # none, if no data
    moments: tuple[Moments, ...] = ()
    glitches: tuple[Cut, ...] = ()
    measured: tuple[Glitch, ...] = ()  # those, and fainter ones


def sums_of(
    plan: Plan,
    block: range,
    samples: Float[np.ndarray, "length p"],
    mixing: Float[np.ndarray, "q p"] | None,
    starts: Int[np.ndarray, " cells"],
    check: ArmsCheck | None = None,
) -> BlockSums:
    """Cut one block's glitches, and sum it in the cells that begin at `starts`. NaN is a gap."""
    gaps = block.start + intervals.runs(np.isnan(samples).any(1))
    source = whole = Source(lambda a, b: samples[a - block.start : b - block.start], gaps, mixing)
    alone = replace(plan, grid=replace(plan.grid, blocks=[block]))
    if plan.instrument and plan.instrument.geometry.orbits:
        plan = alone  # its nulls are then its own, and owe nothing to other blocks
    try:
        found = survey(source, alone, first=True)
        seen, source = found.appearance, found.source
        if check and seen and plan.instrument and 2 * usable_samples(gaps, block) > len(block):
            t0 = plan.instrument.t0
            snapshots = partial(null_power.snapshots, source, alone.grid, seen.highest, t0)
            check(seen.power, seen.outline, snapshots)
        whitener = plan.whitener
    except TooLittleError:
        return BlockSums()
    glitches, is_searched = (
        intervals.covered(found.glitches),
        plan.grid.ramped and plan.recipe.glitches,
    )
    for _ in range(PASSES if is_searched else 0):
        if not len(cut := slow_glitch(source.spectra(alone.grid, block), whitener)):
            break
        source = replace(source, gaps=intervals.merged([*source.gaps, *cut]))
        glitches = intervals.merged([*glitches, *cut])
    whitenings = set(map(plan.whitening, (Whitening.FULL, Whitening.DIAGONAL)))
    search = GlitchSearch(plan, whole, glitches)

    def whitened(piece: range) -> Whitened | None:
        if own := whitener(spectra := source.spectra(alone.grid, piece), whitenings):
            search.examine(piece, spectra, own := searched(own, whitener) if is_searched else own)
        return own

    sums = accumulate(whitened, alone.grid.pieces(), whitener.frequency, starts)
    moments = found.moments if sums else []
    cuts = tuple(intervals.labelled(glitches, "glitch"))
    return BlockSums(sums, tuple(moments), cuts, search.found)


def total(parts: Iterable[BlockSums]) -> BlockSums:
    """Add them, and hold only one sum at full resolution meanwhile."""
    fine: dict[Whitening, Periodograms] = {}
    rows: dict[Whitening, list[BlockCells]] = {}
    moments: list[Moments] = []
    glitches: list[Cut] = []
    measured: list[Glitch] = []
    for part in parts:
        moments += part.moments
        glitches += part.glitches
        measured += part.measured
        for whitening, own in part.periodograms.items():
            fine[whitening] = _added(fine[whitening], own) if whitening in fine else own
            rows.setdefault(whitening, []).append(own.by_block)
    sums = {w: replace(own, by_block=_stacked(rows[w], own, w)) for w, own in fine.items()}
    moments.sort(key=lambda each: each.span)
    return BlockSums(sums, tuple(moments), tuple(sorted(glitches)), tuple(sorted(measured)))


def _added(one: Periodograms, other: Periodograms) -> Periodograms:
    a, b = one.fine, other.fine
    assert a.log_jacobian is not None and b.log_jacobian is not None
    fine = Cells(a.frequency, a.total + b.total, a.count + b.count, a.log_jacobian + b.log_jacobian)
    squares = sum(_over(each.fine.count**2, each.copies) for each in (one, other))
    copies = _over(fine.count**2, np.asarray(squares))
    return replace(one, fine=fine, copies=copies, leaks=one.leaks | other.leaks)


def _over(a: Float[np.ndarray, " n"], b: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    return a / np.where(b > 0, b, 1.0)


def _stacked(parts: list[BlockCells], data: Periodograms, whitening: Whitening) -> BlockCells:
    """In order of time. Data that came late for its block is added to that block's row."""
    spans, centre, count = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("spans", "centre", "count")
    )
    spans, first, row = np.unique(spans, return_index=True, return_inverse=True, axis=0)
    row, late = row.ravel(), np.setdiff1d(np.arange(len(centre)), first)

    def summed(name: str) -> Inexact[np.ndarray, "nt ..."]:
        values = np.concatenate([getattr(part, name) for part in parts])
        sums = values[first]
        np.add.at(sums, row[late], values[late])
        if whitening is Whitening.NONE:  # T would be lost beside A and E
            return sums
        # Whitened cells are of order 1, so single precision does, and halves the store.
        return sums.astype(np.complex64 if name == "total" else np.float32).astype(sums.dtype)

    weights = count.sum(1)
    return BlockCells(
        frequency=mean_frequencies(data.fine.frequency, data.fine.count, data.starts),
        spans=spans,
        centre=np.where(
            np.bincount(row) > 1,
            np.bincount(row, weights * centre) / np.bincount(row, weights),
            centre[first],
        ),
        total=summed("total"),
        count=summed("count"),
        log_jacobian=summed("log_jacobian"),
    )
