"""A toy global fit: alternate a draw of the noise with a draw of a sinusoid's amplitude."""

import numpy as np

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
