"""A noise block that follows the Galaxy.

Half a year of data holds three binaries, in a Galaxy whose power swings by a factor of several.
Each Gibbs step draws their amplitudes from short-time Fourier pixels, weighted by
`fit.pixel_covariance`. It then subtracts them, and draws a new surface S(t, f) from the residual.

The left panel shows the amplitudes' draws over their true values. The right one shows the PSD of A
at 2 mHz through time, with the steps' 90% range, and the truth dashed.
[Noise that changes](../docs/evolving.md) describes the surface, and [Pixels](../docs/pixels.md) the
covariance.
"""

from dataclasses import replace

import numpy as np
from matplotlib import pyplot
from scipy import signal

import lisanoise_psd as lp

DAY, DAYS, DT = 86_400.0, 182, 20.0  # s, days, s
MODEL = replace(lp.NoiseModel.preset("noise5a"), galaxy=1.0, fs=1 / DT, filters="continuous")
LAYERS = np.array([130, 173, 225])  # the binaries' cycles in a day: 1.5, 2.0 and 2.6 mHz
AMPLITUDES = np.array([1.2e-9, 1.6e-9, 1.4e-9])  # Hz
PATTERNS = np.array([[1.0, -0.4, -0.6], [-0.2, 1.0, -0.8], [0.5, 0.5, -1.0]])  # in X, Y and Z
TIMES = np.linspace(0, DAYS * DAY, 27)


def power_in_a(noise: lp.Fit | lp.NoiseModel) -> np.ndarray:
    return np.array([noise.spectrum(2e-3, t=t, basis="AET")[0, 0].real for t in TIMES])


def sample(n_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the amplitudes, and of the PSD of A at `TIMES`."""
    noise = lp.synthesise(MODEL, DAYS).read()
    waves = np.cos(2 * np.pi * np.outer(DT * np.arange(len(noise)), LAYERS / DAY))
    samples = noise + waves * AMPLITUDES @ PATTERNS

    frame = round(DAY / DT)
    grid = signal.ShortTimeFFT(signal.get_window(("tukey", 0.2), frame), frame, 1 / DT)
    whole = slice(1, DAYS)  # the frames that lie inside the record
    data, unit = (grid.stft(x.T)[:, LAYERS, whole].T for x in (samples, waves))
    templates = np.einsum("tbb,bc->tbc", unit, PATTERNS)

    # Without lines=False, the first fit would take the binaries for lines and keep them for good.
    recipe = lp.Recipe(evolving=True, engine="laplace", lines=False, refine_knots=False, f_max=0.01)
    fit = lp.fit(lp.TDI(samples, DT, arms=MODEL.arms), recipe=recipe)
    rng, amplitudes, powers = np.random.default_rng(0), [], []
    for _ in range(n_steps):
        band = fit.pixel_covariance(grid, times=whole, layers=slice(LAYERS[0], LAYERS[-1] + 1))
        weights = np.linalg.solve(band[:, LAYERS - LAYERS[0]], templates[..., None])[..., 0].conj()
        precision, overlap = (2 * np.sum(weights * x, (0, 2)).real for x in (templates, data))
        amplitudes.append(rng.normal(overlap / precision, precision**-0.5))
        fit = fit.refit(samples - waves * amplitudes[-1] @ PATTERNS, draws=1)
        powers.append(power_in_a(fit))
    return np.array(amplitudes[3:]), np.array(powers[3:])


if __name__ == "__main__":
    amplitudes, powers = sample(33)
    for draws, true in zip(amplitudes.T, AMPLITUDES, strict=True):
        print(f"amplitude: {draws.mean():.3e} ± {draws.std():.1e} Hz, truly {true:.3e}")
    truth = power_in_a(MODEL)
    error = np.sqrt(np.mean((powers.mean(0) / truth - 1) ** 2))
    print(f"S_AA swings {truth.max() / truth.min():.1f}-fold, and is recovered to {error:.1%} rms")

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    left.plot(amplitudes / AMPLITUDES, label=[f"{1e3 * n / DAY:.1f} mHz" for n in LAYERS])
    left.axhline(1.0, color="black", linestyle="--", linewidth=0.8)
    left.set(xlabel="Gibbs step", ylabel="amplitude over the truth")
    left.legend()
    right.fill_between(TIMES / DAY, *np.quantile(powers, [0.05, 0.95], 0), alpha=0.5)
    right.plot(TIMES / DAY, truth, color="black", linestyle="--", linewidth=0.8)
    right.set(xlabel="days", ylabel="PSD of A at 2 mHz (Hz²/Hz)")
    pyplot.show()
