"""What a reader has found in a file of spectra, and the checks that make sense of it."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jaxtyping import Bool, Complex, Float, Shaped

from lisanoise_psd._amounts import SINGLE_ROUNDING
from lisanoise_psd._errors import InputError
from lisanoise_psd.instrument.noise_model import NoiseModel
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.series.significance import NOTABLE
from lisanoise_psd.tdi.conventions import GENERATIONS, LASER_FREQUENCY

CrossTerms = Literal["complex", "real", "none"]

_FEWEST = 4  # frequencies, to interpolate and to measure the error of that
# Decades from noise4a. The nearest two readings, a PSD in Hz and its root, lie six decades apart.
_PLAUSIBLE = 2.5
_WORDS = {"Hz": "frequency in Hz", "fractional": "fractional frequency"}


@dataclass(frozen=True, kw_only=True)
class Found:
    """The numbers as they stand in the file. An entry that it lacks is zero."""

    layout: str
    frequency: Float[np.ndarray, " nf"]  # Hz
    values: Complex[np.ndarray, "nt nf p p"]
    channels: str  # some of "XYZ" or of "AET", in that order
    cross_terms: CrossTerms
    units: str | None = None
    asd: bool | None = None  # None if the file does not say
    laser_frequency: float = LASER_FREQUENCY  # Hz
    times: Float[np.ndarray, " nt"] | None = None  # s, of several rows
    band: Interval = (0.0, np.inf)  # Hz: outside it, the values are only a filling
    rounding: float = 0.0  # relative, of the values
    is_part: bool = False  # of a budget, so that its size says nothing
    notes: tuple[str, ...] = ()

    def chosen(self, which: Shaped[np.ndarray, " n"]) -> "Found":
        """Return it at some of its frequencies."""
        return replace(self, frequency=self.frequency[which], values=self.values[:, which])


def checked(found: Found) -> Found:
    """Return it in ascending order without any filling, or refuse it if it is no spectrum."""
    found = found.chosen(np.argsort(found.frequency, kind="stable"))
    frequency, (low, high) = found.frequency, found.band
    inside = (frequency >= low * (1 - SINGLE_ROUNDING)) & (
        frequency <= high * (1 + SINGLE_ROUNDING)
    )
    if not np.any(np.nan_to_num(found.values)):
        raise InputError("its estimate is all zeros, or empty. Give a file that holds one.")
    found = found.chosen(inside & (frequency > 0) & np.isfinite(frequency))
    usable = np.isfinite(found.values).all((0, 2, 3))
    if not found.is_part:
        usable &= diagonal(found.values).any(2).any(0)
    found = found.chosen(_within_ends(usable))
    # An export may repeat the value at its band's edge, at frequencies that it does not belong to.
    repeated = (found.values[:, 1:] == found.values[:, :-1]).all((0, 2, 3))
    if np.sum(~repeated) > _FEWEST:
        found = found.chosen(
            _within_ends(~(np.append(repeated, False) | np.append(False, repeated)))
        )
    # Frequencies that are printed with few digits may coincide.
    alike = np.isclose(found.values[:, 1:], found.values[:, :-1], NOTABLE, 0).all((0, 2, 3))
    found = found.chosen(
        np.append(True, ~alike | (np.diff(found.frequency) > 0))[: len(found.frequency)]
    )
    if len(found.frequency) < _FEWEST:
        raise InputError(
            f"it has values at {len(found.frequency)} frequencies above 0, as a placeholder does. "
            f"Give an estimate at {_FEWEST} or more."
        )
    powers = diagonal(found.values)
    if np.all(powers == powers[:, :1]) and not found.is_part:
        raise InputError(
            "it has the same value at every frequency, as a placeholder does. Give an estimate."
        )
    empty_rows = np.asarray(~powers.all((0, 2))) & powers.any(1).all()
    faults = {
        "is not finite": ~np.isfinite(found.values).all((0, 2, 3)),
        "has a negative power": (powers < -SINGLE_ROUNDING * powers.max(2, keepdims=True)).any(
            (0, 2)
        ),
        # A null may fall on one row, but not on two.
        "has no power": np.append(empty_rows[1:] & empty_rows[:-1], False) & (not found.is_part),
        "has a second value": np.diff(found.frequency, prepend=0) == 0,
    }
    for fault, at in faults.items():
        if at.any():
            raise InputError(
                f"its estimate {fault} at {found.frequency[at][0]:g} Hz. Mend or remove that row."
            )
    if (empty := np.argwhere(~powers.any(1))).size and not found.is_part:
        row, channel = empty[0]
        raise InputError(
            f"its estimate is all zeros in {found.channels[channel]}"
            + f", in row {row} of its times" * (len(powers) > 1)
            + ". Give a file that is filled in."
        )
    return found


def _within_ends(usable: Bool[np.ndarray, " nf"]) -> Bool[np.ndarray, " nf"]:
    """Return all from the first that is usable to the last."""
    return np.maximum.accumulate(usable) & np.maximum.accumulate(usable[::-1])[::-1]


def in_power(found: Found, units: str | None, asd: bool | None) -> Found:
    """Return it as a power in known units. If nobody states them, its size does."""
    units, is_root = units or found.units, bool(found.asd if asd is None else asd)
    distances = {} if found.is_part else _distances(found)
    likely = next((reading for reading, far in distances.items() if far < _PLAUSIBLE), None)
    if likely and likely[1] != is_root and asd is None:
        raise InputError(
            "it says ASD, but its values have the size of powers. Give asd=False."
            if is_root
            else "its values have the size of amplitudes (ASD), and not of powers. Give asd=True, "
            "or a header that says ASD."
        )
    by_size = likely[0] if likely and likely[1] == is_root else None
    if units and by_size not in (None, units):
        raise InputError(
            f"it is said to be of {_WORDS[units]}, but has the size of {_WORDS[str(by_size)]}. "
            f'Give units="{by_size}".'
        )
    if not (taken := units or by_size):
        raise InputError(
            "it does not give its units, and its size is far from LISA's noise in any. "
            'Give units="Hz" or "fractional", and see that its frequencies are in Hz.'
        )
    if is_root and found.cross_terms != "none":
        raise InputError("it has cross-terms, which have no amplitude. Give powers.")
    note = f"it is taken as a one-sided {'ASD' if is_root else 'PSD'} of {_WORDS[taken]}"
    return replace(
        found,
        values=found.values**2 if is_root else found.values,
        units=taken,
        asd=False,
        notes=(*found.notes, note + ", by its size" * (not units)),
    )


def likely_generation(found: Found) -> float | None:
    """Return the one whose noise4a it follows; None if the other's is not ten times further off.

    Below the first null, TDI 2 has `4 sin²(4π f L)` times the power of TDI 1.5.
    """
    misfits = {
        generation: np.abs(_decades(found, generation, str(found.units), False)).max()
        for generation in GENERATIONS
    }
    return min(misfits, key=misfits.__getitem__) if np.ptp([*misfits.values()]) > 1 else None


def _distances(found: Found) -> dict[tuple[str, bool], float]:
    """Return each reading's distance from noise4a in decades, the nearest first."""
    distances = {
        (units, asd): min(abs(np.median(_decades(found, g, units, asd))) for g in GENERATIONS)
        for units in _WORDS
        for asd in (False, True)
    }
    return dict(sorted(distances.items(), key=lambda pair: pair[1]))


def _decades(found: Found, generation: float, units: str, asd: bool) -> Float[np.ndarray, " n"]:
    """Return how far its first channel lies above noise4a's, at some of its frequencies."""
    basis = "XYZ" if found.channels[0] in "XYZ" else "AET"
    probes = np.unique(
        np.searchsorted(found.frequency, np.geomspace(*found.frequency[[0, -1]])[1:-1])
    )
    model = NoiseModel(
        generation=generation, filters="continuous", laser_frequency=found.laser_frequency
    )
    spectrum = model.spectrum(found.frequency[probes], basis=basis, units=units)  # type: ignore[arg-type]
    powers = (
        diagonal(found.values[0, probes])[:, 0],
        diagonal(spectrum)[:, basis.index(found.channels[0])],
    )
    own, usual = np.log10(np.clip(powers, np.finfo(float).tiny, None))
    return (1 + asd) * own - usual
