"""The data as the budget sees it, and its likelihood.

A source is no Gaussian noise, but shows only in A and E. So the likelihood is split as
`p(T) p(A, E | T)`, and each tile's second factor is raised to a power from 0 to 1, its *trust*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lisanoise_psd._memo import Memo
from lisanoise_psd.instrument.catalogue import Catalogue
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.models.budget.parts import OF_INSTRUMENT, OF_SKY, to_reals, whitened_parts
from lisanoise_psd.series.matrices import AnyArray
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.tdi.orbits import YEAR
from lisanoise_psd.wishart.bins import sum_by_bin
from lisanoise_psd.wishart.timed_bins import TimedBins

_KEPT_BYTES = 2**27  # the parts of a year's blocks, each with its own arms
_SEASONS = 26  # at most: blocks at the same time of year are summed, as their sky is the same


class Sums(NamedTuple):
    """Wishart sums, with the parts' matrices averaged like them."""

    instrument: Float[AnyArray, "#nt nf instrument k"]
    sky: Float[AnyArray, "#nt 4 nf k"]
    known: Float[AnyArray, "#nt nf k"]  # what other blocks account for
    total: Float[AnyArray, "nt nf k"]  # times the trust
    count: Float[AnyArray, "nt nf"]
    spare_power: Float[AnyArray, "nt nf"]  # T's, times what the trust lacks
    spare_count: Float[AnyArray, "nt nf"]

    def matrices(
        self,
        links: Float[AnyArray, "nf instrument"],
        sky: Float[AnyArray, " nf"],
        modulation: Float[AnyArray, "_ 4"] | None,
    ) -> Float[AnyArray, "_ nf k"]:
        """For these amplitudes. The `modulation` of the sky's parts is None if there is no sky."""
        instrument = (links[None, :, None] @ self.instrument)[:, :, 0] + self.known
        if modulation is None:
            return instrument
        flat = self.sky.reshape(len(self.sky), 4, self.sky.shape[2] * self.sky.shape[3])
        shape = modulation @ flat[0] if len(flat) == 1 else modulation[:, None] @ flat
        return instrument + sky[:, None] * shape.reshape(len(shape), *self.sky.shape[2:])

    def log_likelihood(self, matrices: Float[AnyArray, "_ nf k"]) -> Float[AnyArray, ""]:
        """Return that of `trusted_log_likelihood`."""
        xp = matrices.__array_namespace__()
        entries, totals = (xp.unstack(each, axis=-1) for each in (matrices, self.total))
        return trusted_log_likelihood(entries, totals, *self[4:])


def trusted_log_likelihood(
    entries: Sequence[Float[AnyArray, "#nt nf"]],
    totals: Sequence[Float[AnyArray, "nt nf"]],
    count: Float[AnyArray, "nt nf"],
    spare_power: Float[AnyArray, "nt nf"],
    spare_count: Float[AnyArray, "nt nf"],
) -> Float[AnyArray, ""]:
    """Return `−Σ [N log det S + tr(adj(S) Y) / det S + N′ log S_TT + Y′ / S_TT]`.

    S and Y are given by their k `entries` and `totals`, which XLA then fuses. N′ and Y′ are spare.
    """
    xp = entries[0].__array_namespace__()
    determinant, adjugate = _adjugate(entries)
    # Where there is no data, nothing keeps a loose sky from making the matrix singular.
    determinant = xp.where(count > 0, determinant, 1.0)
    trace = sum(entry * total for entry, total in zip(adjugate, totals, strict=True))
    value = count * xp.log(determinant) + trace / determinant
    if len(entries) == 9:
        value = value + spare_count * xp.log(entries[2]) + spare_power / entries[2]
    return -value.sum()


def has_inverse(matrices: Float[np.ndarray, "nt nf k"]) -> bool:
    """Whether all are positive definite. An excess below zero can turn two eigenvalues at once."""
    entries = np.unstack(matrices, axis=-1)
    determinant, adjugate = _adjugate(entries)
    return bool(np.all((entries[1] > 0) & (adjugate[0] > 0) & (determinant > 0)))


