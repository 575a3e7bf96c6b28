"""Warnings that the data is not what its user may take it for."""

import logging
from collections import Counter
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from lisanoise_psd._amounts import DAY, EXAMINED
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.preparation.instrument import Instrument
from lisanoise_psd.preparation.noise_share import NoiseShare, noise_share
from lisanoise_psd.preparation.observation import Observation
from lisanoise_psd.preparation.outline import Outline
from lisanoise_psd.preparation.plan import Plan
from lisanoise_psd.preparation.tailoring import plainest
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Cut, Interval, Intervals
from lisanoise_psd.series.matrices import sandwich
from lisanoise_psd.series.significance import GROSS
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.tdi.conventions import CLEANABLE, SUSPECT, Basis
from lisanoise_psd.tdi.intake import Intake
from lisanoise_psd.tdi.joining import file_at
from lisanoise_psd.tdi.record import TDI, without_noise

_LOGGER = logging.getLogger(__name__)

_LOOSE_ARMS = 0.3  # the whitened change that the arms' error may cause at the lowest frequency
_LOUD_T = 20.0  # times its share in the design; links of other levels explain up to about 5
_READOUTS = 5e-3  # Hz; above it the readouts outweigh the test masses in T, on any of LISA's arms
_BLURRED = 4e-5  # Hz; 1 mHz is then cut on either side of a null


def report(
    seen: Observation,
    cuts: Sequence[Cut],
    instrument: Instrument | None,
    excised: Sequence[intervals.Interval],
) -> None:
    """Say how much of a TDI record is used, with which arms."""
    reasons = Counter(cut.reason for cut in cuts)
    _LOGGER.info(
        "%s: %.4g days in %d block(s), which is %.2f%% of the record; cut: %s",
        *(seen.name, seen.n_used * seen.dt / DAY, seen.n_blocks),
        100 * seen.n_used / seen.n_samples,
        ", ".join(f"{reason} ({count})" for reason, count in reasons.items()) or "nothing",
    )
    if instrument:
        _LOGGER.info("%s", instrument.geometry.describe())
    else:
        _LOGGER.warning(
            "%s shows no TDI nulls where its arms would put them, so it is fitted without "
            "whitening. If it does have nulls, check dt and use longer blocks.",
            seen.name,
        )
    if excised:
        listed = ", ".join(f"{1e3 * low:.3f}-{1e3 * high:.3f}" for low, high in excised[:12])
        more = ", ..." * (len(excised) > 12)
        _LOGGER.info("Left out, where leakage or other noise fills a null: %s%s mHz", listed, more)


def warn_of_tdi(intake: Intake, plan: Plan, outline: Outline, gaps: Intervals, span: range) -> None:
    """Each of the warnings below that applies."""
    instrument, band = plan.instrument, plan.grid.band
    clean, stretches = outline.unspoiled(band), intervals.complement(gaps, span.start, span.stop)
    longest = range(*stretches[np.diff(stretches).argmax()])
    _warn_of_rounding(intake, longest, outline, clean)
    basis: Basis = "AET" if outline.has_t else "AE"
    clocks = intake.tdi and _warn_of_cleanable(intake.name, intake.tdi, basis, longest, band)
    if instrument:
        _warn_of_units(intake, outline, instrument.design, band)
        if not outline.has_t:
            _warn_of_blur(intake.name, instrument.geometry)
            return
        _warn_of_loose_arms(instrument, plan.whitener.frequency[:1])
        if not clocks:  # which would be the cause
            _warn_of_loud_t(intake.name, outline, instrument.most_unequal(intake.duration), clean)


def _warn_of_cleanable(name: str, tdi: TDI, basis: Basis, stretch: range, band: Interval) -> bool:
    """Warn of the noises that the user can have subtracted. Return whether the clocks' is one."""
    tdi, stretch = file_at(tdi, stretch)
    if clocks := noise_share(name, tdi, "clock", basis, stretch, band):
        _warn_of_share(name, "clock", clocks)
        tdi = without_noise(tdi, "clock") or tdi  # or the clocks would hide the tilt
    if tilt := noise_share(name, tdi, "ttl", basis, stretch, band):
        _warn_of_share(name, "ttl", tilt, "without the clocks' noise, " * bool(clocks))
    return bool(clocks)


def _warn_of_share(name: str, noise: str, share: NoiseShare, condition: str = "") -> None:
    _LOGGER.warning(
        "%s: %s raises the power from %.2g to %.2g Hz. Near %.2g Hz it is %.2f%% of %s, which it "
        "makes %.3g times as loud. The fit includes that. Take it out with --clean %s "
        '(clean=["%s"]), or all such noises with --clean (clean=True).',
        *(name, condition + CLEANABLE[noise].name, *share.band, share.frequency),
        *(100 - 100 / share.factor, share.channel, share.factor, noise, noise),
    )


