"""The work of `diff`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lisanoise_psd._errors import check_number
from lisanoise_psd.api.differences import assessment_of, difference_of
from lisanoise_psd.api.labelling import labels_of
from lisanoise_psd.api.noise_files import named_estimates
from lisanoise_psd.comparisons.assessment import Assessment
from lisanoise_psd.comparisons.contrast import Contrast
from lisanoise_psd.reports.comparison_text import contrast_text
from lisanoise_psd.reports.json_summary import dumps


@dataclass(frozen=True)
class Outcome:
    """Two estimates' difference, against any tolerance."""

    assessment: Assessment
    tolerance: float | None
    report: Path | None

    @property
    def contrast(self) -> Contrast:
        """The only one."""
        return next(iter(self.assessment.contrasts.values()))

    @property
    def exceeds(self) -> bool:
        """Whether a change is surely above the tolerance."""
        return self.tolerance is not None and self.contrast.surest > self.tolerance

    def text(self) -> str:
        """For a person."""
        lines = [contrast_text(self.contrast)]
        if self.tolerance is not None:
            lines.append(
                f"A change of at least {self.contrast.surest:.2%} is ABOVE the tolerance of "
                f"{100 * self.tolerance:g}%."
                if self.exceeds
                else f"No change is surely above the tolerance of {100 * self.tolerance:g}%."
            )
        return "\n".join(lines + [f"Report: {self.report}"] * bool(self.report))

    def json(self) -> str:
        """For a pipeline."""
        merit = self.assessment.record()
        return dumps(
            self.contrast.record()
            | {"tolerance": self.tolerance, "surest": self.contrast.surest, "exceeds": self.exceeds}
            | {
                name: merit[name]
                for name in ("channels", "sensitivity", "requirement", "doubts", "snr")
            }
            | {"report": self.report and str(self.report)}
        )


def diff_files(
    names: tuple[str, str], tolerance: float | None, out: Path | None, command: str, **reading: Any
) -> Outcome:
    """Compare two files or presets. `reading` is for those that are tables."""
    if tolerance is not None:
        check_number("--tolerance, a share such as 0.05,", tolerance, 0, 1)
    found = named_estimates(names, **reading)
    change = difference_of(dict(zip(labels_of(found, names), found, strict=True)))
    assessment = assessment_of(change)
    if out:
        from lisanoise_psd.reports.report_folder import write_assessment

        write_assessment(out, assessment, False, command)
    return Outcome(assessment, tolerance, out)
