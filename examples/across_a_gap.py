"""A signal across a gap, in the wavelet domain.

A chirp like a merger's ends inside a gap of half an hour. The sampler knows nothing of gaps. At
each step it [fills](../docs/filling.md) the residual with a new draw, transforms all of it to
time-frequency pixels, and draws the chirp's amplitude from those.

The second sampler fills the data once, and uses that as if it had been measured. Its error bar is
too small, and its amplitude is too low, as the filling lacks the part of the chirp that was lost.

The pixels here are SciPy's, with windows whose squares sum to one. For wdm-transform's, put
`"wdm"` in the place of `transform`.
"""

import numpy as np
from matplotlib import pyplot
from scipy.signal import ShortTimeFFT, get_window

import lisanoise_psd as lp

MERGER, GAP = 90_000.0, (88_800.0, 90_600.0)  # s
MODEL = lp.NoiseModel(fs=0.1, filters="continuous")


def chirp(time: np.ndarray) -> np.ndarray:
    """In X, Y and Z, in Hz. It rises to 4 mHz."""
    before = np.maximum(MERGER - time, 0) / 1000 + 1
    envelope = np.exp(-before / 4) / (1 + np.exp(np.clip((time - MERGER) / 100, -50, 50)))
    cycles = 4 / 0.625 * before**0.625 - 4e-3 * np.maximum(time - MERGER, 0)
    return np.outer(8e-8 * envelope * np.cos(2 * np.pi * cycles), [1.0, -0.4, -0.6])


def sample(n_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the amplitude, whose true value is 1: with a filling at each step, and with one."""
    noise = lp.synthesise(MODEL, days=2, seed=1)
    template = chirp(noise.dt * np.arange(len(noise)))
    data = noise.read() + template
    fit = lp.fit(lp.TDI(noise.read(), noise.dt, arms=MODEL.arms, gaps=[GAP]), engine="laplace")

    transform = ShortTimeFFT(get_window("cosine", 400), 200, 1 / noise.dt)
    used = ~fit.pixel_mask(transform, basis="AE", filled=True)
    covariance = fit.pixel_covariance(transform, basis="AE")[used]

    def pixels(xyz: np.ndarray) -> np.ndarray:
        return transform.stft(lp.TDI(xyz, noise.dt).read(basis="AE").T).T[used]

    # Half-overlapping pixels hold each sample twice, which cancels the usual factor of two.
    weights = np.linalg.solve(covariance, pixels(template)[..., None])[..., 0]
    error = np.vdot(weights, pixels(template)).real ** -0.5

    rng, chain = np.random.default_rng(0), [1.0]
    for _ in range(n_steps):
        residual = fit.fill(data - chain[-1] * template).read()
        move = error**2 * np.vdot(weights, pixels(residual)).real
        chain.append(rng.normal(chain[-1] + move, error))
    once = error**2 * np.vdot(weights, pixels(fit.fill(data).read())).real
    return np.array(chain[1:]), rng.normal(once, error, n_steps)


if __name__ == "__main__":
    axes = pyplot.axes(xlabel="amplitude of the chirp, over the true one", ylabel="draws")
    for label, draws in zip(("filled at each step", "filled once"), sample(400), strict=True):
        print(f"{label}: {draws.mean():.2f} ± {draws.std():.2f}")
        axes.hist(draws, 25, alpha=0.7, label=label)
    axes.axvline(1, color="black", linestyle="--")
    axes.legend()
    pyplot.show()
