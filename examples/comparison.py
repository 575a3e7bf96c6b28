"""Our estimate against a Mojito file's.

`mojito_noise.h5` holds the nominal noise of Mojito on 1,000 frequencies, as the package `mojito`
writes it. The data is a week of an instrument that is not quite that: one readout is 20% louder in
amplitude, and the test masses are 20% quieter.

The script asks how the two estimates differ, which of them describes the data, and what that does
to the science. It writes all of this to `comparison.html` too. The upper panel shows the change
from our estimate to theirs, with bars where it is significant.
[Comparing estimates](../docs/comparing.md) has the methods and conventions.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import lisanoise_psd as lp

nominal = lp.NoiseModel.preset("mojito")
instrument = replace(nominal, oms=[18e-12] + [15e-12] * 5, test_mass=2.4e-15)
tdi = lp.synthesise(instrument, days=7, seed=1)

ours = lp.fit(tdi, "budget", engine="laplace")
theirs = lp.load_noise(Path(__file__).with_name("mojito_noise.h5"))
result = lp.compare({"ours": ours, "Mojito": theirs}, data=tdi)
result.report("comparison.html")
print(result.differences["Mojito"], result.table[["score", "standard_error", "white"]], sep="\n\n")

# What probably breaks the requirement, at 5 mHz?
print(ours.requirement().query("f_min < 0.005 < f_max and probability < 0.05")[["of", "margin"]])

figure, (change, strain) = pyplot.subplots(2, sharex=True, figsize=(8, 7), layout="constrained")
result.differences["Mojito"].plot(ax=change).set(xlabel="")
f = np.geomspace(*ours.frequency_range, 400)
strain.loglog(f, ours.sensitivity(f, form="characteristic"), label="ours")
strain.fill_between(f, *ours.sensitivity_band(f, form="characteristic"), alpha=0.3)
strain.loglog(f, theirs.sensitivity(f, form="characteristic"), "--", label="Mojito")
strain.set(xlabel="frequency (Hz)", ylabel="characteristic strain")
strain.legend()
pyplot.show()
