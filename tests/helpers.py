from contextlib import contextmanager

import h5py
import numpy as np
import pytest
from scipy import signal

import lisanoise_psd as lp
from lisanoise_psd.evaluation.score_table import scores_at
from lisanoise_psd.evaluation.truth import Reference
from lisanoise_psd.preparation.plan import Plan
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import BlockGrid, Source, plan_blocks
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.tdi.conventions import LINKS
from lisanoise_psd.tdi.layouts.mojito import write_sampling
from lisanoise_psd.wishart.cells import Whitening

NOISE4A = lp.NoiseModel.preset("noise4a")
NOISE5A = lp.NoiseModel.preset("noise5a")
UNEQUAL_ARMS = (8.33, 8.28, 8.37, 8.37, 8.28, 8.33)
TIANQIN = lp.NoiseModel(
    arms=0.578, test_mass=1e-15, oms=1e-12, test_mass_knee=1e-4, oms_knee=0, filters="continuous"
)
OTHER_AET = np.array([[2 / 3, -1 / 3, -1 / 3], [0, -(3**-0.5), 3**-0.5], [1 / 3, 1 / 3, 1 / 3]])

# Too short to converge, but of the default shapes, so that nothing is compiled again.
QUICK = lp.Recipe(warmup=50, draws=50)
QUICK_FLAGS = ("--warmup", 50, "--draws", 50)
# For the tests of what happens before and after sampling.
LAPLACE = lp.Recipe(engine="laplace", draws=100)
LAPLACE_FLAGS = ("--engine", "laplace", "--draws", 100)
FREQUENCY = np.geomspace(1e-4, 0.1, 50)
DAY = 86_400.0
LASER = 2.816e14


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


def assert_close(found, expected, tolerance):
    """In every combination of channels, relative to `expected`."""
    np.testing.assert_allclose(relative_to(found, expected) - np.eye(3), 0, atol=tolerance)


def scores_of(fit, model=NOISE5A, t=None):
    return scores_at(fit._state, Reference(model), t)


def periodogram(samples, dt=1.0, length=None, taper=0.0, gaps=()):
    """The summed periodograms at each Fourier frequency, as a fit of a series takes them."""
    blocks = plan_blocks(range(len(samples)), length or len(samples))
    grid = BlockGrid(blocks=blocks, dt=dt, taper=taper, ramps=(20 * dt,))
    source = Source(lambda start, stop: samples[start:stop], intervals.merged(gaps))
    plan = Plan(name="test", recipe=lp.Recipe(), channels=Channels(samples.shape[1]), grid=grid)
    return plan.periodograms(source, [Whitening.NONE])[Whitening.NONE].fine


def random_spectra(rng, n, p):
    root = rng.standard_normal((n, p, 2 * p)) + 1j * rng.standard_normal((n, p, 2 * p))
    return root @ root.conj().swapaxes(1, 2)


def write_day(path, tdi, start, stop, flagged=slice(0)):
    """Write some of a record's samples and its arms, in the Mojito layout."""
    t0, samples = tdi.t0 + start * tdi.dt, tdi.read(start, stop)
    flags = np.isnan(samples).any(1).astype(int)
    flags[flagged] = 1
    with h5py.File(path, "w") as file:
        file.update({f"tdis/{n}2": values for n, values in zip("XYZ", samples.T, strict=True)})
        file["tdis/tdi_flags"] = flags
        write_sampling(file["tdis"], t0, tdi.dt, len(samples))
        if tdi.arms:
            times, step = np.linspace(t0, t0 + len(samples) * tdi.dt, 9, retstep=True)
            arms = tdi.orbits.at(times) if tdi.orbits else np.tile(tdi.arms, (9, 1))
            file.update({f"ltts/ltt_{n}": arm for n, arm in zip(LINKS, arms.T, strict=True)})
            write_sampling(file["ltts"], t0, step, 9)
    return path


def stretch(tdi, start, stop):
    """Return some of a record's samples, as a record of their own."""
    t0 = tdi.t0 + start * tdi.dt
    return lp.TDI(tdi.read(start, stop), tdi.dt, tdi.units, t0=t0, arms=tdi.orbits)
