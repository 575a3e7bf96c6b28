"""What a fit keeps of its data."""

from dataclasses import dataclass

from lisanoise_psd._errors import InputError
from lisanoise_psd.series.intervals import Interval


@dataclass(frozen=True, kw_only=True)
class Observation:
    """The identity of the input, and how much of it was used."""

    name: str
    sha256: str | None  # see `Scan`; a Gibbs step has none
    n_samples: int
    dt: float  # s
    t0: float  # s
    first_used: int  # the index of the first sample after the start-up transient
    n_spanned: int  # from there to the last sample used
    n_used: int  # of those, the ones in no gap or glitch
    n_blocks: int
    units: str | None = None  # None for a series that is not TDI
    laser_frequency: float | None = None  # Hz
    layout: str = "array"
    path: str | None = None  # absolute
    notes: tuple[str, ...] = ()  # what the loader inferred

    @property
    def span(self) -> range:
        """The samples that the blocks cover."""
        return range(self.first_used, self.first_used + self.n_spanned)

    def time(self, sample: float) -> float:
        """In seconds on the input's clock."""
        return self.t0 + self.dt * float(sample)


def check_band(name: str, band: Interval, dt: float) -> None:
    """Refuse a band that reaches beyond the Nyquist frequency."""
    nyquist = 0.5 / dt
    if band[1] > nyquist * (1 + 1e-9):
        raise InputError(
            f"{name}: f_max is {band[1]:g} Hz, above the Nyquist frequency of {nyquist:g} Hz. "
            "Lower f_max."
        )
