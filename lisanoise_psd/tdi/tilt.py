"""The tilt-to-length couplings that were measured in a record, and how to say them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lisanoise_psd._amounts import HOUR
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.significance import NOTABLE
from lisanoise_psd.tdi.conventions import LINKS

KINDS = ("local_phi", "distant_phi", "local_eta", "distant_eta")  # as in lisainstrument
NAMES = tuple(f"{kind}_{link}" for kind in KINDS for link in LINKS)
EXPECTED_SIZE = 2.3e-3  # m/rad: lisainstrument draws couplings of up to 2.2 and 2.4 mm/rad

Row = tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Tilt:
    """The 24 tilt-to-length couplings, and what their subtraction removed.

    A coupling is named by its MOSA, by whether it acts on the beam received (local) or sent
    (distant), and by its angle: yaw (phi) or pitch (eta).
    """

    names: tuple[str, ...] = NAMES
    couplings: Row  # m/rad
    errors: Row  # m/rad: standard deviations
    covariance: tuple[Row, ...]  # (m/rad)²
    open: tuple[Row, ...]  # any multiple of each may be added to the couplings
    subtracted: Row  # m/rad: those that leave the least power; zeros if the angles explain nothing
    duration: float  # s of data that were fitted
    unbiased: bool  # the file gives the angles' readout noise, which is then allowed for
    octaves: tuple[Interval, ...] = ()  # Hz
    removed: tuple[Row, ...] = ()  # the share of the power of A, E and T, in each octave


def findings(tilt: Tilt) -> Iterator[str]:
    """Yield what was done and what stays unknown, as clauses."""
    if not tilt.duration:
        yield (
            "the angles and the channels share no stretch without gaps that is long enough to fit "
            "the tilt-to-length couplings, so that noise is left in. Give a longer record"
        )
        return
    fitted = (
        f"the tilt-to-length couplings are fitted to {tilt.duration / HOUR:.3g} h of the angles"
    )
    if any(tilt.subtracted):
        yield f"{fitted}, and that noise is subtracted"
    else:
        yield f"{fitted}, which explain no more than chance would, so nothing is subtracted"
    if len(tilt.open) == len(tilt.names):
        yield "the angles show too little jitter to measure any coupling"
        return
    if tilt.open:
        yield (
            f"the data leaves {len(tilt.open)} combination(s) open, as the angles jitter too "
            f"little in them. Each is set to 0 ± {1e3 * EXPECTED_SIZE:g} mm/rad, and any multiple "
            f"of it may be added to the couplings: {'; '.join(map(_terms, tilt.open))}"
        )
    else:
        worst = np.sqrt(np.linalg.eigvalsh(tilt.covariance)[-1])
        yield (
            "the data leaves no combination of the couplings open, and gives the least certain "
            f"one to {1e3 * worst:.2g} mm/rad"
        )
    if not tilt.unbiased:
        yield (
            "the file does not give the angles' readout noise (dws_asds), so the couplings are too "
            "small by its share of the angles' power. The subtraction is not affected"
        )


def coupling_cells(tilt: Tilt) -> dict[str, list[str]]:
    """Return each kind's six couplings with their errors in mm/rad, as text."""

    def cell(value: float, error: float) -> str:
        digits = int(np.clip(1 - np.floor(np.log10(error + np.finfo(float).tiny)), 0, 6))
        return f"{value:z.{digits}f} ± {error:.{digits}f}"

    values, errors = (1e3 * np.reshape(x, (len(KINDS), -1)) for x in (tilt.couplings, tilt.errors))
    return {kind: list(map(cell, v, e)) for kind, v, e in zip(KINDS, values, errors, strict=True)}


def described(tilt: Tilt) -> Iterator[str]:
    """Yield the findings, the couplings and the power removed, as lines for a log."""
    yield from findings(tilt)
    if len(tilt.open) < len(tilt.names):
        for kind, cells in coupling_cells(tilt).items():
            yield f"{kind} of the MOSAs {', '.join(LINKS)}, in mm/rad: {', '.join(cells)}"
    if tilt.octaves:
        lows = ", ".join(f"{1e3 * low:.4g}" for low, _ in tilt.octaves)
        yield f"the power removed is measured in the octaves from {lows} mHz"
        for channel, shares in zip("AET", np.transpose(tilt.removed), strict=True):
            yield f"removed from {channel}: {', '.join(f'{share:z.0%}' for share in shares)}"


def _terms(weights: Sequence[float]) -> str:
    """Write a combination of couplings, without its small terms."""
    terms = zip(weights, NAMES, strict=True)
    return " ".join(f"{weight:+.2g} {name}" for weight, name in terms if abs(weight) > NOTABLE)
