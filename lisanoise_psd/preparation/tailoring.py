"""Suit the design to the data where no spline could make up the difference.

At low frequency T is so quiet that three things change it by orders of magnitude: whether the
readouts' noise rises there, a little of A and E that has got into it, and aliases or rounding.
A and E are too loud for the last two to matter.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd.inference.laplace import MAX_STEPS, TOLERANCE
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.preparation.outline import Outline
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.matrices import diagonal, sandwich
from lisanoise_psd.series.significance import LEVEL
from lisanoise_psd.tdi.conventions import NOMINAL_ARM

_LOGGER = logging.getLogger(__name__)

_TIANQIN: dict[str, Any] = {
    "test_mass": 1e-15,
    "oms": 1e-12,
    "test_mass_knee": 1e-4,
    "oms_knee": 0.0,
}
_SHORT = 2.0  # s
_FLOORED = np.log(8.0)  # in power; links of other levels explain up to about 5
_FLATTER = 0.5  # of the scatter about LISA's baseline, which the other must leave
_UNCORRELATED = 1e-3  # Hz; below it A and E have the test masses' noise, and T the readouts'
_CELL = 16  # probes that share a level
_MIN_ADDED = 0.15  # of T's power at the lowest frequencies
_SKY_SEEN = 1.5e-3  # Hz
_SKIES = np.append(0.0, np.geomspace(0.01, 100, 41))


def tailored(design: Design, outline: Outline, band: Interval, moving: bool) -> Design:
    """The design for this data. Arms that are `moving` leave no constant admixture."""
    band = outline.unspoiled(band)
    if not outline.has_t:
        return _nearer_baseline(design, outline, band)

    def unmixed(baseline: Design) -> tuple[tuple[float, float], Outline]:
        shares = (0.0, 0.0) if moving else _admixture(baseline, outline, band)
        unmixing = np.eye(3) - np.outer([0, 0, 1], [*shares, 0])
        return shares, replace(outline, total=sandwich(unmixing, outline.total))

    shares, rest = unmixed(design)
    if (nearer := _nearer_baseline(design, rest, band)) is not design:
        shares, rest = unmixed(nearer)  # whose steeper T weights the frequencies better
    if any(shares):
        _LOGGER.info("T holds %.2g of A and %.2g of E, which the whitening takes out", *shares)
    return replace(nearer, admixture=shares, white=_white(nearer, rest, band))


def with_sky(design: Design, outline: Outline, band: Interval) -> Design:
    """With the multiple of the Galaxy that A and E show at low frequency, if they show any."""
    frequency = outline.frequency
    used = (frequency >= outline.unspoiled(band)[0]) & (frequency <= min(band[1], _SKY_SEEN))
    if used.sum() < _CELL / 2:
        return design
    sky, noise = (diagonal(of(frequency[used]))[:, 0] for of in (design.galaxy, design.spectrum))
    left = outline.relative(design)[0, used] - np.log1p(_SKIES[:, None] * sky / noise)
    scatter = left.var(1)
    gain = used.sum() / 2 * np.log(scatter[0] / scatter.min())
    return replace(design, sky=float(_SKIES[scatter.argmin()])) if gain > -np.log(LEVEL) else design


def plainest(design: Design) -> Design:
    """What the instrument alone would give. Arms as short as TianQin's imply its baseline."""
    design = replace(design, admixture=(0.0, 0.0), white=0.0)
    return _tianqin(design) if np.mean(design.model.arms) < _SHORT else design


def _tianqin(design: Design) -> Design:
    # Shorter arms make T quieter, as the square of their length.
    shorter = float(np.mean(design.model.arms)) / NOMINAL_ARM
    return replace(design, model=replace(design.model, **_TIANQIN), floor=Design.floor * shorter**2)


def _white(design: Design, outline: Outline, band: Interval) -> float:
    """The level of T in the lowest octave, at the design's scale, if that is a floor.

    A floor lies far above the design, and does not rise as the instrument's T does.
    """
    frequency, relative = outline.frequency, outline.relative(design)
    lowest, second = ((frequency >= low) & (frequency <= 2 * low) for low in (band[0], 2 * band[0]))
    middle = (frequency >= _UNCORRELATED) & (frequency <= min(band[1], outline.top))
    if not (lowest.any() and second.any() and middle.any()):
        return 0.0
    gain, level = np.median(relative[0, middle]), np.median(outline.level[1, lowest])
    rises = np.median(outline.level[1, second]) > level + np.log(2.5)
    if rises or np.median(relative[1, lowest]) < gain + _FLOORED:
        return 0.0
    return float(np.exp(level - gain))


def _nearer_baseline(design: Design, outline: Outline, band: Interval) -> Design:
    """LISA's, unless the arms are short and TianQin's follows the data's shape far better."""
    if np.mean(design.model.arms) >= _SHORT:
        return design
    other = _tianqin(design)
    frequency = np.geomspace(band[0], max(min(band[1], outline.fall), band[0]), 64)

    def scatter(candidate: Design) -> float:
        relative = outline.relative(candidate)
        ratio = relative[1] - relative[0] if outline.has_t else relative[0]
        return float(np.std(np.interp(frequency, outline.frequency, ratio)))

    return other if scatter(other) < _FLATTER * scatter(design) else design


def _admixture(design: Design, outline: Outline, band: Interval) -> tuple[float, float]:
    """The constant shares of A and E that explain most of T, if any do.

    Gains that differ by 0.1%, or arms that are unknown by as much, double T at 0.1 mHz.
    """
    used = np.flatnonzero((outline.probes >= band[0]) & (outline.probes <= _UNCORRELATED))
    used = used[: len(used) // _CELL * _CELL]
    if not len(used):
        return 0.0, 0.0
    root = design.root(outline.probes[used])
    # The combination of channels in which the design has only what A and E do not share.
    quiet = np.linalg.inv(np.linalg.qr(root.conj().swapaxes(1, 2))[1].conj().swapaxes(1, 2))[:, 2]
    terms = np.zeros((len(used), 3, 3), complex)
    terms[:, 0, 0], terms[:, 1, 1], terms[:, 2] = quiet[:, 2], quiet[:, 2], quiet
    products = (terms @ outline.total[used] @ terms.conj().swapaxes(1, 2)).real
    cells = products.reshape(-1, _CELL, 3, 3).sum(1)

    def left(shares: Float[np.ndarray, " 2"]) -> Float[np.ndarray, " cells"]:
        weights = np.append(-shares, 1.0)
        return np.maximum(weights @ cells @ weights, 1e-14 * cells[:, 2, 2])

    shares = np.zeros(2)
    for _ in range(MAX_STEPS):
        pooled = np.tensordot(1 / (before := left(shares)), cells, 1)
        shares = np.linalg.lstsq(pooled[:2, :2], pooled[:2, 2])[0]
        if np.log(before / left(shares)).sum() * _CELL * outline.count < TOLERANCE:
            break
    gain = np.log(cells[:, 2, 2] / left(shares)).sum() * _CELL * outline.count / 2
    added = shares @ cells[0, :2, :2] @ shares / left(shares)[0]
    # Test masses of unequal levels leave this much in T by themselves, and not as a constant.
    natural = (4 * np.pi * band[0] * np.mean(design.model.arms)) ** 2
    if not (gain > -np.log(LEVEL) and added > _MIN_ADDED and np.hypot(*shares) > natural):
        return 0.0, 0.0
    return float(shares[0]), float(shares[1])
