from contextlib import contextmanager

import numpy as np
import pytest
from scipy import signal

import lisanoise_psd as lp

NOISE4A = lp.NoiseModel.preset("noise4a")
NOISE5A = lp.NoiseModel.preset("noise5a")
UNEQUAL_ARMS = (8.33, 8.28, 8.37, 8.37, 8.28, 8.33)

# Too short to converge, but of the default shapes, so that nothing is compiled again.
QUICK = lp.Recipe(warmup=50, draws=50)
QUICK_FLAGS = ("--warmup", 50, "--draws", 50)


@contextmanager
def refused(pattern):
    """Expect one line that matches `pattern`, and has a second sentence for the remedy."""
    with pytest.raises(lp.InputError, match=pattern) as caught:
        yield
    message = str(caught.value)
    assert "\n" not in message
    assert ". " in message


def welch(samples, dt, length, window="hann", **options):
    """SciPy's estimate of `E[d_i conj(d_j)]`, shaped (nf, p, p)."""
    channels = samples.T
    frequency, matrix = signal.csd(
        channels[None], channels[:, None], 1 / dt, window, length, **options
    )
    return frequency, np.moveaxis(matrix, -1, 0)


def relative_to(matrices, truth):
    """The matrices in coordinates where `truth` is the identity."""
    inverse = np.linalg.inv(np.linalg.cholesky(truth))
    return inverse @ matrices @ inverse.conj().swapaxes(-1, -2)


def random_spectra(rng, n, p):
    root = rng.standard_normal((n, p, 2 * p)) + 1j * rng.standard_normal((n, p, 2 * p))
    return root @ root.conj().swapaxes(1, 2)
