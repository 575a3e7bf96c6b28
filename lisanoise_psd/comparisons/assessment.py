"""All that a comparison report says of some estimates. Each is held against the first."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.comparisons import merit
from lisanoise_psd.comparisons.contrast import Contrast, contrast_of
from lisanoise_psd.comparisons.estimate import Estimate, FitEstimate, Times
from lisanoise_psd.comparisons.frame import paired, shared_band, shared_holdings
from lisanoise_psd.comparisons.on_data import Scores
from lisanoise_psd.inference.posterior import BAND_DRAWS, BAND_QUANTILES


class Curve(NamedTuple):
    """An estimate's sensitivity, and then its draws'."""

    frequency: Float[np.ndarray, " nf"]  # Hz
    psd: Float[np.ndarray, "draws nf"]  # 1/Hz
    required: Float[np.ndarray, " nf"]  # 1/Hz

    def record(self) -> dict[str, list[float]]:
        """Return the estimate and its 90% band, as plain data."""
        lower, upper = np.quantile(self.psd[1:], BAND_QUANTILES[1:], 0)
        own = self._asdict() | {"psd": self.psd[0], "lower": lower, "upper": upper}
        return {name: values.tolist() for name, values in own.items()}


@dataclass(frozen=True)
class Assessment:
    """Its parts are worked out when they are first needed."""

    estimates: Mapping[str, Estimate]
    scores: Scores | None = None
    known: Contrast | None = None  # that of the first two, if it is at hand

    @property
    def contrasts(self) -> dict[str, Contrast]:
        """By the label of each but the first, unless the two cannot be compared."""
        return {k: v for k, v in self._against_first.items() if isinstance(v, Contrast)}

    @property
    def sentences(self) -> list[str]:
        """The answer."""
        found = [self.scores.sentence] if self.scores else []
        return found + [
            v if isinstance(v, str) else v.sentence for v in self._against_first.values()
        ]

    @property
    def notes(self) -> list[str]:
        """What it rests on."""
        each = [
            *(c.notes for c in self.contrasts.values()),
            self.scores.notes if self.scores else (),
        ]
        return list(dict.fromkeys(note for notes in each for note in notes))

    @cached_property
    def channels(self) -> str:
        """Those that all figures of merit are of."""
        return shared_holdings(list(self.estimates.values())).usable

    @cached_property
    def band(self) -> tuple[float, float]:
        """The same, in Hz."""
        return shared_band(list(self.estimates.values()))

    @cached_property
    def curves(self) -> dict[str, Curve]:
        """Of the whole noise, with any sky but without lines."""
        found = {}
        for label, (estimate, times) in self._timed.items():
            frequency = merit.known_frequencies(estimate, times, self.band)
            smooth = estimate.smooth
            each = (
                merit.sensitivity(smooth, frequency, times, self.channels, n)
                for n in (0, BAND_DRAWS)
            )
            required = merit.required_psd(estimate, frequency, times, self.channels)
            found[label] = Curve(frequency, np.vstack([*each]), required)
        return found

    @cached_property
    def requirement(self) -> pd.DataFrame:
        """Each estimate's margins."""
        tables = {k: merit.margins(*v, self.channels, self.band) for k, v in self._timed.items()}
        return pd.concat(tables, names=["estimate"]).reset_index(0).reset_index(drop=True)

    @property
    def doubts(self) -> list[str]:
        """Sentences on any of those that cannot be trusted."""
        return list(filter(None, map(merit.doubt, self.estimates.values())))

    @cached_property
    def snrs(self) -> pd.DataFrame:
        """Of each reference source under each estimate, on the frequencies that all span."""
        low = max(curve.frequency[0] for curve in self.curves.values())
        high = min(curve.frequency[-1] for curve in self.curves.values())
        rows = [
            (source, label, snr[0], *np.quantile(snr[1:], BAND_QUANTILES[1:]))
            for label, (frequency, psd, _) in self.curves.items()
            for source, snr in merit.source_snrs(psd, frequency, (low, high)).items()
        ]
        table = pd.DataFrame(rows, columns=["source", "estimate", "snr", "lower", "upper"])
        return table.assign(change=table.snr / table.groupby("source").snr.transform("first") - 1)

    def record(self) -> dict[str, Any]:
        """Return all of it as plain data."""
        scores = self.scores and {
            label: row | {"checks": {n: asdict(c) for n, c in self.scores.checks[label].items()}}
            for label, row in self.scores.table.to_dict("index").items()
        }
        return {
            "sentence": " ".join(self.sentences),
            "notes": self.notes,
            "scores": scores,
            "differences": {label: each.record() for label, each in self.contrasts.items()},
            "channels": self.channels,
            "sensitivity": {label: curve.record() for label, curve in self.curves.items()},
            "doubts": self.doubts,
            "requirement": self.requirement.to_dict("records"),
            "snr": self.snrs.to_dict("records"),
        }

    @cached_property
    def _against_first(self) -> dict[str, Contrast | str]:
        """Two fits can still be overlaid, so they get the cause in place of a refusal."""
        first, *others = self.estimates.values()
        found: dict[str, Contrast | str] = {}
        for other in others:
            try:
                found[other.label] = self.known or contrast_of(first, other)
            except InputError as error:
                if not (isinstance(first, FitEstimate) and isinstance(other, FitEstimate)):
                    raise
                found[other.label] = f"No difference can be given. {error}"
        return found

    @cached_property
    def _timed(self) -> dict[str, tuple[Estimate, Times]]:
        """A table or a model is taken at the times of the first fit, if there is one."""
        each = list(self.estimates.values())
        anchor = next((e for e in each if isinstance(e, FitEstimate)), each[0])
        return {e.label: paired(e, anchor if e is not anchor else each[-1]) for e in each}