def _adjugate(
    entries: Sequence[Float[AnyArray, "nt nf"]],
) -> tuple[Float[AnyArray, "nt nf"], list[Float[AnyArray, "nt nf"]]]:
    """The determinant, and the adjugate in the coordinates of `to_reals`."""
    if len(entries) == 4:
        a, b, xr, xi = entries
        return a * b - (xr * xr + xi * xi) / 2, [b, a, -xr, -xi]
    (a, b, c, xr, yr, zr, xi, yi, zi), root = entries, 0.5**0.5
    adjugate = [
        b * c - (zr * zr + zi * zi) / 2,
        a * c - (yr * yr + yi * yi) / 2,
        a * b - (xr * xr + xi * xi) / 2,
        root * (yr * zr + yi * zi) - c * xr,
        root * (xr * zr - xi * zi) - b * yr,
        root * (yr * xr + yi * xi) - a * zr,
        root * (yi * zr - yr * zi) - c * xi,
        root * (xr * zi + xi * zr) - b * yi,
        root * (yi * xr - yr * xi) - a * zi,
    ]
    crosses = xr * adjugate[3] + yr * adjugate[4] + xi * adjugate[6] + yi * adjugate[7]
    return a * adjugate[0] + crosses / 2, adjugate


@dataclass(frozen=True, kw_only=True)
class Tiles:
    """A few times of year, by the bins in frequency."""

    catalogue: Catalogue  # whose noises the parts begin with
    frequency: Float[np.ndarray, " nf"]  # Hz
    block_time: Float[np.ndarray, " blocks"]  # s
    blend: Float[np.ndarray, "nt blocks"]  # each block's share of each time
    parts: Float[np.ndarray, "#nt nf parts k"]
    known: Float[np.ndarray, "#nt nf k"]
    total: Float[np.ndarray, "nt nf k"]
    count: Float[np.ndarray, "nt nf"]
    trust: Float[np.ndarray, "nt nf"]

    @cached_property
    def by_time(self) -> Sums:
        """Each time by itself."""
        spare = (1 - self.trust) * (self.total.shape[-1] == 9)
        trusted = self.trust[..., None] * self.total, self.trust * self.count
        spares = spare * self.total[..., 2], spare * self.count
        return Sums(*_apart(self.parts), self.known, *trusted, *spares)

    @cached_property
    def summed(self) -> Sums:
        """All as one time. That loses nothing unless the sky changes, and little if the arms do."""
        parts, sums = self.parts, self.by_time[3:]
        if len(parts) > 1:
            parts = np.einsum("tf,tfck->fck", _shares(self.count), parts)[None]
        known = np.sum(_shares(self.count)[..., None] * self.known, 0, keepdims=True)
        return Sums(*_apart(parts), known, *(each.sum(0, keepdims=True) for each in sums))

    @cached_property
    def known_variation(self) -> Float[np.ndarray, " nf"]:
        """How much the known noise changes in time, beside the data's mean power."""
        power = self.total.sum(0)[:, :2].min(1) / self.count.sum(0).clip(1e-9)
        return np.ptp(self.known, 0).max(1) / np.where(power > 0, power, np.inf)

    def at(self, time: int) -> "Tiles":
        """One time alone, wholly trusted."""
        own = slice(time, time + 1)
        return replace(
            self,
            blend=self.blend[own],
            parts=self.parts[own] if len(self.parts) > 1 else self.parts,
            known=self.known[own] if len(self.known) > 1 else self.known,
            total=self.total[own],
            count=self.count[own],
            trust=np.ones(self.count[own].shape),
        )

    def trusting(self, trust: Float[np.ndarray, "nt nf"]) -> "Tiles":
        """The same data, with that trust."""
        return replace(self, trust=trust)


