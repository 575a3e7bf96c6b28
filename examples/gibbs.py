"""A global fit.

A global fit samples the signals and the noise in turn, each given the other. This toy has one
signal: a sinusoid of known frequency and unknown amplitude, in a week of noise. Each Gibbs step
draws the amplitude given the current noise matrix, subtracts that signal from the data, and draws a
new noise matrix from the residual with `fit.refit(residual, draws=1)`.

The figure shows the chains of the amplitude and of X's PSD at the signal's frequency, with their
histograms. Dashed lines are the truth. [Pipelines](../docs/pipelines.md#global-fits) has the rules
for using `refit` in your own sampler.
"""

import numpy as np
from matplotlib import pyplot

import lisanoise_psd as lp

FREQUENCY = 5e-3  # Hz
AMPLITUDE = 2e-8  # Hz
PATTERN = np.array([1.0, -0.4, -0.6])  # of the signal in X, Y and Z


def sample(n_steps: int) -> tuple[list[float], list[np.ndarray]]:
    """Draws of the amplitude, and of the noise matrix at the signal's frequency."""
    noise = lp.synthesise(lp.NoiseModel.preset("noise5a"), days=7)
    template = np.outer(np.cos(2 * np.pi * FREQUENCY * noise.dt * np.arange(len(noise))), PATTERN)
    samples = noise.read() + AMPLITUDE * template
    data, signal = (noise.dt * np.fft.rfft(x, axis=0) for x in (samples, template))
    index = round(FREQUENCY * noise.duration)  # the signal fills this one frequency

    # Without lines=False, the first fit would take the signal for a line and keep it for good.
    fit = lp.fit(lp.TDI(samples, noise.dt), recipe=lp.Recipe(lines=False, refine_knots=False))
    rng, amplitudes, spectra = np.random.default_rng(0), [], []
    for _ in range(n_steps):
        inverse, _ = fit.inverse(FREQUENCY)
        weights = 4 / noise.duration * signal[index].conj() @ inverse
        precision = (weights @ signal[index]).real
        amplitudes.append(rng.normal((weights @ data[index]).real / precision, precision**-0.5))
        fit = fit.refit(data - amplitudes[-1] * signal, draws=1)
        spectra.append(fit.spectrum(FREQUENCY))
    return amplitudes[5:], spectra[5:]


if __name__ == "__main__":
    amplitudes, spectra = sample(200)
    levels = np.real(spectra)[:, 0, 0]
    truth = lp.NoiseModel.preset("noise5a").spectrum(FREQUENCY)[0, 0].real
    print(f"amplitude: {np.mean(amplitudes):.3e} ± {np.std(amplitudes):.1e}, truly {AMPLITUDE:.3e}")
    print(f"S_XX:      {levels.mean():.3e} ± {levels.std():.1e}, truly {truth:.3e}")

    figure, rows = pyplot.subplots(
        2, 2, sharex="col", sharey="row", figsize=(8, 5), width_ratios=(4, 1), layout="constrained"
    )
    chains = {"amplitude (Hz)": (amplitudes, AMPLITUDE), "PSD of X (Hz²/Hz)": (levels, truth)}
    for (trace, histogram), (label, (chain, true)) in zip(rows, chains.items(), strict=True):
        trace.plot(chain, linewidth=0.8)
        trace.set(ylabel=label)
        histogram.hist(chain, bins=15, orientation="horizontal", alpha=0.6)
        for axes in (trace, histogram):
            axes.axhline(true, color="black", linestyle="--", linewidth=0.8)
    trace.set(xlabel="Gibbs step")
    histogram.set(xlabel="draws")
    pyplot.show()
