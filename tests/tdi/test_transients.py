import numpy as np
import pytest
from pytdi import michelson

import lisanoise_psd as lp
from helpers import NOISE5A
from lisanoise_psd.tdi.conventions import LINKS
from lisanoise_psd.tdi.transients import steady_span

NO_GAPS = np.zeros((0, 2), int)


def span_of(samples, gaps=NO_GAPS):
    return steady_span(lambda start, stop: samples[start:stop], len(samples), gaps)


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_cut_from_steady_noise(seed):
    tdi = lp.synthesise(NOISE5A, 1, seed=seed)
    assert span_of(tdi.read()) == range(len(tdi))


def test_pytdis_own_transients_are_cut():
    # Red link noise through PyTDI, whose filters see zeros beyond both ends.
    rng = np.random.default_rng(0)
    etas = {f"eta_{link}": 1e3 + rng.standard_normal(21_000).cumsum() for link in LINKS}
    built = [
        combination.build({f"d_{link}": 8.3 for link in LINKS}, 0.5)
        for combination in (michelson.X2_ETA, michelson.Y2_ETA, michelson.Z2_ETA)
    ]
    steady = np.column_stack([c(etas) for c in built])[500:-500]
    spoiled = np.column_stack([c({k: v[500:-500] for k, v in etas.items()}) for c in built])
    span = span_of(spoiled)
    assert np.abs(spoiled - steady).max() > 5 * steady.std()
    np.testing.assert_allclose(spoiled[span], steady[span], atol=0.1 * steady.std())
    assert len(span) > len(steady) - 300


def test_a_slow_decay_and_trailing_zeros_are_cut(two_days):
    samples = two_days.read()
    decay = 1e6 * np.exp(-np.arange(len(samples)) / 100)
    samples[:, 1] += samples.std() * decay
    samples[-300:] = 0
    span = span_of(samples, np.array([[len(samples) - 300, len(samples)]]))
    assert decay[span.start] < 1e-4
    assert span.stop <= len(samples) - 300
    assert len(span) > 0.95 * len(samples)
