"""X, Y and Z from the beatnotes in a lisainstrument file, by PyTDI, a chunk at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lisanoise_psd._parallel import in_order
from lisanoise_psd.tdi import clocks
from lisanoise_psd.tdi.clock_noise import clock_noise
from lisanoise_psd.tdi.conventions import LINKS
from lisanoise_psd.tdi.measurements import CARRIERS, CLOCK_SERIES, Measurements
from lisanoise_psd.tdi.ranging import Delays

_CHUNK = 2**15  # samples
_ORDER = 31  # of the Lagrange filters
REACH = (_ORDER + 1) // 2  # samples
_NESTED = 4  # filters, one after the other, in TDI 2


def margin(
    longest_arm: float, fs: float, clocks_apart: float = 0.0, electronic_delay: float = 0.0
) -> int:
    """The samples at either end that TDI's delays, of up to eight arms, and its filters spoil."""
    filters = _NESTED * (2 if clocks_apart else 1) + bool(electronic_delay)
    delay = 8 * longest_arm + 2 * clocks_apart + electronic_delay
    return math.ceil(delay * fs) + filters * REACH


@dataclass(frozen=True, kw_only=True)
class Combination:
    """How X, Y and Z are made of a file's measurements."""

    source: Measurements
    delays: Delays
    generation: float
    pad: int  # samples: the `margin`
    synchronise: bool = False  # put all three on the first spacecraft's clock, not each on its own
    without_clock: bool = False  # subtract the clocks' noise

    def chunks(self, span: range) -> Iterator[Float[np.ndarray, "n 3"]]:
        """Yield X, Y and Z in Hz at the samples of `span`, which has `pad` more on either side."""

        def chunk(start: int) -> Float[np.ndarray, "n 3"]:
            part = start - self.pad, min(start + _CHUNK, span.stop) + self.pad
            return self.combined(self.beatnotes(*part), self.delays.between(*part))

        return in_order(chunk, span[::_CHUNK], "Running PyTDI")

    def beatnotes(self, start: int, stop: int) -> dict[str, Float[np.ndarray, " n"]]:
        """Read the series that PyTDI needs, by its names, without their electronic delays."""
        from pytdi import dsp  # slow to load

        source = self.source
        found = source.read([*CARRIERS, *CLOCK_SERIES * self.without_clock], start, stop)
        return {
            f"{kind}_{link}": dsp.timeshift(values, delay * source.fs, _ORDER)
            for kind, series in found.items()
            for link, values, delay in zip(
                LINKS, series, source.electronic_delays[kind.partition("_")[0]], strict=True
            )
        }

    def combined(
        self,
        beatnotes: dict[str, Float[np.ndarray, " n"]],
        delays: Float[np.ndarray, "6 n"],
    ) -> Float[np.ndarray, "inner 3"]:
        """Return X, Y and Z, less `pad` samples at either end."""
        from pytdi import Data, dsp, intervar, michelson

        fs = self.source.fs
        fixed = np.all(delays == delays[:, :1])  # PyTDI applies numbers far faster than arrays
        by_name = {f"d_{link}": d[0] if fixed else d for link, d in zip(LINKS, delays, strict=True)}
        # PyTDI then differentiates each nested delay. Given the links' rates it would add them up,
        # and so let the laser through by the square of the clocks' drift.
        data = Data(beatnotes, by_name, fs)
        etas = {name: eta.build(**data.args)(beatnotes) for name, eta in intervar.ETA_SET.items()}
        channels = np.array(
            [
                michelson.compute_factorized_michelson(
                    data, etas, rot=turn, order=_ORDER, generation=int(self.generation)
                )
                for turn in range(3)
            ]
        )
        if self.without_clock:
            channels -= clock_noise(data, self.generation, self.source.modulation)
        if self.synchronise:
            shifts = fs * clocks.offsets(delays.T).T
            channels[1:] = [dsp.timeshift(channels[i], shifts[i], _ORDER) for i in (1, 2)]
        return channels.T[self.pad : -self.pad]
