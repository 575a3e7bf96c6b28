"""What a background's answer rests on, as tables and a curve."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd.models.background.answer import Answer
from lisanoise_psd.results.evaluator import checked_frequencies
from lisanoise_psd.series.significance import CERTAIN

if TYPE_CHECKING:
    import pandas as pd


def by_freedom(answer: Answer) -> "pd.DataFrame":
    """The evidence is over the greatest. With bins, the limit is the highest of theirs."""
    import pandas as pd

    columns = ["freedom", "limit", "log_bayes_factor", "log_evidence"]
    table = pd.DataFrame(list(answer.posterior.evidence.by_freedom), columns=columns)
    table["log_evidence"] -= table.log_evidence.max()
    return table.set_index("freedom")


def binned(answer: Answer) -> "pd.DataFrame":
    """All bins are free together."""
    import pandas as pd

    rows = list(answer.posterior.evidence.bins)
    return pd.DataFrame(rows, columns=["frequency", "omega", "error"])


def power_law_sensitivity(answer: Answer, f: Any) -> Float[np.ndarray, "..."]:
    """The envelope of the power laws that are five standard errors from zero."""
    frequency = checked_frequencies(f, answer.fit.frequency_range) / answer.posterior.form.pivot
    slope, error = np.transpose(answer.posterior.evidence.errors)
    return CERTAIN * (error * frequency[:, None] ** slope).max(1).reshape(np.shape(f))
