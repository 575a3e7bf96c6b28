"""The clocks' noise in X, Y and Z, as the sidebands measure it.

With a and b for the science and reference beatnotes' frequencies, the fractional noise q of the
clocks adds `D_ij (b_jk q_j) - a_ij q_i` to η on a left link ij, and `-(a_ik + b_ij) q_i` on a
right link ik. The sidebands give `r_ij = D_ij q_j - q_i`, so the sum of r along a path of light is
the clock at its far end, less the one at its start. The latter cancels in TDI.

The r and the delay polynomials are those of PyTDI's `LISAClockCorrection`. Its own `build` takes
only constant frequencies. Here each term has the frequency of its own time, with which TDI 2 is
exact for a frequency plan that changes linearly.
"""

from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd.tdi.conventions import LINKS

Path = tuple[str, ...]  # of light, backwards in time, as PyTDI's delay operators


def clock_noise(
    data: Any, generation: float, modulation: tuple[float, ...]
) -> Float[np.ndarray, "3 n"]:
    """Return the noise in Hz, from PyTDI `Data` that has the sidebands and the offsets.

    `modulation` holds each link's modulation frequency in Hz.
    """
    from pytdi import TDICombination

    series, corrections = data.measurements, _corrections(int(generation), modulation)
    compared = {
        f"D_{link}": rc.build(**data.args)(series) for link, rc in corrections[0].rc.items()
    }
    a, b = ({link: series[f"{kind}_offset_{link}"] for link in LINKS} for kind in ("sci", "ref"))
    index = np.arange(len(a["12"]))
    summed: dict[Path, Any] = {(): 0.0}

    def along(path: Path) -> Any:
        if path not in summed:
            last = TDICombination({path[-1]: [(1, list(path[:-1]))]}).build(**data.args)
            summed[path] = along(path[:-1]) + last(compared)
        return summed[path]

    def term(frequency: Float[np.ndarray, " n"], path: Path) -> Float[np.ndarray, " n"]:
        delay = sum(data.delays[step.lower()] for step in path)
        return np.interp(index - data.fs * delay, index, frequency) * along(path)

    noise = np.zeros((3, len(index)))
    for channel, correction in zip(noise, corrections, strict=True):
        for i, j, k in ("123", "231", "312"):
            for factor, path in correction.P_component[i + j]:
                channel += factor * term(b[j + k], (*path, f"D_{i}{j}"))
                channel -= factor * term(a[i + j], tuple(path))
            for factor, path in correction.P_component[i + k]:
                channel -= factor * term(a[i + k] + b[i + j], tuple(path))
    summed.clear()  # `along` refers to itself, so only the collector would free them
    return noise


@cache
def _corrections(generation: int, modulation: tuple[float, ...]) -> list[Any]:
    from pytdi import LISAClockCorrection, michelson

    frequencies = dict(zip(LINKS, modulation, strict=True))
    return [
        LISAClockCorrection(getattr(michelson, f"{channel}{generation}_ETA"), frequencies)
        for channel in "XYZ"
    ]
