"""LISA Pathfinder's catalogue of glitches (Baghi et al. 2022), from a file that the user gives."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError, prefixed
from lisanoise_psd.estimates.text_tables import two_columns

PATHFINDER_RATE = 4.3  # glitches a day, in its ordinary runs
_FASTEST = 1e-6  # m/s: fifty times its greatest kick, and far less than any decay in seconds
_NAMES = "beta|tau|decay", "amplitude|level|size|delta"
_REMEDY = "Give a decay time in s and a change of velocity in m/s as each row's first two numbers."


def read_catalogue(path: Path) -> Float[np.ndarray, "n 2"]:
    """Return each glitch's decay time in seconds, and its change of velocity in m/s."""
    with prefixed(path):
        rows = two_columns(path, _NAMES)
        sound = (rows[:, 0] > 0) & (rows[:, 0] < np.inf) & (np.abs(rows[:, 1]) < _FASTEST)
        if not sound.all():
            decay, kick = rows[sound.argmin()]
            raise InputError(f"glitch {sound.argmin() + 1} has {decay:g} and {kick:g}. {_REMEDY}")
    return rows
