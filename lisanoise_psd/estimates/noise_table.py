"""A spectrum that is interpolated from a table."""

import logging
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._amounts import SINGLE_ROUNDING
from lisanoise_psd._errors import InputError, check_choice, check_number
from lisanoise_psd.estimates.found import Found, likely_generation
from lisanoise_psd.estimates.holdings import Holdings
from lisanoise_psd.estimates.transfer import Transfer, found_transfer
from lisanoise_psd.instrument.noise_model import NoiseModel
from lisanoise_psd.instrument.sensitivity import Form, in_form, strain_psd
from lisanoise_psd.instrument.shapes import power_law_between
from lisanoise_psd.instrument.spectrum import Timing
from lisanoise_psd.series import intervals
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.matrices import diagonal, sandwich
from lisanoise_psd.series.significance import TOLERATED_BIAS
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.tdi.conventions import (
    BASES,
    NOMINAL_ARM,
    USUAL_BAND,
    XYZ_TO_AET,
    amplitude_factor,
    as_frequencies,
    channel_rows,
    rotation,
)

_LOGGER = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Row:
    """One time's table, with its transfer function divided out."""

    transfer: Transfer
    white: Complex[np.ndarray, "nf p p"]


class NoiseTable:
    """What `load_noise` makes of a table. Its attributes say what the file holds.

    Attributes:
        name: the file's.
        channels: such as "XYZ", "AE" or "X".
        cross_terms: "complex", "real" or "none".
        units: "Hz" or "fractional".
        notes: what was assumed.
    """

    def __init__(self, name: str, found: Found) -> None:
        assert found.units is not None
        self.name, self.channels, self.cross_terms = name, found.channels, found.cross_terms
        self.units, self.notes = found.units, found.notes
        self._found, self._rows = found, dict[int, _Row]()

    def __repr__(self) -> str:
        low, high = self.frequency_range
        return f"<noise estimate of {self.channels} from {low:g} to {high:g} Hz, in {self.name}>"

    @property
    def frequency_range(self) -> Interval:
        """The table's first and last frequency, in Hz."""
        return float(self._found.frequency[0]), float(self._found.frequency[-1])

    @property
    def timing(self) -> Timing | None:
        """Each row stands for the times up to a step away. None if there is only one."""
        if (times := self._found.times) is None:
            return None
        return Timing((float(times[0] - time_step(self)), float(times[-1] + time_step(self))), ())

    @property
    def generation(self) -> float | None:
        """That of TDI, by the nulls; None if the table shows none."""
        return self._at(None)[0].generation

    def arms(self, t: float | None = None) -> tuple[float, ...] | None:
        """Return the six light travel times that the nulls give, in seconds, if there are nulls."""
        transfer = self._at(t)[0]
        return transfer.links if transfer.generation else None

    def excised(self, t: float | None = None) -> list[Interval]:
        """Return the bands in Hz in which the table cannot give the spectrum to 1%.

        They are the steps at a null, and those beside a frequency that is over 4% off the line
        between its neighbours: at half of that spacing, the error is a quarter. Between two times
        whose matrices differ by d, the error is about d² / 4. Rounding in X, Y and Z may hide T.
        """
        frequency, shares = self._found.frequency, self._at(t)[1]
        whites, errors = [self._row(index).white for index in shares], np.zeros(len(frequency))
        for white, first in product(whites, (1, 2)):
            own = np.arange(first, len(frequency) - 1, 2)
            others = np.setdiff1d(np.arange(len(frequency)), own)
            guess = power_law_between(frequency[others], white[others], frequency[own])
            errors[own] = np.maximum(errors[own], _apart(guess, white[own]) / 4)
        errors += np.prod(list(shares.values())) * _apart(whites[0], whites[-1]) ** 2
        return self._bands(errors, t)

    def spectrum(
        self, f: Any, *, t: float | None = None, basis: str | None = None, units: str | None = None
    ) -> Complex[np.ndarray, "*f p p"]:
        """Return the one-sided matrices at `f` in Hz.

        Args:
            f: within `frequency_range`.
            t: in seconds on the file's clock; by default the middle of its times.
            basis: by default XYZ if the table gives that, and otherwise its own channels. Without
                cross-terms, those of A, E and T are zero, and those of X, Y and Z are NaN.
            units: by default the file's.
        """
        frequency, (low, high) = as_frequencies(f).ravel(), self.frequency_range
        if not np.all(np.isclose(frequency, frequency.clip(low, high), SINGLE_ROUNDING, 0)):
            raise InputError(
                f"{self.name} has values from {low:g} to {high:g} Hz. Ask within that band."
            )
        mixing = self._mixing(basis) * amplitude_factor(
            self.units, units or self.units, self._found.laser_frequency
        )
        transfer, shares = self._at(t)
        white = sum(
            share * power_law_between(self._found.frequency, self._row(index).white, frequency)
            for index, share in shares.items()
        )
        values = sandwich(mixing @ transfer.root(frequency), np.asarray(white))
        if self._lacks_cross_terms:
            values = np.where(np.eye(len(mixing)), values, np.nan)
        return values.reshape(*np.shape(as_frequencies(f)), *values.shape[1:])

    def sensitivity(
        self, f: Any, *, t: float | None = None, form: Form = "psd"
    ) -> Float[np.ndarray, "*f"]:
        """Return the sky-averaged strain sensitivity of its channels together; NaN if `excised`.

        Args:
            f, t: as for `spectrum`.
            form: as for `Fit.sensitivity`.
        """
        frequency, holds = as_frequencies(f).ravel(), Holdings(self.channels, self.cross_terms)
        basis, used = "AET" if holds.turns else self.channels, holds.usable
        if len(used) < len(basis):
            _LOGGER.warning(
                "%s has no cross-terms, so this is the curve of %s alone.", self.name, used
            )
        inverse = np.zeros(len(frequency))
        for time, share in rows_around(self, t):
            own = np.nan_to_num(self.spectrum(frequency, t=time, basis=basis, units="fractional"))
            arms, generation = self.arms(time), self._at(time)[0].generation
            if not (arms and generation):
                assumed = assumed_geometry(self)
                arms, generation = assumed.arms, assumed.generation
            noise = sandwich(channel_rows(basis, used), own)
            error = holds.arm_error(arms, leak_of(self, time, arms, generation))
            inverse += share / strain_psd(noise, frequency, used, arms, generation, error)
            inverse[~intervals.outside(frequency, self.excised(time))] = np.nan
        psd = 1 / inverse
        if np.isnan(psd).mean() > 1 / 2:
            _LOGGER.warning(
                "%s cannot be interpolated to 1%% at most of these frequencies, where the curve is "
                "NaN. It is too coarse, too rough or too rounded.",
                self.name,
            )
        return in_form(psd, frequency, form).reshape(np.shape(as_frequencies(f)))

    def _bands(self, errors: Float[np.ndarray, " nf"], t: float | None) -> list[Interval]:
        """Return the steps at the nulls, and those where rounding and these `errors` pass 1%."""
        frequency, (transfer, shares) = self._found.frequency, self._at(t)
        if transfer.rounding:
            powers = diagonal(sandwich(XYZ_TO_AET, self._found.values[min(shares)]))
            quiet = powers[:, 2].clip(np.finfo(float).tiny ** 0.5)
            errors = errors + transfer.rounding * powers.max(1) / quiet
        steps = np.maximum(errors[1:], errors[:-1]) > TOLERATED_BIAS
        nulls = transfer.nulls(frequency[-1])
        at = np.searchsorted(frequency, nulls[nulls > frequency[0]]) - 1
        steps[np.add.outer(at, [-1, 0, 1]).clip(0, len(steps) - 1)] = True
        return [(low, high) for low, high in frequency[intervals.runs(steps)].tolist()]

    @property
    def _lacks_cross_terms(self) -> bool:
        return self.cross_terms == "none" and self.channels[0] in "XYZ"

    def _mixing(self, basis: str | None) -> Float[np.ndarray, "q p"]:
        own = self.channels
        is_whole = own in BASES and not self._lacks_cross_terms
        basis = basis or ("XYZ" if is_whole and len(own) == 3 else own)
        if basis == own:
            return np.eye(len(own))
        check_choice("basis", basis, BASES)
        if not is_whole or len(basis) > len(own):
            raise InputError(
                f"{self.name} holds only {', '.join(own)}"
                + ", without cross-terms" * (self._lacks_cross_terms and len(own) > 1)
                + f", which do not give {basis}. Use a fuller estimate, or fewer channels."
            )
        return rotation(own, basis)

    def _at(self, t: float | None) -> tuple[Transfer, dict[int, float]]:
        """Return the transfer function at a time, and the share of each row in it."""
        times, timing = self._found.times, self.timing
        if times is None or timing is None:
            return self._row(0).transfer, {0: 1.0}
        t = float(times.mean()) if t is None else check_number("t", t, unit="s")
        if not timing.span[0] <= t <= timing.span[1]:
            raise InputError(
                f"{self.name} follows time from t = {timing.span[0]:.15g} to {timing.span[1]:.15g} "
                f"s, and not at {t:.15g} s. Give a time on its clock."
            )
        place = (t - times[0]) / (times[1] - times[0])
        index = int(np.clip(place, 0, len(times) - 2))
        before, after = (self._row(index + side).transfer for side in (0, 1))
        share = float(np.clip(place - index, 0, 1))
        if before.generation != after.generation:  # their whitened tables do not mix
            return (after, {index + 1: 1.0}) if share > 0.5 else (before, {index: 1.0})
        arms = before.arms + (place - index) * np.subtract(after.arms, before.arms)
        return replace(before, arms=tuple(arms.tolist())), {index: 1 - share, index + 1: share}

    def _row(self, index: int) -> _Row:
        if index not in self._rows:
            frequency, values = self._found.frequency, self._found.values[index]
            rounding = self._found.rounding * (
                self.channels == "XYZ" and self.cross_terms != "none"
            )
            blank = Transfer(
                channels=self.channels, cross_terms=self.cross_terms, rounding=rounding
            )
            transfer = found_transfer(blank, frequency, values)
            white = sandwich(np.linalg.inv(transfer.root(frequency)), values)
            self._rows[index] = _Row(transfer, white)
        return self._rows[index]


