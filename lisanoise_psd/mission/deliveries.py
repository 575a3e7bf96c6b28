"""A file's worth of samples on its way into a store."""

from dataclasses import dataclass, replace

from lisanoise_psd._errors import BlankError
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Reader
from lisanoise_psd.series.envelope import unwindowed
from lisanoise_psd.series.intervals import Cut, Intervals
from lisanoise_psd.tdi.intake import tdi_intake
from lisanoise_psd.tdi.layouts.timeline import TOLERANCE
from lisanoise_psd.tdi.record import TDI
from lisanoise_psd.tdi.transients import steady_span


@dataclass(frozen=True, order=True)
class Delivery:
    """What a store remembers of it. Times are in samples from the store's origin."""

    start: int
    stop: int
    name: str
    path: str  # absolute; empty for samples in memory
    sha256: str  # as in `Scan`; empty if no sample is usable
    gaps: tuple[Cut, ...] = ()

    @property
    def usable(self) -> Intervals:
        """Its samples outside the gaps."""
        return intervals.complement(intervals.covered(self.gaps), self.start, self.stop)

    @property
    def key(self) -> tuple[int, int, str]:
        """The same for the same samples, under any name."""
        return self.start, self.stop, self.sha256

    def first_shared(self, other: "Delivery") -> int | None:
        """Return the first sample that is usable in both, if there is one."""
        if self.start < other.stop and other.start < self.stop:
            for pair in self.usable.tolist():
                if len(shared := intervals.within(other.usable, *pair)):
                    return int(shared[0, 0])
        return None


def screened(tdi: TDI, t0: float) -> tuple[Delivery, Reader]:
    """Find a record's place after the time `t0`, and its gaps. The reader counts from `t0` too."""
    intake, size = tdi_intake(tdi), len(tdi)
    place = round(offset := (tdi.t0 - t0) / tdi.dt)
    blank = Delivery(place, place + size, intake.name, intake.origin.path or "", "")
    try:
        scanned = intake.scanned()
    except BlankError:
        rest = intervals.complement(intervals.covered(intake.gaps), 0, size)
        cuts, sha256, read = [*intake.gaps, *intervals.labelled(rest, "NaN")], "", intake.read
    else:
        source, cuts = unwindowed(intake.name, intake.read, scanned.gaps, size)
        span, sha256, read = (
            steady_span(source.read, size, source.gaps),
            scanned.sha256,
            source.read,
        )
        ends = intervals.complement(
            intervals.merged([*source.gaps, (span.start, span.stop)]), 0, size
        )
        cuts += intervals.labelled(ends, "transient")
        if abs(offset - place) > TOLERANCE:  # it is moved onto the grid, so no window may join it
            cuts += [Cut(at, at + 1, "jump in time") for at in (0, size - 1)]
    gaps = tuple(Cut(cut.start + place, cut.stop + place, cut.reason) for cut in sorted(cuts))
    return replace(blank, sha256=sha256, gaps=gaps), lambda a, b: read(a - place, b - place)
