"""Fit the tilt-to-length couplings to X, Y and Z, with the measured angles as the regressors.

With α for the rates of yaw and pitch of a MOSA, r for its local and t for its distant couplings,
the jitter adds `-(ν/c) (r_ij · α_ij + D_ij t_ji · α_ji)` to η on link ij. Over a stretch in which
the arms hardly change, each of the 24 regressors is thus an angle through a fixed filter. The
filters are applied by Fourier transforms, which cost far less than 24 runs of PyTDI.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import fft, linalg

from lisanoise_psd._parallel import in_order, serial_blas
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import Reader
from lisanoise_psd.series.regression import CELL, Regression, Stretch
from lisanoise_psd.series.robust import robust_deviation
from lisanoise_psd.series.significance import OUTLYING
from lisanoise_psd.series.windows import tukey
from lisanoise_psd.tdi import clocks
from lisanoise_psd.tdi.combination import Combination
from lisanoise_psd.tdi.conventions import LINKS, OPPOSITE, SPEED_OF_LIGHT
from lisanoise_psd.tdi.tilt import EXPECTED_SIZE, NAMES, Row, Tilt

_LONGEST = 2**16  # samples in a stretch, whose regressors then take 15 MB
_TOP = 0.2  # of the sampling rate. Above it, PyTDI's interpolation lets the lasers through
_TAPER = 0.1  # of the Tukey window, which then loses 5% of the information
# Radians at the top of the band, by which a delay may drift over a stretch. The couplings then
# come out too small by at most its square over 72, which is half the error of a year's fit.
_DRIFT = 0.1
_ANGLE = np.arange(12).reshape(2, 1, 6).repeat(2, 1).ravel()  # of each coupling


def fit_tilt(combination: Combination, read: Reader, span: range, laser_frequency: float) -> Tilt:
    """Fit the couplings to the file's samples in `span`, whose X, Y and Z in Hz `read` gives."""
    source = combination.source
    ends = np.linspace(span.start, span.stop, math.ceil(len(span) / _LONGEST) + 1).astype(int)

    def stretches(part: tuple[int, int]) -> list[tuple[int, Stretch]]:
        channels, angles = read(*part).T, source.angles(*part)
        delays, found = combination.delays.between(*part), []
        for low, high in _pieces(combination, _usable(channels, angles), delays):
            series = (x[..., low:high] for x in (channels, angles, delays))
            stretch = _stretch(combination, laser_frequency, *series)
            found.append((high - low - 2 * combination.pad, stretch))
        return found

    regression, used = Regression.empty(len(NAMES), EXPECTED_SIZE), 0
    with serial_blas():
        for found in in_order(stretches, list(pairwise(ends.tolist())), "Fitting the tilt"):
            for size, stretch in found:
                regression, used = regression.with_stretch(stretch), used + size
    fitted = regression.coefficients()
    subtracted = regression.predictor() if regression.is_significant() else np.zeros(len(NAMES))
    return Tilt(
        couplings=tuple(fitted.values.tolist()),
        errors=tuple(np.sqrt(np.diag(fitted.covariance)).tolist()),
        covariance=_rows(fitted.covariance),
        open=_rows(_sparse(fitted.open)),
        subtracted=tuple(subtracted.tolist()),
        duration=used / source.fs,
        unbiased=source.angle_noise is not None,
    )


def _usable(
    channels: Float[np.ndarray, "3 n"], angles: Float[np.ndarray, "2 6 n"]
) -> Bool[np.ndarray, " n"]:
    """Leave out gaps, and glitches that stand out of the samples. The weights deal with others."""
    series = np.vstack([channels, *angles])
    usable = np.isfinite(series).all(0) & channels.any(0)
    if usable.any():
        distance = np.abs(series - np.median(series[:, usable], axis=1, keepdims=True))
        usable &= (distance <= OUTLYING * robust_deviation(distance[:, usable])[:, None]).all(0)
    return usable


