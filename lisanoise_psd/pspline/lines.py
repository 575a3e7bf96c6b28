"""Lines on top of the smooth fit: each is one matrix times a profile of steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import special

from lisanoise_psd.pspline.bins import WishartBins, sandwich, select
from lisanoise_psd.pspline.intervals import outside
from lisanoise_psd.pspline.leakage import Spectrum
from lisanoise_psd.pspline.line_search import Feature

_STEP_DEVIANCE = 6.0  # that a further step in the profile must gain
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Line:
    """What a line adds to the spectral matrix of the fitted channels."""

    feature: Feature
    edges: Float[np.ndarray, " steps+1"]  # Hz
    height: Float[np.ndarray, " steps"]
    spread: Float[np.ndarray, " steps"]  # the standard error of the log of each height
    count: Float[np.ndarray, " steps"]  # periodograms
    matrix: Complex[np.ndarray, "p p"]  # positive semi-definite

    def quantile(self, share: float) -> float:
        """The frequency, in Hz, below which `share` of the line's power lies."""
        cumulative = np.append(0.0, np.cumsum(self.height * np.diff(self.edges)))
        return float(np.interp(share * cumulative[-1], cumulative, self.edges))


def add_lines(
    smooth: Complex[np.ndarray, "*n nf p p"],
    lines: Sequence[Line],
    frequency: Float[np.ndarray, " nf"],
    draws: Int[np.ndarray, " n"] | None = None,
) -> Complex[np.ndarray, "*n nf p p"]:
    """Add the lines to `smooth`, in place. Each of `draws` gets heights of its own."""
    for line in lines:
        inside = np.flatnonzero((frequency >= line.edges[0]) & (frequency < line.edges[-1]))
        if not len(inside):
            continue
        step = np.searchsorted(line.edges, frequency[inside], "right") - 1
        height = line.height[step]
        if draws is not None:
            # A quasi-random sequence, as a saved fit must not depend on a generator's stream.
            uniform = (0.5 + _GOLDEN * draws[:, None] + 2**0.5 * step) % 1
            height = height * np.exp(line.spread[step] * special.ndtri(uniform))
        smooth[..., inside, :, :] += height[..., None, None] * line.matrix
    return smooth


def measure_lines(
    fine: WishartBins, features: Sequence[Feature], smooth: Spectrum, diagonal: bool
) -> tuple[Line, ...]:
    """Measure each feature's excess over the `smooth` fit and the lines before it."""
    resolution = np.diff(fine.frequency).min()
    lines: list[Line] = []
    for index, feature in enumerate(features):
        near = slice(*np.searchsorted(fine.frequency, feature.extent))
        part = WishartBins(fine.frequency[near], fine.total[near], fine.count[near])
        in_core = ~outside(part.frequency, [feature.core])
        alone = outside(part.frequency, [later.extent for later in features[index + 1 :]])
        keep = (alone | in_core) & (part.count > 0)
        part, in_core = select(part, keep), in_core[keep]
        if not in_core.any():
            continue
        background = add_lines(smooth(part.frequency), lines, part.frequency)
        mean = part.total / part.count[:, None, None]
        excess = (mean - background)[in_core].sum(0)
        if diagonal:
            excess *= np.eye(len(excess))
        root = np.linalg.cholesky(background[in_core].mean(0))
        values, vectors = np.linalg.eigh(sandwich(np.linalg.inv(root), excess))
        if values[-1] <= 0:
            continue
        matrix = sandwich(root @ vectors, np.diag(values.clip(0) / values[-1]))
        # The profile is measured in the combination of channels in which the line is loudest.
        probe = vectors[:, -1:].conj().T @ np.linalg.inv(root)
        floor = sandwich(probe, background)[:, 0, 0].real
        ratio = sandwich(probe, mean)[:, 0, 0].real / floor
        starts = np.array(_steps(ratio * part.count, part.count))
        count = np.add.reduceat(part.count, starts)
        above = np.maximum(np.add.reduceat(ratio * part.count, starts) / count - 1, 0.0)
        if above.any():
            height = above * np.add.reduceat(floor * part.count, starts) / count
            spread = np.minimum((1 + 1 / np.maximum(above, 1e-9)) / np.sqrt(count), 1.0)
            between = (part.frequency[starts[1:]] + part.frequency[starts[1:] - 1]) / 2
            ends = part.frequency[[0, -1]] + np.array([-0.5, 0.5]) * resolution
            edges = np.concatenate([ends[:1], between, ends[1:]])
            if diagonal:
                matrix *= np.eye(len(matrix))
            lines.append(Line(feature, edges, height, spread, count, matrix))
    return tuple(lines)


def _steps(total: Float[np.ndarray, " n"], count: Float[np.ndarray, " n"]) -> list[int]:
    """The start of each run of equal level, by splitting while the gamma likelihood gains."""

    def cost(total: np.ndarray, count: np.ndarray) -> np.ndarray:
        return 2 * count * np.log(total / count)

    starts, pending = [], [(0, len(total))]
    while pending:
        start, stop = pending.pop()
        sums = total[start:stop], count[start:stop]
        left = cost(*(np.cumsum(values) for values in sums))
        right = cost(*(np.cumsum(values[::-1])[::-1] for values in sums))
        gain = left[-1] - left[:-1] - right[1:]
        if len(gain) and gain.max() > _STEP_DEVIANCE:
            split = start + 1 + int(gain.argmax())
            pending += [(start, split), (split, stop)]
        else:
            starts.append(start)
    return sorted(starts)
