"""`.npz` files of pixel covariances, with their mask and grid, as each consumer scales them."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lisanoise_psd._errors import InputError
from lisanoise_psd.exports.frequency_grid import described
from lisanoise_psd.pixels.atoms import MeyerAtom, SampledAtom
from lisanoise_psd.pixels.covariances import pixel_covariance
from lisanoise_psd.pixels.spoilage import TOLERANCE, pixel_mask
from lisanoise_psd.pixels.tiling import Tiling, tiling_of
from lisanoise_psd.results.state import FitState
from lisanoise_psd.tdi.conventions import Basis, Units

# LISA Analysis Tools and enchilada share a window, and give a pixel half of the one-sided spectrum.
_FOLDED = "lisatools-wdm", "enchilada-wdm"
_FOLDED_WINDOW, _FOLDED_SCALE = ("meyer", 0.25, 4), 0.5


def _write(
    kind: str,
    fit: FitState,
    path: Path,
    *,
    n_times: int | None = None,
    window: Any = None,
    hop: int | None = None,
    n_samples: int | None = None,
    times: slice | None = None,
    layers: slice | None = None,
    tolerance: float = TOLERANCE,
    draw: int | None = None,
    basis: Basis | None = None,
    units: Units | None = None,
    component: str | None = None,
) -> None:
    """`covariance` and `mask`, at the pixels' `time` and `frequency`."""
    if n_times is None and hop is None:
        raise InputError(f"The format {kind} needs a grid. Give --n-times (n_times=).")
    folded = kind in _FOLDED
    if kind == "lisatools-wdm" and fit.units:
        units = units or "fractional"
    whole = tiling_of(
        fit.observation,
        "wdm" if folded else kind,
        n_times,
        window=_FOLDED_WINDOW if folded and window is None else window,
        hop=hop,
        n_samples=n_samples,
    )
    if folded:
        whole = replace(whole, scale=_FOLDED_SCALE, edge_scale=_FOLDED_SCALE)
    tiling = whole.sliced(times, slice(-1) if folded else None).sliced(None, layers)
    evaluate = partial(
        pixel_covariance, fit, draw=draw, basis=basis, units=units, component=component
    )
    covariance, mask = evaluate(tiling), pixel_mask(fit, tiling, basis=basis, tolerance=tolerance)
    if folded:
        # Their first row holds zero frequency at even times, and Nyquist at odd ones.
        if tiling.layers[0] == 0:
            odd = tiling.centres // whole.samples.step % 2 == 1
            covariance[odd, 0] = evaluate(whole.sliced(times, slice(-1, None)))[odd, 0]
        covariance, mask = covariance.transpose(2, 3, 1, 0), mask.T
    facts = described(fit.of(component), basis, units, None) | _grid(tiling)
    facts |= {"tolerance": tolerance} | ({} if draw is None else {"draw": draw})
    with path.open("wb") as file:
        np.savez(file, covariance=covariance, mask=mask, **facts)


def _grid(tiling: Tiling) -> dict[str, Any]:
    facts: dict[str, Any] = {"time": tiling.time, "frequency": tiling.frequency}
    facts |= {"dt": tiling.seen.dt, "n_samples": tiling.n_samples}
    if isinstance(atom := tiling.atom, MeyerAtom):
        return facts | {"a": atom.a, "d": atom.d}
    assert isinstance(atom, SampledAtom)
    return facts | {"window": atom.window}


WRITERS = {kind: partial(_write, kind) for kind in ("wdm", "stft", *_FOLDED)}