def time_step(table: NoiseTable) -> float:
    """Return the seconds between its rows; infinite if there is only one."""
    times = table._found.times
    return np.inf if times is None else float(times[1] - times[0])


def lost_bands(table: NoiseTable, t: float | None = None) -> list[Interval]:
    """Return the `excised` bands that hold nothing of use: at the nulls, and where T is hidden."""
    return table._bands(np.zeros(len(table._found.frequency)), t)


def leak_of(
    table: NoiseTable, t: float | None, arms: tuple[float, ...], generation: float
) -> float:
    """Return how much more of A and E its T holds at low frequency than `arms` give it."""
    if not Holdings(table.channels, table.cross_terms).turns:
        return 0.0
    lowest = np.clip([USUAL_BAND[0]], *table.frequency_range)
    model = NoiseModel(arms=arms, generation=generation, filters="continuous")
    pair = np.array([table.spectrum(lowest, t=t, basis="AET"), model.spectrum(lowest, basis="AET")])
    shares = np.linalg.solve(pair[..., :2, :2], pair[..., :2, 2:])
    return float(np.linalg.norm(shares[0] - shares[1]))


def rows_around(table: NoiseTable, t: float | None) -> list[tuple[float | None, float]]:
    """Return the times of the rows that stand for `t`, in seconds, and their shares."""
    times, shares = table._found.times, table._at(t)[1]
    return [(None if times is None else float(times[i]), s) for i, s in shares.items() if s]


def assumed_geometry(table: NoiseTable, other: Geometry | None = None) -> Geometry:
    """Return that of a table without nulls: from its shape, and else the `other` or LISA's."""
    generation = likely_generation(table._found) or (other.generation if other else 2.0)
    if other:
        return replace(other, generation=generation)
    _LOGGER.warning(
        "%s shows no nulls, so it is taken as TDI %g with arms of %g s. For any other, give a "
        "table that reaches past the first null.",
        *(table.name, generation, NOMINAL_ARM),
    )
    return Geometry((NOMINAL_ARM,) * 6, generation, "nominal")


def _apart(
    one: Complex[np.ndarray, "nf p p"], other: Complex[np.ndarray, "nf p p"]
) -> Float[np.ndarray, " nf"]:
    """Return the greatest difference of an entry, over the root of its two powers."""
    size = np.sqrt(diagonal(one + other).clip(np.finfo(float).tiny ** 0.5) / 2)
    return np.abs((one - other) / size[:, None] / size[:, :, None]).max((1, 2))
