"""Lengthen each glitch's cut until its measured decay has died away.

The ramps of a fit's windows smother such a tail, so its sums need no change. Whatever else reads
the cuts, such as a filling or a user's own transform, has no such ramps.
"""

from collections.abc import Sequence

import numpy as np

from lisanoise_psd.instrument.pulses import Glitch
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.series.intervals import Cut
from lisanoise_psd.tdi.conventions import TDI_DELAYS


def cuts_with_wakes(prepared: Prepared) -> tuple[Cut, ...]:
    """After x decays, a step of SNR ρ leaves a tail of SNR `ρ x exp(−x)`. They end at 1."""
    seen, cuts = prepared.observation, list(prepared.cuts)
    for glitch in prepared.glitches:
        if glitch.is_cut and not glitch.is_foreign and prepared.geometry:
            decays = np.log(glitch.snr) + np.log(np.log(glitch.snr) + np.log(np.log(glitch.snr)))
            wake = min(decays * glitch.decay, 1 / prepared.plan.grid.band[0])
            end = glitch.sample + (wake + TDI_DELAYS * max(prepared.geometry.arms)) / seen.dt
            own = nearest_cut(cuts, glitch)
            cuts[own] = Cut(
                cuts[own].start, max(cuts[own].stop, min(int(end), seen.n_samples)), "glitch"
            )
    return tuple(sorted(cuts))


def nearest_cut(cuts: Sequence[Cut], glitch: Glitch) -> int:
    """Return the index of the glitch's own."""
    at = glitch.sample
    distance = [max(c.start - at, at - c.stop) if c.reason == "glitch" else np.inf for c in cuts]
    return int(np.argmin(distance))
