"""`.npz` files of pixel covariances, with their mask and grid, as each consumer scales them."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lisanoise_psd._errors import InputError, check_choice
from lisanoise_psd.exports.frequency_grid import DEAF, described
from lisanoise_psd.pixels.atoms import MeyerAtom, SampledAtom
from lisanoise_psd.pixels.covariances import pixel_covariance
from lisanoise_psd.pixels.spoilage import pixel_mask
from lisanoise_psd.pixels.tiling import Tiling, tiling_of
from lisanoise_psd.results.state import FitState
from lisanoise_psd.series.matrices import definite, diagonal
from lisanoise_psd.series.significance import TOLERATED_BIAS
from lisanoise_psd.tdi.conventions import Basis, Units

_LOGGER = logging.getLogger(__name__)
# LISA Analysis Tools and enchilada share a window, and give a pixel half of the one-sided spectrum.
_FOLDED = "lisatools-wdm", "enchilada-wdm"
_FOLDED_WINDOW, _FOLDED_SCALE = ("meyer", 0.25, 4), 0.5
_FATES = {
    "ignore": f"get {DEAF:.0e} times their covariance, and so no weight",
    "hold": "keep a covariance that does not describe them. This format's consumer reads no mask, "
    "so leave them out yourself, or use --outside ignore",
}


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
    tolerance: float = TOLERATED_BIAS,
    filled: bool = False,
    outside: str | None = None,
    draw: int | None = None,
    basis: Basis | None = None,
    units: Units | None = None,
    component: str | None = None,
) -> None:
    """`covariance` and `mask`, at the pixels' `time` and `frequency`.

    With `outside="ignore"`, a masked pixel's covariance is so large that it has no weight. That is
    the default for the consumers that read no mask; "hold" leaves the covariance as it is.
    """
    if n_times is None and hop is None:
        raise InputError(f"The format {kind} needs a grid. Give --n-times (n_times=).")
    folded = kind in _FOLDED
    outside = ("ignore" if folded else "hold") if outside is None else outside
    check_choice("outside, for pixels,", outside, ("hold", "ignore"))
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
    view = partial(pixel_covariance, fit, draw=draw, basis=basis, units=units)

    def evaluate(part: Tiling) -> np.ndarray:
        covariance = view(part, component=component)
        if kind == "enchilada-wdm" and component not in (None, "instrument"):
            return definite(covariance, diagonal(view(part)).sum(-1))  # as enchilada demands
        return covariance

    mask = pixel_mask(fit, tiling, basis=basis, tolerance=tolerance, filled=filled)
    covariance = evaluate(tiling)
    # Their first row holds zero frequency at even times, and Nyquist at odd ones.
    if folded and tiling.layers[0] == 0:
        odd = tiling.centres // whole.samples.step % 2 == 1
        covariance[odd, 0] = evaluate(whole.sliced(times, slice(-1, None)))[odd, 0]
    if outside == "ignore":
        covariance[mask] *= DEAF
    if mask.any() and (folded or outside == "ignore"):
        _LOGGER.warning(
            "%.3g%% of the pixels are masked, and %s", 100 * mask.mean(), _FATES[outside]
        )
    if folded:
        covariance, mask = covariance.transpose(2, 3, 1, 0), mask.T
    facts = described(fit.of(component), basis, units, None) | _grid(tiling)
    facts |= {"tolerance": tolerance, "outside": outside, "filled": filled}
    facts |= {} if draw is None else {"draw": draw}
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
