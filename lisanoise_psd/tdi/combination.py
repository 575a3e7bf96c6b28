"""X, Y and Z from the beatnotes in a lisainstrument file, by PyTDI, a chunk at a time."""

import math
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from jaxtyping import Float

from lisanoise_psd._files import open_hdf5
from lisanoise_psd._parallel import in_order
from lisanoise_psd.tdi.conventions import LINKS

_CHUNK = 2**15  # samples
_INTERPOLATION_REACH = 64  # samples; each of four nested Lagrange filters needs 16
BEATNOTES = {
    f"{kind}_{link}": f"debug/{kind}_carrier_fluctuations/{link}"
    for kind in ("sci", "tmi", "ref")
    for link in LINKS
}


def margin(longest_arm: float, fs: float) -> int:
    """The samples at either end that TDI's delays, of up to eight arms, and its filters spoil."""
    return math.ceil(8 * longest_arm * fs) + _INTERPOLATION_REACH


def values_of(dataset: h5py.Dataset, start: int, stop: int) -> Float[np.ndarray, " n"]:
    """Part of a series. The simulator may store a constant one as a single number."""
    if dataset.size == 1:
        return np.full(stop - start, np.squeeze(dataset[()]), float)
    return dataset[start:stop].astype(float)


def combine(
    path: Path, fs: float, generation: float, span: range, pad: int
) -> Iterator[Float[np.ndarray, "n 3"]]:
    """Yield X, Y and Z in Hz at the samples of `span`, which has `pad` more on either side."""
    from pytdi import Data, intervar, michelson  # slow to load

    def chunk(start: int) -> Float[np.ndarray, "n 3"]:
        part = start - pad, min(start + _CHUNK, span.stop) + pad
        with open_hdf5(path) as file:
            beatnotes = {key: values_of(file[name], *part) for key, name in BEATNOTES.items()}
            delays = {f"d_{link}": values_of(file[f"mprs/{link}"], *part) for link in LINKS}
        data = Data(beatnotes, delays, fs)
        if any(np.ptp(delay) for delay in delays.values()):
            data.compute_delay_derivatives()
        else:  # PyTDI applies numbers far faster than arrays
            data.delays = {name: delay[0] for name, delay in delays.items()}
        etas = {name: eta.build(**data.args)(beatnotes) for name, eta in intervar.ETA_SET.items()}
        channels = [
            michelson.compute_factorized_michelson(
                data, etas, rot=turn, order=31, generation=int(generation)
            )
            for turn in range(3)
        ]
        return np.array(channels).T[pad:-pad]

    return in_order(chunk, span[::_CHUNK], "Running PyTDI")
