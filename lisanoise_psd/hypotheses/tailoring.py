"""Suit the design to the data where no spline could make up the difference.

At low frequency T is so quiet that two things change it by orders of magnitude: whether the
readouts' noise rises there, and whether a little of A and E has got into it.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd.hypotheses.outline import Outline
from lisanoise_psd.pspline.bins import sandwich
from lisanoise_psd.pspline.intervals import Interval
from lisanoise_psd.references.design import Design
from lisanoise_psd.tdi.conventions import NOMINAL_ARM

_LOGGER = logging.getLogger(__name__)

_TIANQIN: dict[str, Any] = {
    "test_mass": 1e-15,
    "oms": 1e-12,
    "test_mass_knee": 1e-4,
    "oms_knee": 0.0,
}
_FLATTER = 0.5  # of the scatter about LISA's baseline, which the other must leave
_UNCORRELATED = 1e-3  # Hz; below it A and E have the test masses' noise, and T the readouts'
_CELL = 16  # probes that share a level
_MIN_REDUCTION = 0.15  # of the log of T's power, on average
_MIN_GAIN = 30.0  # in the log-likelihood, at half of the periodograms' count
_STEPS = 12


def tailored(design: Design, outline: Outline, band: Interval, moving: bool) -> Design:
    """The design for this data. Arms that are `moving` leave no constant admixture."""
    shares = (0.0, 0.0) if moving else _admixture(design, outline, band)
    unmixing = np.eye(3) - np.outer([0, 0, 1], [*shares, 0])
    unmixed = replace(outline, total=sandwich(unmixing, outline.total))
    return replace(_nearer_baseline(design, unmixed, band), admixture=shares)


def _nearer_baseline(design: Design, outline: Outline, band: Interval) -> Design:
    """LISA's baseline, unless TianQin's follows the ratio of T to A and E far better."""
    # Shorter arms make T quieter, as the square of their length.
    shorter = min(float(np.mean(design.model.arms)) / NOMINAL_ARM, 1.0)
    other = replace(
        design, model=replace(design.model, **_TIANQIN), floor=design.floor * shorter**2
    )
    frequency = np.geomspace(band[0], max(min(band[1], outline.fall), band[0]), 64)

    def scatter(candidate: Design) -> float:
        ratio = np.diff(outline.relative(candidate), axis=0)[0]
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
    for _ in range(_STEPS):
        pooled = np.tensordot(1 / left(shares), cells, 1)
        shares = np.linalg.lstsq(pooled[:2, :2], pooled[:2, 2])[0]
    reduction = np.log(cells[:, 2, 2] / left(shares)).mean()
    if not reduction > max(_MIN_REDUCTION, 2 * _MIN_GAIN / (len(used) * outline.count)):
        return 0.0, 0.0
    _LOGGER.info("T holds %.2g of A and %.2g of E, which the whitening takes out", *shares)
    return float(shares[0]), float(shares[1])
