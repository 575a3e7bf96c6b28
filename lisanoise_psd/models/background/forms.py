"""What the background's spectrum may be: a power law, a user's template, or free in bins."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError, check_integer, check_number, one_line, prefixed
from lisanoise_psd.instrument.shapes import Table, tabulated
from lisanoise_psd.instrument.stochastic import PIVOT
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.matrices import AnyArray

SLOPES = -3.0, 3.0  # of a free one's uniform prior
HIGHEST = 1e-9  # of Ω's uniform prior: some hundreds of times a half-year's limit
INSPIRALS = 2 / 3
SEEN = 3e-4, 0.03  # Hz: a decade on either side of the pivot, near which Ω is seen best
_MOST_BINS = 30


@dataclass(frozen=True, kw_only=True)
class Form:
    """Ω(f) is each amplitude times its shape. Each amplitude is uniform from 0 to `highest`."""

    slope: float | None = INSPIRALS  # None leaves it free
    template: Any = None  # a function or, once the band is known, a `Table`
    centres: tuple[float, ...] | int | None = None  # Hz, of the bins; or, at first, how many
    pivot: float = PIVOT  # Hz, at which a power law or a template is 1
    highest: float = HIGHEST

    @property
    def is_free(self) -> bool:
        """Whether it has a slope that is sampled."""
        return self.slope is None and self.template is None and self.centres is None

    def shapes(
        self, frequency: Float[np.ndarray, " nf"], slope: float | Float[AnyArray, "*n"]
    ) -> Float[AnyArray, "*n nf amplitudes"]:
        """Return each amplitude's. Only a free form uses the `slope`."""
        if self.is_free:
            return (frequency / self.pivot)[:, None] ** _as_array(slope)[..., None, None]
        if isinstance(self.centres, tuple):
            # Steps would stand out from the links' smooth shapes, and so be measured too well.
            logs, units = np.log(self.centres), np.eye(len(self.centres))
            shapes = np.column_stack([np.interp(np.log(frequency), logs, own) for own in units])
        elif self.template:
            shapes = (self.template(frequency) / self.template(np.array([self.pivot])))[:, None]
        else:
            shapes = (frequency / self.pivot)[:, None] ** (self.slope or 0.0)
        return np.broadcast_to(shapes, (*np.shape(slope), *shapes.shape))

    @property
    def words(self) -> str:
        """Its description."""
        if isinstance(self.centres, tuple):
            return f"in {len(self.centres)} free bins"
        if self.template:
            return "of the given template"
        if self.is_free:
            return "of free slope"
        return f"of slope {self.slope:.3g}"

    def settled(self, band: Interval) -> Self:
        """Return it as plain data, for a fit of that band in Hz."""
        if isinstance(self.centres, int):
            return replace(self, centres=even_centres(band, self.centres))
        if self.centres and not band[0] <= self.centres[0] < self.centres[-1] <= band[1]:
            raise InputError(
                f"The bins run from {self.centres[0]:g} to {self.centres[-1]:g} Hz, and the fit "
                f"from {band[0]:g} to {band[1]:g} Hz. Give centres inside the band."
            )
        if self.centres is None and not band[0] / 10 <= self.pivot <= 10 * band[1]:
            raise InputError(
                f"Ω would be stated at {self.pivot:g} Hz, far from the band of {band[0]:g} to "
                f"{band[1]:g} Hz. Give --frequency (frequency=) in Hz, near the band."
            )
        if self.template is None:
            return self
        with prefixed("The template"):
            table = self.template
            if not isinstance(table, Table):
                table = tabulated(partial(_evaluated, table), band)
            table.check_covers(band)
            if not (band[0] <= self.pivot <= band[1] and table(np.array([self.pivot]))[0] > 0):
                raise InputError(
                    f"it has no power at {self.pivot:g} Hz, where Ω is stated. Give another "
                    "--frequency (frequency=), inside the band."
                )
        return replace(self, template=table)


def even_centres(band: Interval, n_bins: int) -> tuple[float, ...]:
    """Return those of bins that are even in log frequency, where a background can be seen."""
    low, high = np.clip(SEEN, *band)
    low, high = (low, high) if high > 2 * low else band
    return tuple(np.geomspace(low, high, n_bins).clip(*band).tolist())


def form_of(slope: Any, template: Any, bins: Any, frequency: Any, highest: Any) -> Form:
    """Check the arguments of `background`."""
    if (template is not None) + (bins is not None) + bool(np.any(slope != INSPIRALS)) > 1:
        raise InputError("More than one of slope, template and bins is given. Choose one.")
    is_free = slope is None or (isinstance(slope, str) and slope == "free")
    form = Form(
        slope=None if is_free else check_number('slope, unless it is "free",', slope, -10, 10),
        pivot=check_number("frequency", frequency, 0, exclusive=True, unit="Hz"),
        highest=check_number("highest", highest, 0, 1, exclusive=True),
    )
    if template is not None:
        with prefixed("The template"):
            return replace(form, template=template if callable(template) else _table_of(template))
    if bins is None:
        return form
    if not np.ndim(bins):
        return replace(form, centres=check_integer("bins", bins, 2, _MOST_BINS))
    centres = tuple(
        check_number("a centre of bins", each, 0, exclusive=True, unit="Hz") for each in bins
    )
    if not (1 < len(centres) <= _MOST_BINS and np.all(np.diff(centres) > 0)):
        raise InputError(
            f"bins is no list of 2 to {_MOST_BINS} ascending centres. Give one, in Hz."
        )
    return replace(form, centres=centres)


def _as_array(value: Any) -> AnyArray:
    return value if hasattr(value, "ndim") and not np.isscalar(value) else np.asarray(value)


def _table_of(given: Any) -> Table:
    try:
        frequency, values = (np.array(each, float) for each in given)
    except (TypeError, ValueError):
        frequency = values = np.zeros(0)
    if not (
        frequency.ndim == 1 and len(frequency) > 1 and np.all(np.diff(frequency, prepend=0) > 0)
    ):
        raise InputError(
            "it is no function, and no pair of ascending frequencies and their Ω. Give either."
        )
    return Table.of(frequency, _evaluated(lambda _: values, frequency))


def _evaluated(function: Any, frequency: Float[np.ndarray, " nf"]) -> Float[np.ndarray, " nf"]:
    try:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(np.asarray(function(frequency.copy()), float), frequency.shape)
    except Exception as error:  # a user's function may raise anything
        raise InputError(
            f"it gives no number for each frequency ({one_line(error)[:120]}). Make it take an "
            "array in Hz."
        ) from error
    if (bad := ~((values >= 0) & (values < np.inf))).any():
        raise InputError(
            f"it is {values[bad][0]:g} at {frequency[bad][0]:.3g} Hz. Give a finite Ω of 0 or more "
            "throughout the band."
        )
    if not values.any():
        raise InputError("it is zero throughout. Give one with some power in the band.")
    return values.copy()
