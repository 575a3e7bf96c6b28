"""A fit's glitches as a data frame."""

from typing import Any

import pandas as pd

from lisanoise_psd.instrument.pulses import ORIGINS, SIZE_UNITS
from lisanoise_psd.preparation.glitch_wakes import nearest_cut
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series import intervals

_NONE, _UNKNOWN = "none", "unknown"
_CHANCES = [f"p_{origin}" for origin in (*ORIGINS, _NONE)]
_TYPES = {
    **dict.fromkeys(["time", "duration", "snr", "size"], float),
    **{"unit": str, "origin": str, "probability": float, "cut": bool},
    **dict.fromkeys(_CHANCES, float),
}


def glitch_table(state: FitState) -> pd.DataFrame:
    """A cut whose glitch was not measured has only its start and its length."""
    seen = state.observation
    rows: list[dict[str, Any]] = []
    cuts = intervals.labelled(
        intervals.covered(c for c in state.cuts if c.reason == "glitch"), "glitch"
    )
    unmeasured = set(cuts)
    for glitch in state.glitches:
        row: dict[str, Any] = {"time": seen.time(glitch.sample), "snr": glitch.snr, "unit": ""}
        if glitch.size is not None:
            row |= {"duration": glitch.decay, "size": glitch.size, "unit": SIZE_UNITS[glitch.link]}
        if glitch.is_cut and cuts:
            unmeasured.discard(own := cuts[nearest_cut(cuts, glitch)])
            row.setdefault("duration", seen.dt * (own.stop - own.start))
        row |= {"origin": _NONE if glitch.is_foreign else ORIGINS[glitch.link]}
        row |= {"probability": max(glitch.chances), "cut": glitch.is_cut}
        rows.append(row | dict(zip(_CHANCES, glitch.chances, strict=True)))
    for cut in unmeasured:
        place = {"time": seen.time(cut.start), "duration": seen.dt * (cut.stop - cut.start)}
        rows.append(place | {"unit": "", "origin": _UNKNOWN, "cut": True})
    table = pd.DataFrame(rows, columns=list(_TYPES)).astype(_TYPES)
    return table.sort_values("time", ignore_index=True)
