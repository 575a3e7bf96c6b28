"""Sums of the blocks' periodogram matrices: at each Fourier frequency, and block by block."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from lisanoise_psd._parallel import in_order
from lisanoise_psd.wishart.bins import FrequencyAxis, bin_starts, mean_frequencies, sum_by_bin
from lisanoise_psd.wishart.cells import BlockCells, Cells, Whitening

_RUNS = 12  # of blocks, at most, which threads sum apart; a slow block then holds up no other run


@dataclass(frozen=True)
class Whitened:
    """One block's coefficients, under each whitening that is wanted."""

    dft: Mapping[Whitening, Complex[np.ndarray, "p nf"]]
    log_jacobian: Mapping[Whitening, Float[np.ndarray, " nf"]]  # 2 log |det| of the whitening
    share: Float[np.ndarray, " nf"]  # of the block's information; 0 where it has none to give
    centre: float  # samples of the series
    leaks: Bool[np.ndarray, " nf"] | None = None  # under the block's usual window


@dataclass(frozen=True)
class Periodograms:
    """All blocks under one whitening."""

    fine: Cells  # at each Fourier frequency
    # The degrees of freedom of one frequency by itself. They exceed its count, which is discounted
    # for the correlation that a window puts between neighbours.
    copies: Float[np.ndarray, " nf"]
    leaks: Bool[np.ndarray, " nf"]  # under the usual window of some block
    by_block: BlockCells  # a time for each block that holds data
    starts: Int[np.ndarray, " bins"]  # the first Fourier frequency of each of those cells

    def binned(
        self,
        kept: Bool[np.ndarray, " nf"],
        axis: FrequencyAxis,
        n_bins: int,
        splits: Sequence[float] = (),
    ) -> Cells:
        """The `kept` frequencies in the bins of `bin_starts`."""
        fine = self.fine if kept.all() else self.fine.select(kept)
        return fine.coarse_grained(axis, n_bins, splits)

    def edges(
        self,
        kept: Bool[np.ndarray, " nf"],
        axis: FrequencyAxis,
        n_bins: int,
        splits: Sequence[float] = (),
    ) -> Float[np.ndarray, " bins"]:
        """The lowest frequency, in Hz, of each bin that `binned` makes."""
        frequency = self.fine.frequency[kept]
        return np.append(frequency, np.inf)[bin_starts(frequency, axis, n_bins, splits)]

    def mixed(self, matrix: Float[np.ndarray, "p p"]) -> "Periodograms":
        """Those of other combinations of the channels."""
        return replace(
            self, fine=self.fine.transform(matrix), by_block=self.by_block.transform(matrix)
        )


class _Binned(NamedTuple):
    block: range
    centre: float
    totals: dict[Whitening, Complex[np.ndarray, "bins pairs"]]
    log_jacobians: dict[Whitening, Float[np.ndarray, " bins"]]
    counts: Float[np.ndarray, " bins"]