class CellParts:
    """The parts' matrices in each block's cells. They serve for every step of a chain."""

    def __init__(
        self, bins: TimedBins, design: Design, geometry: Geometry, catalogue: Catalogue
    ) -> None:
        self._design, self._frequency, self.catalogue = design, bins.cells.frequency, catalogue
        self.arms = [geometry.at(t) for t in bins.time.tolist()]
        self._kept = Memo[tuple[np.ndarray]](_KEPT_BYTES)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kept": Memo(_KEPT_BYTES)}

    def serve(self, other: "CellParts") -> bool:
        """Whether these are the `other` ones too."""
        return self.arms == other.arms and np.array_equal(self._frequency, other._frequency)

    def of(self, block: int) -> Float[np.ndarray, "cells parts k"]:
        """For that block's arms."""
        arms, cells = self.arms[block], (self._frequency, self.catalogue)
        return self._kept.get(arms, lambda: (whitened_parts(self._design.at(arms), *cells),))[0]


def tiles_of(
    bins: TimedBins, parts: CellParts, n_seasons: int = _SEASONS, period: float = YEAR
) -> Tiles:
    """Sum the blocks' cells into the `bins`, and average the parts over the same cells.

    The seasons divide a `period` in seconds.
    """
    cells, time = bins.cells, bins.time
    season = np.arange(len(time))
    if len(time) > n_seasons:
        phase = (time - time[0] + (time[1] - time[0]) / 2) % period
        season = np.unique((phase * n_seasons / period).astype(int), return_inverse=True)[1]
    member = season == np.arange(season.max() + 1)[:, None]

    def binned(values: Float[np.ndarray, "cells ..."]) -> Float[np.ndarray, "nf ..."]:
        return sum_by_bin(values, bins.starts)

    def mean_parts(blocks: np.ndarray) -> Float[np.ndarray, "nf parts k"]:
        by_arms: dict[int, np.ndarray] = {}  # under the first block that has them
        for block in blocks:
            first = parts.arms.index(parts.arms[block])
            by_arms[first] = by_arms.get(first, 0) + cells.count[block] + 1e-12
        weighted = sum(
            binned(count[:, None, None] * parts.of(block)) for block, count in by_arms.items()
        )
        weight = binned(np.sum(list(by_arms.values()), 0))
        mean = weighted / weight.clip(1e-300)[:, None, None]
        # An empty bin counts for nothing, but its matrix must have an inverse.
        filled = np.flatnonzero(weight)
        return mean[filled[np.searchsorted(filled, np.arange(len(mean))).clip(max=len(filled) - 1)]]

    groups = list(map(np.flatnonzero, member))
    count = np.array([binned(cells.count[blocks].sum(0)) for blocks in groups])
    known = np.zeros((1, len(bins.frequency), cells.total.shape[-1] ** 2))
    if bins.known is not None:
        weighted = cells.count[..., None] * to_reals(bins.known)
        known = (
            np.array([binned(weighted[g].sum(0)) for g in groups]) / count.clip(1e-300)[..., None]
        )
    return Tiles(
        catalogue=parts.catalogue,
        frequency=bins.frequency,
        block_time=time,
        blend=_shares(member.T * cells.count.sum(1)[:, None]).T,
        parts=np.array(
            [
                mean_parts(g)
                for g in (groups if len(set(parts.arms)) > 1 else [np.arange(len(time))])
            ]
        ),
        known=known,
        total=np.array([binned(to_reals(cells.total[blocks].sum(0))) for blocks in groups]),
        count=count,
        trust=np.ones(count.shape),
    )


def _apart(
    parts: Float[np.ndarray, "nt nf parts k"],
) -> tuple[Float[np.ndarray, "nt nf instrument k"], Float[np.ndarray, "nt 4 nf k"]]:
    """Each laid out for its product with the amplitudes."""
    return parts[:, :, OF_INSTRUMENT].copy(), parts[:, :, OF_SKY].swapaxes(1, 2).copy()


def _shares(count: Float[np.ndarray, "n m"]) -> Float[np.ndarray, "n m"]:
    """Of each column; equal where it is empty."""
    padded = count + 1e-12
    return padded / padded.sum(0)
