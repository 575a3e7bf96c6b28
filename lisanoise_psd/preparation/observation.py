"""What a fit keeps of its data."""

from dataclasses import dataclass, replace

from lisanoise_psd.series.blocks import BlockGrid, usable_samples
from lisanoise_psd.series.intervals import Intervals
from lisanoise_psd.tdi.intake import Intake, Labels
from lisanoise_psd.tdi.record import cleaned_noises
from lisanoise_psd.tdi.tilt import Tilt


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
    files: tuple[str, ...] = ()  # the same, in order of time, if there are several
    notes: tuple[str, ...] = ()  # what the loader inferred
    labels: Labels = ()  # of a series' channels
    steps: tuple[int, ...] = ()  # the first sample after each step that the samples show
    breaks: tuple[int, ...] = ()  # the samples at which blocks are split into pieces
    ramped: bool = False  # as in `BlockGrid`
    cleaned: tuple[str, ...] = ()  # the noises that the loader subtracted
    tilt: Tilt | None = None  # if the loader cleaned tilt-to-length noise

    @property
    def span(self) -> range:
        """The samples that the blocks cover."""
        return range(self.first_used, self.first_used + self.n_spanned)

    def of_residual(self, name: str, sha256: str | None) -> "Observation":
        """That of other samples on the same times."""
        return replace(
            self, name=name, sha256=sha256, layout="array", notes=(), cleaned=(), tilt=None
        )

    def time(self, sample: float) -> float:
        """In seconds on the input's clock."""
        return self.t0 + self.dt * float(sample)


def observation_of(
    intake: Intake, sha256: str, span: range, gaps: Intervals, grid: BlockGrid
) -> Observation:
    """Of the samples in `span`, less the `gaps`."""
    return Observation(
        name=intake.name,
        sha256=sha256,
        n_samples=intake.n_samples,
        dt=intake.dt,
        t0=intake.t0,
        first_used=span.start,
        n_spanned=len(span),
        n_used=usable_samples(gaps, span),
        n_blocks=len(grid.blocks),
        units=intake.channels.units,
        laser_frequency=intake.channels.laser_frequency,
        layout=intake.origin.layout,
        path=intake.origin.path,
        files=intake.origin.files,
        notes=intake.origin.notes,
        labels=intake.labels,
        cleaned=cleaned_noises(intake.tdi) if intake.tdi else (),
        tilt=intake.tdi.tilt if intake.tdi else None,
    )
