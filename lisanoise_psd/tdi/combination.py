"""X, Y and Z from the beatnotes in a lisainstrument file, by PyTDI, a chunk at a time."""

import math
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from jaxtyping import Float

from lisanoise_psd._files import open_hdf5
from lisanoise_psd._parallel import in_order
from lisanoise_psd.tdi import clocks
from lisanoise_psd.tdi.conventions import LINKS

_CHUNK = 2**15  # samples
_INTERPOLATION_REACH = 64  # samples; each of four nested Lagrange filters needs 16
# The names of the science, test-mass and reference beatnotes: from version 2, from 1.1, and before.
_KINDS = ("sci", "tmi", "ref")
_NAMES = (("debug/sci", "debug/tmi", "debug/ref"), ("isi", "tmi", "rfi"), ("isc", "tm", "ref"))


def beatnotes_in(file: h5py.File) -> dict[str, str]:
    """Where the file keeps the fluctuations of each kind of carrier."""
    versions = [[f"{name}_carrier_fluctuations" for name in names] for names in _NAMES]
    found = next((names for names in versions if names[0] in file), versions[0])
    return dict(zip(_KINDS, found, strict=True))


def size_of(file: h5py.File, name: str, link: str) -> int | None:
    """The length of a link's series, if it is there. Version 1 has a field for each link."""
    node = file.get(name)
    if isinstance(node, h5py.Dataset):
        return node.size if link in (node.dtype.names or ()) else None
    series = file.get(f"{name}/{link}")
    return series.size if isinstance(series, h5py.Dataset) else None


def margin(longest_arm: float, fs: float, clocks_apart: float = 0.0) -> int:
    """The samples at either end that TDI's delays, of up to eight arms, and its filters spoil."""
    reach = _INTERPOLATION_REACH * (2 if clocks_apart else 1)
    return math.ceil((8 * longest_arm + 2 * clocks_apart) * fs) + reach


def values_of(node: h5py.Group | h5py.Dataset, start: int, stop: int) -> Float[np.ndarray, "6 n"]:
    """Part of each link's series. The simulator may store a constant one as a single number."""

    def part(dataset: h5py.Dataset) -> np.ndarray:
        return np.repeat(dataset[()], stop - start) if dataset.size == 1 else dataset[start:stop]

    if isinstance(node, h5py.Group):
        return np.array([part(node[link]) for link in LINKS], float)
    rows = part(node)
    return np.array([rows[link] for link in LINKS], float)


def combine(
    path: Path, fs: float, generation: float, span: range, pad: int, synchronise: bool = False
) -> Iterator[Float[np.ndarray, "n 3"]]:
    """Yield X, Y and Z in Hz at the samples of `span`, which has `pad` more on either side.

    Each comes out on its own spacecraft's clock. `synchronise` puts all three on the first one's.
    """
    from pytdi import Data, dsp, intervar, michelson  # slow to load

    def chunk(start: int) -> Float[np.ndarray, "n 3"]:
        part = start - pad, min(start + _CHUNK, span.stop) + pad
        with open_hdf5(path) as file:
            beatnotes = {
                f"{kind}_{link}": values
                for kind, name in beatnotes_in(file).items()
                for link, values in zip(LINKS, values_of(file[name], *part), strict=True)
            }
            ranges = values_of(file["mprs"], *part)
        delays = {f"d_{link}": values for link, values in zip(LINKS, ranges, strict=True)}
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
        if synchronise:
            shifts = fs * clocks.offsets(ranges.T).T
            channels[1:] = [dsp.timeshift(channels[i], shifts[i], order=31) for i in (1, 2)]
        return np.array(channels).T[pad:-pad]

    return in_order(chunk, span[::_CHUNK], "Running PyTDI")
