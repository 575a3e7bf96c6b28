"""The random numbers of a fit's Gibbs steps."""

import logging
import os
from typing import Any

import numpy as np

_LOGGER = logging.getLogger(__name__)


class Stream:
    """One generator that runs on from step to step, and knows when it may have a twin.

    Twins in other processes cannot be seen, and fresh entropy would make a program's numbers
    differ from run to run. So a copy carries on as it is, and says so.
    """

    def __init__(self, seed: int, *, copied: bool = False) -> None:
        self._rng = np.random.default_rng([seed, 0, 0, 1])
        self._process = None if copied else os.getpid()  # in which it is known to be the only one

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_process": None}

    def generator(self, seed: int | None) -> np.random.Generator:
        """For the next step. A `seed` starts the stream anew."""
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        elif self._process != os.getpid():
            _LOGGER.warning(
                "This fit was loaded, copied or forked, so its Gibbs steps take the same random "
                "numbers as those of any other copy. Give each copy's first step a seed of its own."
            )
        self._process = os.getpid()
        return self._rng
