"""X, Y and Z from the beatnotes in a lisainstrument file, by PyTDI, a chunk at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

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

        def chunk(start: int, stop: int) -> Float[np.ndarray, "n 3"]:
            return self.combined(self.beatnotes(start, stop), self.delays.between(start, stop))

        return self._in_chunks(chunk, span, "Running PyTDI")

    def tilt_chunks(
        self, span: range, gains: Float[np.ndarray, "2 2 6"]
    ) -> Iterator[Float[np.ndarray, "n 3"]]:
        """Yield what the angles add to those chunks.

        The `gains` are in Hz for each rad/s, by yaw and pitch, received and sent beam, and MOSA.
        """
        from pytdi import TDICombination

        def chunk(start: int, stop: int) -> Float[np.ndarray, "n 3"]:
            received, sent = np.einsum("abl,aln->bln", gains, self.source.angles(start, stop))
            beams = {f"in_{link}": beam for link, beam in zip(LINKS, received, strict=True)}
            beams |= {f"out_{link[::-1]}": beam for link, beam in zip(LINKS, sent, strict=True)}
            delays = self.delays.between(start, stop)
            data = self._data(beams, delays)
            etas = {
                f"eta_{link}": TDICombination(
                    {f"in_{link}": [(1, [])], f"out_{link}": [(1, [f"D_{link}"])]}
                ).build(**data.args)(beams)
                for link in LINKS
            }
            return self._finished(self._michelson(data, etas), delays)

        return self._in_chunks(chunk, span, "Subtracting the tilt")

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
        from pytdi import intervar

        data = self._data(beatnotes, delays)
        etas = {name: eta.build(**data.args)(beatnotes) for name, eta in intervar.ETA_SET.items()}
        channels = self._michelson(data, etas)
        if self.without_clock:
            channels -= clock_noise(data, self.generation, self.source.modulation)
        return self._finished(channels, delays)

    def _in_chunks(
        self, make: Callable[[int, int], np.ndarray], span: range, task: str
    ) -> Iterator[Float[np.ndarray, "n 3"]]:
        def padded(start: int) -> Float[np.ndarray, "n 3"]:
            return make(start - self.pad, min(start + _CHUNK, span.stop) + self.pad)

        return in_order(padded, span[::_CHUNK], task)

    def _data(
        self, series: dict[str, Float[np.ndarray, " n"]], delays: Float[np.ndarray, "6 n"]
    ) -> Any:
        from pytdi import Data

        fixed = np.all(delays == delays[:, :1])  # PyTDI applies numbers far faster than arrays
        by_name = {f"d_{link}": d[0] if fixed else d for link, d in zip(LINKS, delays, strict=True)}
        # PyTDI then differentiates each nested delay. Given the links' rates it would add them up,
        # and so let the laser through by the square of the clocks' drift.
        return Data(series, by_name, self.source.fs)

    def _michelson(
        self, data: Any, etas: dict[str, Float[np.ndarray, " n"]]
    ) -> Float[np.ndarray, "3 n"]:
        from pytdi import michelson

        return np.array(
            [
                michelson.compute_factorized_michelson(
                    data, etas, rot=turn, order=_ORDER, generation=int(self.generation)
                )
                for turn in range(3)
            ]
        )

    def _finished(
        self, channels: Float[np.ndarray, "3 n"], delays: Float[np.ndarray, "6 n"]
    ) -> Float[np.ndarray, "inner 3"]:
        from pytdi import dsp

        if self.synchronise:
            shifts = self.source.fs * clocks.offsets(delays.T).T
            channels[1:] = [dsp.timeshift(channels[i], shifts[i], _ORDER) for i in (1, 2)]
        return channels.T[self.pad : -self.pad]
