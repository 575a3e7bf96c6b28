"""The clocks' noise in X, Y and Z, as the sidebands measure it.

This is the correction of Hartwig and Bayle, from the parts of PyTDI's `LISAClockCorrection`. Its
own `build` takes only constant beatnote frequencies. With a and b for those of the science and
reference interferometers, the noise is the sum over ijk = 123, 231, 312 of

    (b_jk - a_ij) R_ij - (b_ij + a_ik) R_ik + b_jk P_ij r_ij

Here r_ij compares two clocks, and R_ij is a sum of delayed r. Each r is multiplied by the
frequencies before it is delayed, as they may change with time.
"""

from collections import defaultdict
from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Float

from lisanoise_psd.tdi.conventions import LINKS


def clock_noise(
    data: Any, generation: float, modulation: tuple[float, ...]
) -> Float[np.ndarray, "3 n"]:
    """Return the noise in Hz, from PyTDI `Data` that has the sidebands and the offsets.

    `modulation` holds each link's modulation frequency in Hz.
    """
    from pytdi import TDICombination

    series, corrections = data.measurements, _corrections(int(generation), modulation)
    compared = {
        f"rc_{link}": rc.build(**data.args)(series) for link, rc in corrections[0].rc.items()
    }
    a, b = ({link: series[f"{kind}_offset_{link}"] for link in LINKS} for kind in ("sci", "ref"))
    channels = []
    for correction in corrections:
        # Terms with the same delays are added first, since each interpolation is slow.
        sums: dict[tuple[str, ...], Any] = defaultdict(float)
        for i, j, k in ("123", "231", "312"):
            for frequency, terms in (
                (b[j + k] - a[i + j], correction.R_rc[i + j].components),
                (-b[i + j] - a[i + k], correction.R_rc[i + k].components),
                (b[j + k], {f"rc_{i}{j}": correction.P_component[i + j]}),
            ):
                for name, polynomial in terms.items():
                    for factor, delays in polynomial:
                        sums[tuple(delays)] += factor * frequency * compared[name]
        delayed = TDICombination({str(delays): [(1, list(delays))] for delays in sums})
        channels.append(delayed.build(**data.args)({str(key): sums[key] for key in sums}))
    return np.array(channels)


@cache
def _corrections(generation: int, modulation: tuple[float, ...]) -> list[Any]:
    from pytdi import LISAClockCorrection, michelson

    frequencies = dict(zip(LINKS, modulation, strict=True))
    return [
        LISAClockCorrection(getattr(michelson, f"{channel}{generation}_ETA"), frequencies)
        for channel in "XYZ"
    ]
