"""The ratio of two spectra, in bands."""

import numpy as np

from lisanoise_psd.series.power_ratio import log_power_ratio


def test_a_band_that_is_220_db_louder_does_not_leak_into_it():
    """Uncancelled lasers near the Nyquist frequency are so much louder than T at 0.3 mHz."""
    rng, size = np.random.default_rng(0), 2**12
    quiet, loud = rng.standard_normal((2, size, 1))
    spectrum = np.fft.rfft(np.vstack([loud, loud[::-1]]), axis=0)
    spectrum[: size // 2] = 0
    wall = 1e11 * np.fft.irfft(spectrum, axis=0)[100 : 100 + size]
    both = np.array([2 * quiet + wall, quiet + wall])
    mean, count = log_power_ratio(both, 1.0, np.array([0.01, 0.01, 0.1]))
    np.testing.assert_allclose(mean[:, 0], [0, np.log(4)], atol=0.01)
    assert count[0] == 0