def accumulate(
    whiten: Callable[[range], Whitened | None],
    blocks: Sequence[range],
    frequency: Float[np.ndarray, " nf"],
    starts: Int[np.ndarray, " bins"],
) -> dict[Whitening, Periodograms]:
    """`Y = Σ d dᴴ` over `blocks` (Eq. 7); empty if none holds data.

    Each block's own cells begin at `starts`.
    """

    def summed(run: Sequence[range]) -> _Sums:
        sums = _Sums(starts)
        for block in run:
            if (whitened := whiten(block)) and whitened.share.any():
                sums.add(block, whitened)
        return sums

    size = max(-(-len(blocks) // _RUNS), 1)
    runs = [blocks[first : first + size] for first in range(0, len(blocks), size)]
    whole = _Sums(starts)
    for sums in in_order(summed, runs, "Taking periodograms"):
        whole.join(sums)
    return {whitening: whole.periodograms(whitening, frequency) for whitening in whole.whitenings}


class _Sums:
    """Of successive blocks. A matrix is kept as its lower triangle, row after row."""

    def __init__(self, starts: Int[np.ndarray, " bins"]) -> None:
        self._starts = starts
        self._blocks: list[_Binned] = []
        self._fine: dict[tuple[str, Whitening | None], Inexact[np.ndarray, "... nf"]] = {}

    @property
    def whitenings(self) -> list[Whitening]:
        return list(self._blocks[0].totals) if self._blocks else []

    def add(self, block: range, whitened: Whitened) -> None:
        share, totals, jacobians = whitened.share, {}, {}
        self._add("count", None, share.copy())
        self._add("squares", None, share**2)
        if whitened.leaks is not None:
            self._add("leaks", None, 1.0 * whitened.leaks)
        for whitening, dft in whitened.dft.items():
            products = _lower_products(dft, share)
            jacobian = share * whitened.log_jacobian[whitening]
            totals[whitening] = sum_by_bin(products.T, self._starts)
            jacobians[whitening] = sum_by_bin(jacobian, self._starts)
            self._add("total", whitening, products)
            self._add("jacobian", whitening, jacobian)
        counts = sum_by_bin(share, self._starts)
        self._blocks.append(_Binned(block, whitened.centre, totals, jacobians, counts))

    def join(self, later: "_Sums") -> None:
        self._blocks += later._blocks
        for (name, whitening), values in later._fine.items():
            self._add(name, whitening, values)

    def periodograms(
        self, whitening: Whitening, frequency: Float[np.ndarray, " nf"]
    ) -> Periodograms:
        count, squares = (self._fine[name, None].real for name in ("count", "squares"))
        total, jacobian = (self._fine[name, whitening] for name in ("total", "jacobian"))
        fine = Cells(frequency, hermitian(total.T), count, jacobian.real)
        by_block = BlockCells(
            frequency=mean_frequencies(frequency, count, self._starts),
            spans=np.array([(each.block.start, each.block.stop) for each in self._blocks]),
            centre=np.array([each.centre for each in self._blocks]),
            total=hermitian(np.array([each.totals[whitening] for each in self._blocks])),
            count=np.array([each.counts for each in self._blocks]),
            log_jacobian=np.array([each.log_jacobians[whitening] for each in self._blocks]),
        )
        return Periodograms(
            fine=fine,
            copies=count**2 / np.where(squares > 0, squares, 1.0),
            leaks=self._fine.get(("leaks", None), 0 * count).real > 0,
            by_block=by_block,
            starts=self._starts,
        )

    def _add(
        self, name: str, whitening: Whitening | None, values: Inexact[np.ndarray, "... nf"]
    ) -> None:
        """The first `values` become the sum, and are changed by later ones."""
        if (name, whitening) in self._fine:
            self._fine[name, whitening] += values
        else:
            self._fine[name, whitening] = values


def _lower_products(
    dft: Complex[np.ndarray, "p nf"], weight: Float[np.ndarray, " nf"]
) -> Complex[np.ndarray, "pairs nf"]:
    """`weight · d_i conj(d_j)` for j ≤ i, row after row."""
    weighted = dft.conj()
    weighted *= weight
    pairs = np.transpose(np.tril_indices(len(dft)))
    products = np.empty((len(pairs), dft.shape[1]), complex)
    for product, (i, j) in zip(products, pairs, strict=True):
        np.multiply(dft[i], weighted[j], out=product)
    return products


def hermitian(lower: Complex[np.ndarray, "... pairs"]) -> Complex[np.ndarray, "... p p"]:
    """The matrices whose lower triangles are given."""
    n_channels = int(np.sqrt(2 * lower.shape[-1]))
    matrices = np.empty((*lower.shape[:-1], n_channels, n_channels), complex)
    for pair, (i, j) in enumerate(zip(*np.tril_indices(n_channels), strict=True)):
        matrices[..., i, j] = lower[..., pair] if i > j else lower[..., pair].real
        matrices[..., j, i] = matrices[..., i, j].conj()
    return matrices
