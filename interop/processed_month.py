"""`compare`, with no options, on a real simulation that has been through an analyst's hands.

The simulation is band-passed, decimated to 5 s, given flagged gaps and written by `mojito`. Make it
first, in an environment that has lisainstrument:

    lisanoise-psd simulate noise5a --days 28 --orbits keplerian --out month.h5
"""

import argparse
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from mojito import MojitoL1File, writer
from mojito.sampling import UniformTimeSampling
from scipy import signal

import lisanoise_psd as lp

DT, PASSBAND, DAY = 5.0, (5e-5, 0.07), 86_400  # s; Hz; s
LINKS = ("12", "23", "31", "13", "32", "21")


def processed(tdi):
    """The samples, and the power gain of their filters."""
    ratio = Fraction(tdi.dt / DT).limit_denominator(100)
    up, down = ratio.numerator, ratio.denominator
    sos = signal.butter(4, PASSBAND, "bandpass", fs=1 / tdi.dt, output="sos")
    taps = signal.firwin(80 * down + 1, 0.9 / down, window=("kaiser", 20))
    passed = signal.sosfiltfilt(sos, np.nan_to_num(tdi.read()), axis=0)

    def gain(f):
        anti_alias = signal.freqz(taps, worN=f, fs=up / tdi.dt)[1]
        return np.abs(signal.freqz_sos(sos, f, fs=1 / tdi.dt)[1] ** 2 * anti_alias) ** 2

    return signal.resample_poly(passed, up, down, window=taps), gain


def flags_for(size, rng):
    """Three gaps of 100 s a day, and one of seven hours every ten days."""
    flags, days = np.zeros(size, "u1"), size * DT / DAY
    for count, seconds in ((3 * days, 100), (days / 10, 7 * 3600)):
        for start in rng.integers(0, size, round(count)):
            flags[start : start + round(seconds / DT)] = 1
    return flags


def write(path, tdi, samples, flags):
    samples = np.where(flags[:, None], 1e3 * samples.std(), samples)  # which must not be read
    channels = dict(zip(("x2", "y2", "z2"), samples.T, strict=True))
    times = tdi.t0 + np.arange(0, tdi.duration + 1, 100.0)
    ltts = {f"ltt_{link}": arm for link, arm in zip(LINKS, tdi.orbits.at(times).T, strict=True)}
    with MojitoL1File(path, "w") as file:
        writer.write_attrs(
            file, pipeline_name="test", laser_frequency=tdi.laser_frequency, lolipops_version="1"
        )
        data = SimpleNamespace(**channels, tdi_flags=flags, eta_flags=0 * flags)
        writer.create_tdis(file, UniformTimeSampling(t0=tdi.t0, dt=DT, size=len(flags)), data=data)
        sampling = UniformTimeSampling(t0=tdi.t0, dt=100.0, size=len(times))
        writer.create_ltts(file, sampling, data=SimpleNamespace(**ltts))


def whitened_error(fit, model, gain, t):
    """The rms of `‖S^-½ Ŝ S^-½ − I‖_F / √3`, 1 mHz or more from the nulls."""
    f = np.geomspace(1e-4, PASSBAND[1], 500)
    f = f[np.abs(f[:, None] - np.arange(1, 4) / (4 * np.mean(fit.arms))).min(1) > 1e-3]
    truth = model.spectrum(f, t=t, builder="segwo") * gain(f)[:, None, None]
    whitening = np.linalg.inv(np.linalg.cholesky(truth))
    deviation = whitening @ fit.spectrum(f, t=t) @ whitening.conj().swapaxes(1, 2) - np.eye(3)
    return np.sqrt(3 * np.mean(np.abs(deviation) ** 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("month", type=Path)
    parser.add_argument("--seed", type=int, default=0, help="of the gaps")
    options = parser.parse_args()
    tdi, folder = lp.load_tdi(options.month), options.month.parent
    samples, gain = processed(tdi)
    flags = flags_for(len(samples), np.random.default_rng(options.seed))
    write(folder / "processed.h5", tdi, samples, flags)
    command = [sys.executable, "-m", "lisanoise_psd", "compare", "processed.h5"]
    subprocess.run(command, cwd=folder, check=True)

    fit, masked = lp.load_fit(folder / "results" / "H2.nc"), np.zeros(len(flags), bool)
    for start, stop in fit.cuts.query("reason == 'flagged'")[["start", "stop"]].to_numpy():
        masked[round((start - tdi.t0) / DT) : round((stop - tdi.t0) / DT)] = True
    exact = np.array_equal(masked, flags)
    model = replace(lp.NoiseModel.preset("noise5a"), fs=1 / tdi.dt, orbits=tdi.orbits)
    errors = [whitened_error(fit, model, gain, tdi.t0 + day * DAY) for day in (1, 14, 27)]
    print(f"The {flags.sum():,} flagged samples are masked {'exactly' if exact else 'wrongly'}.")
    print("Other cuts:", fit.cuts.query("reason != 'flagged'"), sep="\n")
    print("Whitened error on days 1, 14 and 27:", *(f"{error:.1%}" for error in errors))
    return 0 if exact and max(errors) <= 0.06 else 1


if __name__ == "__main__":
    sys.exit(main())