def _warn_of_units(intake: Intake, outline: Outline, design: Design, band: Interval) -> None:
    """Hz and fractional frequency cannot be mistaken for each other."""
    level = np.exp(np.median(outline.relative(design)[0, _cells(outline, band)]))
    if not 1 / SUSPECT < level < SUSPECT:
        _LOGGER.warning(
            "%s has %.0e times the noise power of LISA. Check that its units are really %r.",
            *(intake.name, level, intake.channels.units),
        )


def _warn_of_blur(name: str, geometry: Geometry) -> None:
    """Three channels would have placed each null, and followed it, far more closely."""
    if geometry.blur > _BLURRED and geometry.source == "nulls":
        _LOGGER.warning(
            "%s: without T, the nulls are placed only to %.2g mHz, so wide bands around them are "
            "left out, and the fit only bridges those. Give the arms or orbits to narrow them.",
            *(name, 1e3 * geometry.blur),
        )


def _warn_of_loose_arms(instrument: Instrument, lowest: Float[np.ndarray, " 1"]) -> None:
    """At low frequency a slight inequality of the arms leaks much of A and E into T."""
    geometry, design = instrument.geometry, instrument.design
    if geometry.source == "nominal":  # whatever they leak, the design's admixture has measured
        return
    stretch = 1 + geometry.error * np.array([1, 0, 0, 0, 0, 1])
    stretched = design.at(tuple(stretch * geometry.arms))
    ratio = sandwich(np.linalg.inv(design.root(lowest)), stretched.spectrum(lowest))
    if np.abs(np.linalg.eigvalsh(ratio) - 1).max() > _LOOSE_ARMS:
        _LOGGER.warning(
            "The arms are known only to %.1g s. Near %.1g Hz that can bias T and its "
            "cross-terms: give the arms, or raise f_min.",
            geometry.error * geometry.arms[0],
            lowest[0],
        )


def _warn_of_loud_t(name: str, outline: Outline, design: Design, band: Interval) -> None:
    """T is the first channel that processing spoils, as it is by far the quietest."""
    cells, (a_and_e, t) = _cells(outline, band), outline.relative(plainest(design))
    # Loud test masses show in A and E. A loud readout does not at low frequency, where it does in
    # T, so its level is taken from where the readouts outweigh all else.
    readouts = t[(outline.frequency >= _READOUTS) & (outline.frequency <= outline.top)]
    explained = np.maximum(a_and_e, np.median(readouts) if len(readouts) else -np.inf)
    excess = _smoothed((t - explained)[cells])
    loud = excess > np.log(_LOUD_T)
    if loud[0]:
        _LOGGER.warning(
            "%s: below %.2g Hz, T is up to %.0e times as loud beside A and E as the arms explain. "
            "The fit includes that. Aliasing, rounding, unequal gains or arms, or a wrong basis "
            "would cause it.",
            name,
            outline.frequency[cells][np.logical_and.accumulate(loud)][-1],
            np.exp(excess.max()),
        )


def _warn_of_rounding(intake: Intake, stretch: range, outline: Outline, band: Interval) -> None:
    """Single precision adds white noise, which the spacing of its numbers gives exactly."""
    start = stretch[max(len(stretch) - EXAMINED, 0) // 2]
    samples = intake.read(start, min(start + EXAMINED, stretch.stop))
    with np.errstate(over="ignore"):
        single = samples.astype(np.float32)
    if not np.array_equal(single, samples):
        return
    floor = 2 * intake.dt * np.mean(np.spacing(single).astype(float) ** 2, axis=0) / 12
    floor = floor[2] if intake.channels.basis == "AET" else floor.mean()
    cells = _cells(outline, band)
    swamped = floor > GROSS * np.exp(_smoothed(outline.level[-1, cells]))
    if swamped.any():
        _LOGGER.warning(
            "%s is rounded to single precision, which adds much of %s power from %.2g to %.2g "
            "Hz. The fit includes that. Store it as float64.",
            *(intake.name, "T's" if outline.has_t else "A's and E's"),
            *outline.frequency[cells][swamped][[0, -1]],
        )


def _cells(outline: Outline, band: Interval) -> slice:
    """Those in the band; one at the least."""
    start, stop = np.searchsorted(outline.frequency[:-1], band)
    return slice(start, max(stop, start + 1))


def _smoothed(level: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " cells"]:
    return np.convolve(np.pad(level, 1, "edge"), np.ones(3) / 3, "valid")
