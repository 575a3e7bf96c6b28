"""What a fit keeps of its data."""

from dataclasses import dataclass

from lisanoise_psd._errors import InputError
from lisanoise_psd.pspline.bins import WishartBins, select
from lisanoise_psd.references.nulls import Interval, outside

_MIN_COUNT_PER_CHANNEL = 8  # periodograms in the whole band


@dataclass(frozen=True, kw_only=True)
class Observation:
    """The identity of the input, and how much of it was used."""

    name: str
    sha256: str  # of all samples, as little-endian float64, sample after sample
    n_samples: int
    dt: float  # s
    t0: float  # s
    first_used: int  # the index of the first sample after the start-up transient
    n_used: int
    n_blocks: int
    units: str | None = None  # None for a series that is not TDI
    laser_frequency: float | None = None  # Hz


def check_band(name: str, band: Interval, dt: float) -> None:
    """Refuse a band that reaches beyond the Nyquist frequency."""
    nyquist = 0.5 / dt
    if band[1] > nyquist * (1 + 1e-9):
        raise InputError(
            f"{name}: f_max is {band[1]:g} Hz, above the Nyquist frequency of {nyquist:g} Hz. "
            "Lower f_max."
        )


def usable(
    name: str, fine: WishartBins, band: Interval, holes: tuple[Interval, ...]
) -> WishartBins:
    """The Fourier frequencies in `band` and in no hole, if they are enough for a fit."""
    frequency = fine.frequency
    inside = (frequency >= band[0] * (1 - 1e-9)) & (frequency <= band[1] * (1 + 1e-9))
    kept = select(fine, inside & outside(frequency, holes))
    needed = _MIN_COUNT_PER_CHANNEL * fine.total.shape[-1]
    if min(kept.count.sum() / needed, len(kept.count) / _MIN_COUNT_PER_CHANNEL) < 1:
        raise InputError(
            f"{name}: too little data, with {len(kept.count)} usable Fourier frequencies from "
            f"{band[0]:g} to {band[1]:g} Hz. Give a longer series, a wider band or more taper."
        )
    return kept
