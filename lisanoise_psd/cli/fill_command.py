"""The work of `fill`."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lisanoise_psd._errors import InputError
from lisanoise_psd._files import check_writable
from lisanoise_psd.api.fit import load_fit, state_of
from lisanoise_psd.cli.inputs import load
from lisanoise_psd.filling.filled_file import is_filled, write_filled
from lisanoise_psd.filling.filled_record import Fillings, filling_of

_LOGGER = logging.getLogger(__name__)


def fill_files(
    fit: Path,
    files: Sequence[Path],
    out: Path,
    *,
    overwrite: bool,
    seed: int,
    draw: int | None,
    recut: bool,
    mean: bool,
    n_samples: int | None,
    **reading: Any,
) -> None:
    """Fill the record in `files` by a saved fit. Only an earlier filling is ever replaced."""
    state = state_of(load_fit(fit))
    if not state.channels.is_tdi:
        raise InputError(f"{fit} is the fit of a plain series. Use Fit.fill, in Python.")
    if state.channels.basis == "AE":
        reading["basis"] = reading["basis"] or "AE"
    check_writable(out)
    if out.exists():
        if not is_filled(out) or any(file.exists() and out.samefile(file) for file in files):
            raise InputError(f"{out} is the input, or holds other data. Choose another --out.")
        if not overwrite:
            raise InputError(f"{out} exists. Choose another --out, or pass --overwrite.")
    record, stream = load(files, **reading), None if mean else (seed,)
    filling = filling_of(
        state, Fillings(state), record, stream, draw=draw, recut=recut, n_samples=n_samples
    )
    write_filled(out, state, filling)
    share = np.diff(filling.filled).sum() / filling.n_samples
    _LOGGER.info("Wrote %s, of which %.3g%% is filled", out, 100 * share)
