"""`background`, and its result."""

import logging
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lisanoise_psd._errors import MAX_SEED, InputError, check_integer, check_number
from lisanoise_psd._files import write_bytes
from lisanoise_psd.api.fit import Fit, state_of
from lisanoise_psd.api.prepared_data import PreparedData, taken_in
from lisanoise_psd.fitting.estimation import solve
from lisanoise_psd.fitting.problem import Problem
from lisanoise_psd.instrument.component import checked_freedom
from lisanoise_psd.instrument.noise_model import NoiseModel
from lisanoise_psd.models.background.answer import Answer
from lisanoise_psd.models.background.background_model import BackgroundModel
from lisanoise_psd.models.background.forms import form_of
from lisanoise_psd.preparation.recipe import Recipe, band_of
from lisanoise_psd.results import background_tables
from lisanoise_psd.results.identity import check_replaceable
from lisanoise_psd.tdi.record import TDI

if TYPE_CHECKING:
    import pandas as pd

_LOGGER = logging.getLogger(__name__)
_LEAST_DRAWS = 100  # of which five lie above the limit


class Background:
    """What the data says of an isotropic background. `background` makes it.

    Args:
        fit: its `fit`, perhaps from `load_fit`.

    Examples:
        >>> found = lp.background(tdi)
        >>> found.fit.save("background.nc")
        >>> lp.Background(lp.load_fit("background.nc")).detected
        False
    """

    def __init__(self, fit: Fit) -> None:
        if not (isinstance(fit, Fit) and isinstance(state_of(fit).model, BackgroundModel)):
            raise InputError(
                "That is no fit of a background. Give one that `background` made, or give "
                "`background` the data."
            )
        self._fit, self._answer = fit, Answer(state_of(fit))
        if (size := len(self._answer.omega)) < _LEAST_DRAWS:
            raise InputError(f"{size} draw(s) give no limit. Fit with {_LEAST_DRAWS} or more.")

    def __repr__(self) -> str:
        return f"<Background: {self.sentence}>"

    @property
    def fit(self) -> Fit:
        """The whole noise. Its components are "instrument", "galaxy", "background" and "sky"."""
        return self._fit

    @property
    def omega(self) -> Float[np.ndarray, "draws *bins"]:
        """The draws of Ω at the stated frequency or, with `bins`, in each of them."""
        draws = self._answer.omega.copy()
        return draws if draws.shape[1] > 1 else draws[:, 0]

    @property
    def slope(self) -> Float[np.ndarray, " draws"] | None:
        """The draws of a free slope; otherwise None."""
        return self._answer.slope

    @property
    def log_bayes_factor(self) -> float:
        """The natural log of the evidence for this background, over that for none."""
        return self._answer.posterior.evidence.log_bayes_factor

    @property
    def detected(self) -> bool:
        """Whether `log_bayes_factor` is above 3, and there are no `doubts`."""
        return self._answer.detected

    @property
    def doubts(self) -> tuple[str, ...]:
        """A sentence on each thing that rules out a detection, and may spoil the limit."""
        return self._answer.doubts

    @property
    def sentence(self) -> str:
        """The answer in words, with any doubts and cautions, and the priors."""
        return " ".join(self._answer.sentences)

    @property
    def by_freedom(self) -> "pd.DataFrame":
        """The 95% `limit`, the `log_bayes_factor` and the `log_evidence`, by the links' freedom."""
        return background_tables.by_freedom(self._answer)

    @property
    def binned(self) -> "pd.DataFrame":
        """Ω at each bin's `frequency` in Hz: its estimate `omega`, of any sign, and `error`."""
        return background_tables.binned(self._answer)

    def upper_limit(self, level: float = 0.95) -> Any:
        """Return the Ω below which the posterior has the probability `level`; one for each bin.

        Examples:
            >>> bool(lp.background(tdi, freedom=0.1).upper_limit(0.95) < 1e-10)
            True
        """
        return np.quantile(self.omega, check_number("level", level, 0, 1, exclusive=True), 0)

    def power_law_sensitivity(self, f: ArrayLike) -> Float[np.ndarray, "*f"]:
        """Return the Ω at `f` Hz that any power law which reaches it shows at five standard errors.

        Examples:
            >>> curve = lp.background(tdi).power_law_sensitivity(f)
        """
        return background_tables.power_law_sensitivity(self._answer, f)

    def report(self, path: str | PathLike[str]) -> None:
        """Write one HTML file at `path`, with the answer and what it rests on.

        Examples:
            >>> lp.background(tdi).report("background.html")
        """
        from lisanoise_psd.reports.background_page import background_page  # which loads Matplotlib

        check_replaceable(Path(path), ".html")
        write_bytes(Path(path), background_page(self._answer).encode())


def background(
    tdi: TDI | PreparedData,
    slope: float | str | None = 2 / 3,
    freedom: float = 0.3,
    *,
    template: Callable[[Any], Any] | tuple[ArrayLike, ArrayLike] | None = None,
    bins: int | Sequence[float] | None = None,
    baseline: NoiseModel | None = None,
    frequency: float = 3e-3,
    highest: float = 1e-9,
    recipe: str | Recipe = "default",
    engine: str = "laplace",
    seed: int = 0,
) -> Background:
    """Measure or limit an isotropic background, with the links and the Galaxy in one posterior.

    Args:
        tdi: a record, or prepared data.
        slope: of the power law `Ω ∝ f^slope`; "free" or None samples it, from −3 to 3.
        freedom: the prior deviation of the readouts' and of the test masses' log power about their
            shapes. The answer depends on it more than on the data's length.
        template: in place of a power law, the shape of Ω: a function of frequency in Hz, or a table
            `(frequencies, values)`.
        bins: in place of either, the number of bins in which Ω is free, or their centres in Hz.
            It is linear in log frequency between those.
        baseline: a model that declares the links' shapes, and any further noises. Without one, the
            knees and the break are free.
        frequency: at which Ω is stated, in Hz.
        highest: the top of Ω's uniform prior. The log Bayes factor falls by its logarithm.
        recipe, seed: as for `fit`.
        engine: as for `fit`, but it is Laplace by default, whatever the recipe says.

    Examples:
        >>> result = lp.background(tdi, slope=2 / 3, freedom=0.1)
        >>> result.omega.shape, result.detected
        ((4000,), False)
    """
    seed = check_integer("seed", seed, 0, MAX_SEED)
    form = form_of(slope, template, bins, frequency, highest)
    if not isinstance(baseline, NoiseModel | None):
        raise InputError(f"baseline is a {type(baseline).__name__}. Give a NoiseModel.")
    model = BackgroundModel.of(form, baseline, checked_freedom(freedom))
    prepared = taken_in(tdi, recipe, [model.kind], engine=engine)
    state = solve(Problem(prepared, model.settled(band_of(prepared.recipe))), model.kind, seed)
    answer = Answer(state)
    for sentence in (*answer.doubts, *answer.cautions):
        _LOGGER.warning("%s", sentence)
    return Background(Fit(state))
