"""Lines on top of the smooth fit: for each polarisation, a matrix times a profile of steps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int
from scipy import special

from lisanoise_psd.series.intervals import outside
from lisanoise_psd.series.matrices import outer, sandwich
from lisanoise_psd.series.window_kernel import MatrixAt
from lisanoise_psd.wishart.cells import Cells
from lisanoise_psd.wishart.deviates import hashed_normals
from lisanoise_psd.wishart.line_search import LineRegion
from lisanoise_psd.wishart.line_shares import shares

_STEP_DEVIANCE = 6.0  # that a further step in the profile must gain
_AXIS_DEVIANCE = 4.0  # for each channel: about what the loudest axis of pure noise reaches
_LEAST_RATIO = 1e-6  # beside a very loud axis, rounding can leave a quiet one with no power
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Line:
    """What a line adds to the fitted channels' matrix. Records with one region are one line."""

    region: LineRegion
    edges: Float[np.ndarray, " edges"]  # Hz; one more than the steps
    height: Float[np.ndarray, " steps"]
    spread: Float[np.ndarray, " steps"]  # the standard error of the log of each height
    count: Float[np.ndarray, " steps"]  # periodograms
    matrix: Inexact[np.ndarray, "p p"]  # positive semi-definite


def add_lines(
    smooth: Inexact[np.ndarray, "*draws nf p p"],
    lines: Sequence[Line],
    frequency: Float[np.ndarray, " nf"],
    draws: Int[np.ndarray, " n"] | None = None,
) -> Inexact[np.ndarray, "*draws nf p p"]:
    """Add the lines to `smooth`, in place. Each of `draws` gets heights of its own."""
    if not len(lines):
        return smooth
    order = np.argsort(frequency)
    ends = np.searchsorted(frequency[order], [(line.edges[0], line.edges[-1]) for line in lines])
    for index in np.flatnonzero(ends[:, 0] < ends[:, 1]).tolist():
        line, inside = lines[index], order[slice(*ends[index])]
        step = np.searchsorted(line.edges, frequency[inside], "right") - 1
        height = line.height[step]
        if draws is not None:
            height = height * np.exp(line.spread[step] * _deviates(index, step, draws))
        smooth[..., inside, :, :] += height[..., None, None] * line.matrix
    return smooth


def _deviates(
    index: int, steps: Int[np.ndarray, " nf"], draws: Int[np.ndarray, " n"]
) -> Float[np.ndarray, "n nf"]:
    """Independent standard normals for the steps of the line at `index` in a fit."""
    if not index:
        # The bands in saved files pin this sequence. It ties steps together, so a new fit's first
        # record has only one.
        return special.ndtri((0.5 + _GOLDEN * draws[:, None] + 2**0.5 * steps) % 1)
    return hashed_normals(index, steps, draws)


def measure_lines(
    fine: Cells, regions: Sequence[LineRegion], smooth: MatrixAt, diagonal: bool
) -> tuple[Line, ...]:
    """Measure what the data has beyond the `smooth` fit, in the extents of the `regions`.

    The excess at each frequency is shared out between the regions, so none of it counts twice.
    """
    regions = list(dict.fromkeys(regions))  # a refit names one for each record
    data = fine.select((fine.count > 0) & ~outside(fine.frequency, [f.extent for f in regions]))
    if not len(data.count):
        return ()
    resolution = np.diff(fine.frequency).min()
    floor = smooth(data.frequency)
    excess = data.total / data.count[:, None, None] - floor
    loudness = np.einsum("fii->f", np.linalg.solve(floor, excess)).real
    lines: list[Line] = []
    for region, near, share in shares(data.frequency, resolution, loudness, regions):
        own = _Excess(
            data.frequency[near], floor[near], share[:, None, None] * excess[near], data.count[near]
        )
        lines += _polarisations(region, own, resolution, diagonal)
    return (*_first_step_apart(lines[0]), *lines[1:]) if lines else ()


@dataclass(frozen=True)
class _Excess:
    """One region's part of the mean periodograms, and the smooth fit under it."""

    frequency: Float[np.ndarray, " nf"]  # Hz
    floor: Complex[np.ndarray, "nf p p"]
    matrix: Complex[np.ndarray, "nf p p"]
    count: Float[np.ndarray, " nf"]


def _polarisations(
    region: LineRegion, own: _Excess, resolution: float, diagonal: bool
) -> Iterator[Line]:
    """A profile for each principal axis of the summed excess, the loudest first.

    The cross-terms between those axes sum to zero, so the profiles hold every channel's power.
    """
    root = np.linalg.cholesky(own.floor.mean(0))
    if diagonal:
        root = np.diag(root.diagonal())
    inverse = np.linalg.inv(root)
    summed = sandwich(inverse, own.matrix.sum(0))
    if diagonal:
        axes = np.eye(len(root))[np.argsort(summed.diagonal().real)]
    else:
        axes = np.linalg.eigh(summed)[1].T
    # The axes are chosen for their power, so noise alone gives one of them some deviance.
    needed = 0.0
    for axis in axes[::-1]:
        probe, direction = axis.conj()[None] @ inverse, root @ axis
        floor, excess = (sandwich(probe, each)[:, 0, 0].real for each in (own.floor, own.matrix))
        ratio = np.maximum(1 + excess / floor, _LEAST_RATIO)
        starts = np.array(_steps(ratio * own.count, own.count))
        count = np.add.reduceat(own.count, starts)
        power = np.maximum(np.add.reduceat(excess, starts), 0.0)
        above = power / np.add.reduceat(floor, starts)
        deviance = 2 * count @ (above - np.log1p(above))
        if deviance > needed:
            edges = _edges(own.frequency, starts, resolution)
            spread = np.minimum((1 + 1 / np.maximum(above, 1e-9)) / np.sqrt(count), 1.0)
            height = power * resolution / np.diff(edges)
            yield Line(region, edges, height, spread, count, outer(direction[:, None]))
        needed = _STEP_DEVIANCE + _AXIS_DEVIANCE * len(axes)


def _edges(
    frequency: Float[np.ndarray, " nf"], starts: Int[np.ndarray, " steps"], resolution: float
) -> Float[np.ndarray, " steps+1"]:
    """In Hz, midway between the last frequency of a step and the first of the next."""
    between = (frequency[starts[1:]] + frequency[starts[1:] - 1]) / 2
    ends = frequency[[0, -1]] + np.array([-0.5, 0.5]) * resolution
    return np.concatenate([ends[:1], between, ends[1:]])


def _first_step_apart(line: Line) -> list[Line]:
    """The same line, with its first step as a record of its own: see `_deviates`."""
    parts = [slice(0, 1), slice(1, len(line.height))][: len(line.height)]
    return [
        replace(
            line,
            edges=line.edges[part.start : part.stop + 1],
            height=line.height[part],
            spread=line.spread[part],
            count=line.count[part],
        )
        for part in parts
    ]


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
