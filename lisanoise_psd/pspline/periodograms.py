"""Sums of the blocks' periodogram matrices: at each Fourier frequency, and block by block."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from jaxtyping import Complex, Float, Int

from lisanoise_psd._parallel import in_order
from lisanoise_psd.pspline.bins import WishartBins, sum_by_bin

View = TypeVar("View", bound=Hashable)


@dataclass(frozen=True)
class Whitened(Generic[View]):
    """One block's coefficients, under each whitening that is wanted."""

    dft: Mapping[View, Complex[np.ndarray, "p nf"]]
    log_jacobian: Mapping[View, Float[np.ndarray, " nf"]]  # 2 log |det| of the whitening
    share: Float[np.ndarray, " nf"]  # of the block's information; 0 where it has none to give
    centre: float  # samples of the series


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


def accumulate(
    whiten: Callable[[range], Whitened[View] | None],
    blocks: Sequence[range],
    frequency: Float[np.ndarray, " nf"],
    starts: Int[np.ndarray, " bins"],
) -> dict[View, Periodograms]:
    """Sum over `blocks`. The history is binned at `starts`. Empty if no block holds data."""

    def products(block: range) -> tuple[Whitened[View], dict[View, list[np.ndarray]]] | None:
        whitened = whiten(block)
        if whitened is None or not whitened.share.any():
            return None
        fine = {view: lower_products(dft, whitened.share) for view, dft in whitened.dft.items()}
        return whitened, {view: [f, sum_by_bin(f.T, starts)] for view, f in fine.items()}

    count, squares = np.zeros((2, len(frequency)))
    totals: dict[View, np.ndarray] = {}
    jacobians: dict[View, np.ndarray] = {}
    coarse: dict[View, list[np.ndarray]] = {}
    used, centres, counts = [], [], []
    results = in_order(products, blocks, "Taking periodograms")
    for result, block in zip(results, blocks, strict=True):
        if result is None:
            continue
        whitened, sums = result
        count += whitened.share
        squares += whitened.share**2
        used.append(block)
        centres.append(whitened.centre)
        counts.append(sum_by_bin(whitened.share, starts))
        for view, (fine, binned) in sums.items():
            if view in totals:
                totals[view] += fine
            else:
                totals[view] = fine
            jacobians[view] = jacobians.get(view, 0) + whitened.share * whitened.log_jacobian[view]
            coarse.setdefault(view, []).append(binned)
    copies = count**2 / np.where(squares > 0, squares, 1.0)
    return {
        view: Periodograms(
            WishartBins(frequency, hermitian(totals[view].T), count),
            copies,
            jacobians[view],
            History(
                used, np.array(centres), starts, hermitian(np.array(coarse[view])), np.array(counts)
            ),
        )
        for view in totals
    }


def lower_products(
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
