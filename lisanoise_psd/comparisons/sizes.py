"""By how much one estimate differs from another: in each entry and band, and in each link."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from lisanoise_psd.comparisons.frame import Frame
from lisanoise_psd.comparisons.same_noise import Chances, band_of_tiles
from lisanoise_psd.comparisons.side import Side
from lisanoise_psd.inference.posterior import BAND_DRAWS, BAND_QUANTILES
from lisanoise_psd.models.budget.summary import BudgetSummary
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.series.significance import LEVEL, LIKELY, TOLERATED_BIAS
from lisanoise_psd.wishart.change_search import sidak

_IN_A_TILE = 3  # frequencies, which a fit's curves follow between


def grid_of(frame: Frame) -> Float[np.ndarray, " nf"]:
    """Return a few frequencies in each tile, in Hz, including those in the holes."""
    edges, along = frame.tile_edges, (np.arange(_IN_A_TILE) + 0.5) / _IN_A_TILE
    return (edges[:-1, None] + np.diff(edges)[:, None] * along).ravel()


@dataclass(frozen=True)
class Sizes:
    """The change `(b − a)_ij / √(a_ii a_jj)` of each of the matrix's real numbers."""

    a: Side
    b: Side
    independent: bool  # whether their errors are, so that the posteriors give the change's

    @cached_property
    def frequency(self) -> Float[np.ndarray, " nf"]:
        """In Hz."""
        return grid_of(self.a.frame)

    @cached_property
    def kept(self) -> Bool[np.ndarray, " nf"]:
        """Which of those are compared."""
        return self.a.frame.keeps(self.frequency)

    @cached_property
    def entries(self) -> dict[str, tuple[int, int, complex]]:
        """Each one's row and column, and the phase that makes it a real part."""
        names, kind = self.a.frame.holds.channels, self.a.frame.holds.cross_terms
        found: dict[str, tuple[int, int, complex]] = {c: (i, i, 1) for i, c in enumerate(names)}
        for i, j in combinations(range(len(names)), 2) if kind != "none" else ():
            found[f"Re {names[i]}{names[j]}"] = i, j, 1
            if kind == "complex":
                found[f"Im {names[i]}{names[j]}"] = i, j, -1j
        return found

    @cached_property
    def changes(self) -> Float[np.ndarray, "draws nf entries"]:
        """That of the estimates, and then any draws'. It is zero in the holes."""
        frequency = self.frequency[self.kept]
        a, b = self.a.central(frequency)[None], self.b.central(frequency)[None]
        if self.independent:
            drawn = paired_draws(*(side.draws(frequency, BAND_DRAWS) for side in (self.a, self.b)))
            a, b = np.concatenate([a, drawn[0]]), np.concatenate([b, drawn[1]])
        scale = np.sqrt(diagonal(a))
        relative = (b - a) / scale[..., None] / scale[..., None, :]
        found = np.zeros((len(a), len(self.frequency), len(self.entries)))
        found[:, self.kept] = np.stack(
            [(phase * relative[..., i, j]).real for i, j, phase in self.entries.values()], -1
        )
        return found

    def table(self, chances: Chances | None) -> pd.DataFrame:
        """Return a row for each entry in each band, and in any tile that stands out of its band."""
        frame, rows = self.a.frame, []
        band = band_of_tiles(frame)
        for index in range(band[-1] + 1):
            tiles = np.flatnonzero((band == index) & self.kept.reshape(len(band), -1).any(1))
            if not len(tiles):
                continue
            rows.append(self._rows(band == index, chances.bands[index] if chances else np.nan))
            alone = np.eye(len(band), dtype=bool)
            sizes = np.array([np.abs(self._mean(alone[tile])[0]).max() for tile in tiles])
            exceeds = sizes > max(2 * rows[-1].change.abs().max(), TOLERATED_BIAS)
            if chances:
                # In a band that differs, a change that only varies across it is no narrow feature.
                own = np.nan_to_num(chances.tiles[tiles], nan=1.0)
                own[~exceeds & (chances.bands[index] < LEVEL)] = 1.0
                tile, stands_out = tiles[own.argmin()], own.min() < LEVEL
            else:
                tile, stands_out = tiles[sizes.argmax()], exceeds.any()
            if stands_out:
                rows.append(self._rows(alone[tile], chances.tiles[tile] if chances else np.nan))
        return pd.concat(rows, ignore_index=True)

    def _mean(self, tiles: Bool[np.ndarray, " tiles"]) -> Float[np.ndarray, "draws entries"]:
        """Evenly in frequency, as the periodograms lie."""
        weight = np.repeat(np.diff(self.a.frame.tile_edges) * tiles, _IN_A_TILE) * self.kept
        return weight @ self.changes / weight.sum()

    def _rows(self, tiles: Bool[np.ndarray, " tiles"], p_value: float) -> pd.DataFrame:
        (change, *draws), edges = self._mean(tiles), self.a.frame.tile_edges
        lower, upper, deviation = np.full((3, len(change)), np.nan)
        if len(draws) > 1:
            (lower, upper), deviation = np.quantile(draws, BAND_QUANTILES[1:], 0), np.std(draws, 0)
        return pd.DataFrame(
            {
                "f_min": edges[:-1][tiles].min(),
                "f_max": edges[1:][tiles].max(),
                "entry": list(self.entries),
                "change": change,
                "lower": lower,
                "upper": upper,
                "p_value": p_value,
                "differs": (p_value < LEVEL) & ~(np.abs(change) < LIKELY * deviation),
            }
        )


def paired_draws(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return as many of each. Fits with one seed have draws that are alike, so b's are turned."""
    size = max(len(a), len(b))
    return a[np.arange(size) % len(a)], b[(np.arange(size) + (len(b) + 1) // 3) % len(b)]


def link_table(a: BudgetSummary, b: BudgetSummary, independent: bool) -> pd.DataFrame:
    """Return the change in amplitude of each noise of two budgets, or of an arm's two together.

    The p-values take the posteriors of the powers as normal, and are corrected for their number.
    """
    ones, others = a.tables["budget"].separated, b.tables["budget"].separated
    names = [name for name in ones.index if ones[name] and others.get(name, False)]
    names += [" + ".join(pair) for pair in a.catalogue.pairs if not set(pair) <= set(names)]
    first, second = paired_draws(a.powers[names].to_numpy(), b.powers[names].to_numpy())
    table = pd.DataFrame(
        {"change": np.sqrt(np.median(second, 0) / np.median(first, 0)) - 1},
        pd.Index(names, name="link"),
    ).assign(lower=np.nan, upper=np.nan, p_value=np.nan)
    if independent and min(len(a.powers), len(b.powers)) > 1:
        edges = np.sqrt(np.quantile(second / first, BAND_QUANTILES[1:], 0)) - 1
        sigmas = np.abs(np.mean(second - first, 0)) / np.sqrt(first.var(0) + second.var(0))
        p_value = sidak(2 * special.ndtr(-sigmas), len(names))
        table = table.assign(lower=edges[0], upper=edges[1], p_value=p_value)
    return table.assign(differs=table.p_value < LEVEL)