def _pieces(
    combination: Combination, usable: Bool[np.ndarray, " n"], delays: Float[np.ndarray, "6 n"]
) -> Iterator[tuple[int, int]]:
    """Yield the stretches that fill a cell, cut so that the delays are nearly constant in each."""
    shortest = math.ceil(CELL / _TOP) + 4 * combination.pad
    for low, high in intervals.runs(usable).tolist():
        drift = 2 * np.pi * _TOP * combination.source.fs * np.ptp(delays[:, low:high], axis=1).max()
        count = min(int(drift / _DRIFT) + 1, (high - low) // shortest)
        yield from pairwise(np.linspace(low, high, count + 1).astype(int).tolist())


def _stretch(
    combination: Combination,
    laser_frequency: float,
    channels: Float[np.ndarray, "3 n"],
    angles: Float[np.ndarray, "2 6 n"],
    delays: Float[np.ndarray, "6 n"],
) -> Stretch:
    """Filter first and window afterwards, so that the data and the regressors leak alike."""
    source, pad, n = combination.source, combination.pad, channels.shape[1]
    size = fft.next_fast_len(n, real=True)
    frequency, band = fft.rfftfreq(size, 1 / source.fs), slice(1, int(_TOP * size))
    # The window is zero wherever the circular filters wrap around.
    window = np.pad(tukey(n - 2 * pad, _TAPER), (pad, pad + size - n))
    transfer = _transfer(combination, frequency, delays.mean(1))
    transfer *= -laser_frequency / SPEED_OF_LIGHT
    spectra = fft.rfft(angles, size)[:, None]
    regressors = [fft.rfft(window * fft.irfft(t * spectra, size))[..., band] for t in transfer]
    noise = source.angle_readout(frequency[band]) * np.sqrt(window @ window * source.fs / 2)

    def by_bin(values: Complex[np.ndarray, "3 2 2 6 bins"]) -> Complex[np.ndarray, "bins 3 24"]:
        return np.ascontiguousarray(np.moveaxis(values.reshape(3, len(NAMES), -1), -1, 0))

    return Stretch(
        data=fft.rfft(window[:n] * channels, size)[:, band].T,
        regressors=by_bin(np.array(regressors)),
        noise=by_bin((transfer[:, None, ..., band] * noise).repeat(2, 1)),
        shared=_ANGLE[:, None] == _ANGLE,
        redundancy=float(size * np.sum(window**4) / (window @ window) ** 2),
    )


def _transfer(
    combination: Combination, frequency: Float[np.ndarray, " nf"], delays: Float[np.ndarray, " 6"]
) -> Complex[np.ndarray, "3 2 6 nf"]:
    """Return the response of X, Y and Z to each MOSA's received beam, and to its sent one."""
    from pytdi import michelson

    phasors = np.exp(-2j * np.pi * np.outer(delays, frequency))
    steps = {f"D_{link}": phasor for link, phasor in zip(LINKS, phasors, strict=True)}
    local = np.zeros((3, *phasors.shape), complex)
    for channel, name in zip(local, "XYZ", strict=True):
        terms = getattr(michelson, f"{name}{int(combination.generation)}_ETA").components
        for response, link in zip(channel, LINKS, strict=True):
            for factor, path in terms.get(f"eta_{link}", ()):
                response += factor * math.prod(steps[step] for step in path)
    if combination.synchronise:
        local *= np.exp(2j * np.pi * np.outer(clocks.offsets(delays[None]), frequency))[:, None]
    return np.stack([local, (local * phasors)[:, OPPOSITE]], axis=1)


def _sparse(basis: Float[np.ndarray, "k open"]) -> Float[np.ndarray, "open k"]:
    """Return combinations with the same span, each with a unit term that the others lack."""
    if not basis.size:
        return basis.T
    pivots = np.sort(linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]])
    return np.linalg.solve(basis[pivots].T, basis.T)


def _rows(matrix: Float[np.ndarray, "n k"]) -> tuple[Row, ...]:
    return tuple(map(tuple, matrix.tolist()))
