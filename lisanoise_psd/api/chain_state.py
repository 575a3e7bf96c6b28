"""The one thing about a fit that changes: how far its Gibbs steps and fillings have come."""

import logging
import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from lisanoise_psd.results.state import FitState

# Imported on use, so that a plain fit does not wait for it.
if TYPE_CHECKING:
    from lisanoise_psd.filling.filled_record import Fillings
    from lisanoise_psd.fitting.refitting import Refitter, Walk

_LOGGER = logging.getLogger(__name__)


class Refits:
    """Shared by a fit and its refits, so that Gibbs steps carry on one chain from any of them.

    Their random numbers run on from step to step. A twin in another process cannot be seen, and
    fresh entropy would make a program's numbers differ from run to run. So a copy carries on as it
    is, and says so.
    """

    def __init__(self, state: FitState, *, copied: bool = False) -> None:
        self._state = state
        self._walk: Walk | None = None
        self._n_fillings = 0
        self._rng = np.random.default_rng([state.seed, 0, 0, 1])
        self._process = None if copied else os.getpid()  # in which it is known to be the only one

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "fillings"} | {"_process": None}

    def fit(
        self, residual: Any, basis: str | None, units: str | None, seed: int, known: Any
    ) -> FitState:
        """A whole posterior."""
        given = self._refitter.residuals.checked(residual, basis, units, known)
        return self._refitter.fit(given, seed)

    def step(
        self, residual: Any, basis: str | None, units: str | None, seed: int | None, known: Any
    ) -> FitState:
        """The next draw. A `seed` starts the random numbers anew."""
        given = self._refitter.residuals.checked(residual, basis, units, known)
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        elif self._process != os.getpid():
            _LOGGER.warning(
                "This fit was loaded, copied or forked, so its Gibbs steps take the same random "
                "numbers as those of any other copy. Give each copy's first step a seed of its own."
            )
        self._process = os.getpid()
        state, self._walk = self._refitter.step(given, self._walk, self._rng)
        return state

    def stream(self, seed: int | None) -> tuple[int, ...]:
        """Return a filling's seed. Without one, each filling gets the next of the fit's own."""
        if seed is not None:
            return (seed,)
        if self._process != os.getpid():
            self.fillings.warn_once(
                "This fit was loaded, copied or forked, so its fillings take the same random "
                "numbers as those of any other copy. Give each filling a seed of its own."
            )
        self._n_fillings += 1
        return self._state.seed, self._n_fillings, 0

    @cached_property
    def fillings(self) -> "Fillings":
        """What they keep."""
        from lisanoise_psd.filling.filled_record import Fillings

        return Fillings(self._state)

    @cached_property
    def _refitter(self) -> "Refitter":
        from lisanoise_psd.fitting.refitting import Refitter

        return Refitter(self._state)
