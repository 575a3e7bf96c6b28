"""The noise that a budget leaves unexplained: where a freer fit departs from it."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Complex, Float

from lisanoise_psd.reports.overlay import SURE_LEVEL, Overlay
from lisanoise_psd.results.evaluator import Evaluator
from lisanoise_psd.results.simultaneous import draws_needed
from lisanoise_psd.series.intervals import described, outside, runs
from lisanoise_psd.series.matrices import diagonal


@dataclass(frozen=True)
class Departure:
    """In A, E and any T, averaged over the data and without the lines."""

    frequency: Float[np.ndarray, " nf"]  # Hz, where data was used
    channels: str
    # The difference over the budget's √(S_ii S_jj), and then the edges of its 90% band.
    curves: Complex[np.ndarray, "3 nf p p"]
    # Where the simultaneous band excludes zero. Above the diagonal are the imaginary parts.
    sure: Bool[np.ndarray, "nf p p"]

    def entry(self, row: int, column: int) -> str:
        """The name of one of the matrix's real numbers."""
        part = "" if row == column else "Re " if row > column else "Im "
        return f"{part}S_{self.channels[row]}{self.channels[column]}"

    def places(self) -> str:
        """Where it is sure, in words; empty if nowhere."""
        found = []
        for row, column in np.ndindex(self.sure.shape[1:]):
            ends = 1e3 * self.frequency[runs(self.sure[:, row, column]) - np.array([0, 1])]
            if len(ends):
                found.append(f"{self.entry(row, column)} from {described(ends.tolist())} mHz")
        return "; ".join(found)


@lru_cache(maxsize=1)  # for the figure, and then for its caption
def departure_of(overlay: Overlay) -> Departure | None:
    """None without a budget, and a freer fit of the same samples that has enough draws."""
    if overlay.budget in (None, overlay.baseline):
        return None
    budget, free = (
        replace(overlay.fits[str(k)], lines=()) for k in (overlay.budget, overlay.baseline)
    )
    if budget.observation.sha256 != free.observation.sha256 or free.n_draws < draws_needed(
        SURE_LEVEL
    ):
        return None
    frequency, basis = overlay.frequency, overlay.coherence_bases[-1]
    explained, fitted = Evaluator(budget, basis).spectrum(frequency), Evaluator(free, basis)
    curves = np.array([fitted.spectrum(frequency), *fitted.band(frequency, 0.9)]) - explained
    deviation, used = np.sqrt(diagonal(explained)), outside(frequency, free.excised)
    edges = np.array(fitted.band(frequency[used], SURE_LEVEL, simultaneous=True)) - explained[used]
    lower, upper = np.where(np.tri(len(basis), dtype=bool), edges.real, edges.imag)
    sure = np.zeros(explained.shape, bool)
    sure[used] = (lower > 0) | (upper < 0)
    return Departure(frequency, basis, curves / (deviation[:, :, None] * deviation[:, None]), sure)
