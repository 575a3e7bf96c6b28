"""A first fit.

This simulates a week of TDI noise whose six links have different levels, and fits the full 3×3
spectral matrix (hypothesis H2). The fit is told nothing about the instrument: it finds the arm
lengths from the TDI nulls. For your own data, take `tdi = lp.load_tdi("yours.h5")` instead.

The upper panel shows the PSDs of A and T. The middle one divides the estimate of A's PSD by the
truth, to make its 90% credible band visible. The lower one shows the coherence of A and E, which
would be zero if all links were equally noisy. Dashed curves are the truth.
[Method](../docs/method.md#whitening) explains how the fit follows the nulls.
"""

import numpy as np
from matplotlib import pyplot

import lisanoise_psd as lp

model = lp.NoiseModel.preset("noise5a")
tdi = lp.synthesise(model, days=7, seed=1)
fit = lp.fit(tdi, "H2")

# Did the sampler converge, and does the fitted matrix describe the data?
print(f"converged: {fit.diagnostics.converged} (R-hat {fit.diagnostics.r_hat:.3f})")
print(f"mean arm:  {np.mean(fit.arms):.4f} s, truly {np.mean(model.arms):.4f} s")
for name, check in fit.checks.items():
    print(f"residuals are {name}: {check.passed} (p = {check.p_value:.2f})")

# Evaluate the fit at any frequencies in its band. Each array is shaped (frequency, 3, 3).
f = np.geomspace(*fit.frequency_range, 1000)
estimate = fit.spectrum(f, basis="AET")
lower, upper = fit.band(f, 0.9, basis="AET")
truth = model.spectrum(f, basis="AET")
true_a, true_e, true_t = (truth[:, i, i].real for i in range(3))

figure, (psd, ratio, coherence) = pyplot.subplots(
    3, sharex=True, figsize=(8, 8), height_ratios=(2, 1, 1), layout="constrained"
)
dashed = {"color": "black", "linestyle": "--", "linewidth": 0.8}

fit.plot("AA", ax=psd, label="A")
fit.plot("TT", ax=psd, label="T")
psd.plot(f, true_a, f, true_t, **dashed)
psd.set(xlabel="", ylabel="PSD (Hz²/Hz)")
psd.legend()

ratio.plot(f, estimate[:, 0, 0].real / true_a)
ratio.fill_between(f, lower[:, 0, 0].real / true_a, upper[:, 0, 0].real / true_a, alpha=0.3)
ratio.axhline(1, **dashed)
ratio.set(ylabel="PSD of A / truth")

fit.plot("AE", ax=coherence)
coherence.plot(f, np.abs(truth[:, 0, 1]) / np.sqrt(true_a * true_e), **dashed)
pyplot.show()
