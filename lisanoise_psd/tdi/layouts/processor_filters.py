"""What mojito-processor's two filters do to the power."""

from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError, check_number
from lisanoise_psd.tdi.conventions import USUAL_BAND
from lisanoise_psd.tdi.layouts.found_table import Table

_MOJITO_DT = 2.5  # s; slower data has been downsampled, whether or not its file says so
_BETA = 31.0  # the package's default Kaiser window
_FLAT = 0.98  # share of the power that the downsampling leaves at the band's end
_NOTICEABLE = 0.95  # share below which the Butterworth filter gets a warning


def note_filters(
    table: Table, dt: float, butterworth: dict[str, Any], downsampling: dict[str, Any]
) -> None:
    """End the band where the downsampling's filter sets in, and say what the other one takes."""
    low, high = (butterworth.get(f"{kind}pass_cutoff") for kind in ("high", "low"))
    low = float(low) if isinstance(low, int | float) else 0.0
    high = float(high) if isinstance(high, int | float) else np.inf
    if not low < high:
        raise InputError(f"its filter runs from {low:g} to {high:g} Hz. Process it again.")
    flat = np.inf
    if isinstance(downsampling.get("target_fs"), int | float) or dt > _MOJITO_DT:
        beta = check_number("kaiser_window", downsampling.get("kaiser_window", _BETA), 0, 700)
        flat = float(f"{_flat_share(beta) / (2 * dt):.3g}")
    table.passband, table.flat_to = (low, high), flat
    top = min(high, flat, 0.5 / dt)
    why = ", where the downsampling starts to take power" * (top == flat)
    table.notes.append(f"it is filtered to {low:g} to {top:g} Hz{why}")

    order = check_number("the filter's order", butterworth.get("order", 2), 1, 100)
    edges = np.clip([low, top], *USUAL_BAND)
    kept = _butterworth_power(edges, low, high, order)
    if kept.min() < _NOTICEABLE:
        table.doubts.append(
            f"its Butterworth filter takes up to {1 - kept.min():.0%} of the power at "
            f"{edges[kept.argmin()]:g} Hz. The fit is of the filtered data: filter your signals "
            "alike, or narrow the band"
        )


def _flat_share(beta: float) -> float:
    """Up to which share of the new Nyquist frequency SciPy's `resample_poly` is flat.

    Its filter is a sinc with ten lobes on either side, so the share hardly depends on the ratio.
    """
    lobes = np.linspace(-10, 10, 321)
    taps = np.sinc(lobes) * np.kaiser(len(lobes), beta)
    share = np.linspace(0, 1, 501)
    gain = np.cos(np.pi * np.outer(share, lobes)) @ taps / taps.sum()
    return float(share[np.argmax(np.abs(gain**2 - 1) > 1 - _FLAT) - 1])


def _butterworth_power(
    frequency: Float[np.ndarray, " n"], low: float, high: float, order: float
) -> Float[np.ndarray, " n"]:
    """Of a pass forward and one backward. The digital filter is somewhat flatter than this."""
    offset = (frequency / high - low / frequency) / (1 - low / high)
    return (1 + np.abs(offset) ** (2 * order)) ** -2.0
