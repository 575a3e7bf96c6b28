"""Sums of the blocks' periodogram matrices: at each Fourier frequency, and block by block."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from lisanoise_psd._parallel import in_order
from lisanoise_psd.wishart.bins import WishartBins, sum_by_bin

View = TypeVar("View", bound=Hashable)

_RUNS = 12  # of blocks, at most, which threads sum apart; a slow block then holds up no other run


@dataclass(frozen=True)
class Whitened(Generic[View]):
    """One block's coefficients, under each whitening that is wanted."""

    dft: Mapping[View, Complex[np.ndarray, "p nf"]]
    log_jacobian: Mapping[View, Float[np.ndarray, " nf"]]  # 2 log |det| of the whitening
    share: Float[np.ndarray, " nf"]  # of the block's information; 0 where it has none to give
    centre: float  # samples of the series
    leaks: Bool[np.ndarray, " nf"] | None = None  # under the block's usual window


@dataclass(frozen=True)
class History:
    """Coarse Wishart bins for each block that holds data."""

    blocks: list[range]
    centre: Float[np.ndarray, " blocks"]  # samples of the series
    starts: Int[np.ndarray, " bins"]  # each bin's first Fourier frequency
    total: Complex[np.ndarray, "blocks bins p p"]
    count: Float[np.ndarray, "blocks bins"]


@dataclass(frozen=True)
class Periodograms:
    """All blocks under one whitening."""

    fine: WishartBins  # at each Fourier frequency
    # The degrees of freedom of one frequency by itself. They exceed its count, which is discounted
    # for the correlation that a window puts between neighbours.
    copies: Float[np.ndarray, " nf"]
    log_jacobian: Float[np.ndarray, " nf"]  # summed like the counts
    history: History
    leaks: Bool[np.ndarray, " nf"]  # under the usual window of some block


class _Binned(NamedTuple, Generic[View]):
    block: range
    centre: float
    totals: dict[View, Complex[np.ndarray, "bins pairs"]]
    counts: Float[np.ndarray, " bins"]


def accumulate(
    whiten: Callable[[range], Whitened[View] | None],
    blocks: Sequence[range],
    frequency: Float[np.ndarray, " nf"],
    starts: Int[np.ndarray, " bins"],
) -> dict[View, Periodograms]:
    """Sum over `blocks`. The history is binned at `starts`. Empty if no block holds data."""

    def summed(run: Sequence[range]) -> _Sums[View]:
        sums: _Sums[View] = _Sums(starts)
        for block in run:
            if (whitened := whiten(block)) and whitened.share.any():
                sums.add(block, whitened)
        return sums

    size = max(-(-len(blocks) // _RUNS), 1)
    runs = [blocks[first : first + size] for first in range(0, len(blocks), size)]
    whole: _Sums[View] = _Sums(starts)
    for sums in in_order(summed, runs, "Taking periodograms"):
        whole.join(sums)
    return {view: whole.periodograms(view, frequency) for view in whole.views}


class _Sums(Generic[View]):
    """Of successive blocks. A matrix is kept as its lower triangle, row after row."""

    def __init__(self, starts: Int[np.ndarray, " bins"]) -> None:
        self._starts = starts
        self._blocks: list[_Binned[View]] = []
        self._fine: dict[tuple[str, View | None], Inexact[np.ndarray, "... nf"]] = {}

    @property
    def views(self) -> list[View]:
        return list(self._blocks[0].totals) if self._blocks else []

    def add(self, block: range, whitened: Whitened[View]) -> None:
        share, binned = whitened.share, {}
        self._add("count", None, share.copy())
        self._add("squares", None, share**2)
        if whitened.leaks is not None:
            self._add("leaks", None, 1.0 * whitened.leaks)
        for view, dft in whitened.dft.items():
            products = _lower_products(dft, share)
            binned[view] = sum_by_bin(products.T, self._starts)
            self._add("total", view, products)
            self._add("jacobian", view, share * whitened.log_jacobian[view])
        self._blocks.append(
            _Binned(block, whitened.centre, binned, sum_by_bin(share, self._starts))
        )

    def join(self, later: "_Sums[View]") -> None:
        self._blocks += later._blocks
        for (name, view), values in later._fine.items():
            self._add(name, view, values)

    def periodograms(self, view: View, frequency: Float[np.ndarray, " nf"]) -> Periodograms:
        count, squares = (self._fine[name, None].real for name in ("count", "squares"))
        blocks, centres, totals, counts = zip(*self._blocks, strict=True)
        total = hermitian(np.array([each[view] for each in totals]))
        return Periodograms(
            WishartBins(frequency, hermitian(self._fine["total", view].T), count),
            count**2 / np.where(squares > 0, squares, 1.0),
            self._fine["jacobian", view].real,
            History(list(blocks), np.array(centres), self._starts, total, np.array(counts)),
            self._fine.get(("leaks", None), 0 * count).real > 0,
        )

    def _add(self, name: str, view: View | None, values: Inexact[np.ndarray, "... nf"]) -> None:
        """The first `values` become the sum, and are changed by later ones."""
        if (name, view) in self._fine:
            self._fine[name, view] += values
        else:
            self._fine[name, view] = values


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
