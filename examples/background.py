"""A background under the Galaxy.

Half a year holds the modulated Galaxy and an isotropic background with Ω = 5e-12 at 3 mHz.
[`lp.background`](../docs/background.md) fits both together with the links.

The answer rests on what is assumed of the links. The *freedom* is the prior deviation of their log
power about their shapes. With more of it, the test masses can take the background's shape, so the
interval widens and the evidence falls.
"""

import numpy as np
from matplotlib import pyplot

import lisanoise_psd as lp

OMEGA = 5e-12


def intervals(days: int, freedoms: list[float]) -> np.ndarray:
    """The 5%, 50% and 95% points of Ω at 3 mHz, for each freedom."""
    model = lp.NoiseModel(galaxy=1.0, background=OMEGA, fs=0.05, filters="continuous")
    samples = lp.synthesise(model, days, seed=1).read()
    # No null lies below this Nyquist frequency, so the arms must be given.
    data, rows = lp.prepare(lp.TDI(samples, 1 / model.fs, arms=model.arms, generation=2)), []
    for freedom in freedoms:
        found = lp.background(data, slope=2 / 3, freedom=freedom)
        rows.append(np.quantile(found.omega, [0.05, 0.5, 0.95]))
        print(
            f"freedom {freedom:g}: Ω from {rows[-1][0]:.1e} to {rows[-1][2]:.1e}, "
            f"log Bayes factor {found.log_bayes_factor:.1f}, detected: {found.detected}"
        )
    return np.array(rows)


if __name__ == "__main__":
    freedoms = [0.0, 0.1, 0.3, 1.0]
    lower, middle, upper = intervals(182, freedoms).T
    axes = pyplot.axes(xlabel="freedom of the links' log power", ylabel="Ω at 3 mHz")
    names, bars = [f"{each:g}" for each in freedoms], [middle - lower, upper - middle]
    axes.errorbar(names, middle, bars, fmt="o", capsize=4, label="90% interval")
    axes.axhline(OMEGA, color="black", linestyle="--", label="simulated")
    axes.set_ylim(bottom=0)
    axes.legend()
    pyplot.show()
