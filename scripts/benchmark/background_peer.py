"""A background by us and by bahamas, from the same year of A and E. It needs bahamas installed.

Both assume the links' shapes, the slope 2/3, and the Galaxy's five parameters. bahamas gets its own
likelihood, response and sampler. Each time runs from the samples to the draws.
"""

import argparse
import importlib.util
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import lisanoise_psd as lp
from lisanoise_psd.instrument.sensitivity import HUBBLE

DT, BAND, OMEGA, N_BINS = 20.0, (1e-4, 0.02), 5e-12, 300
# The only shapes that bahamas has.
LINKS = {"oms_knee": 0.0, "test_mass_break": 8e-3, "fs": 1 / DT, "filters": "continuous"}
BOUNDS = {
    "instr_noise": {"A": (1, 5), "P": (4, 16)},
    "galactic_DWD": {
        "amp": (-45, -43),
        "alpha": (1, 2.5),
        "fr1": (-3, -2.4),
        "fknee": (-2.8, -2.2),
        "fr2": (-3.6, -2.8),
    },
    "power_law": {"Amp": (-13, -10), "slope": None},
}


def peers_likelihood() -> Any:
    """From its file, since its package imports a nested sampler that needs PyTorch."""
    import bahamas

    path = Path(bahamas.__file__).parent / "method" / "setting_hmc.py"
    spec = importlib.util.spec_from_file_location("setting_hmc", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.gamma_lik


def peer(tdi: lp.TDI, draws: int) -> np.ndarray:
    from bahamas.psd_response.response import get_response
    from bahamas.psd_strain.psd_function import Planck18_H0

    samples = tdi.read(basis="AE", units="fractional")
    f = np.fft.rfftfreq(len(samples), DT)
    # A hundredth at each end is tapered, so that the steep spectrum does not leak.
    window = (
        np.sin(np.pi / 2 * (100 * (0.5 - np.abs(np.linspace(-0.5, 0.5, len(samples))))).clip(0, 1))
        ** 2
    )
    power = 2 * DT * np.abs(np.fft.rfft(samples.T * window)) ** 2 / np.sum(window**2)
    edges = np.geomspace(*BAND, N_BINS + 1)
    count = np.histogram(f, edges)[0]
    centres, *means = (np.histogram(f, edges, weights=w)[0] / count for w in (f, *power))
    sources = {
        source: [{"name": name, "bounds": span, "injected": 2 / 3} for name, span in own.items()]
        for source, own in BOUNDS.items()
    }
    response = get_response(centres.copy(), gen2=True, equal_arm=8.3)
    mcmc = MCMC(NUTS(peers_likelihood()), num_warmup=500, num_samples=draws, progress_bar=False)
    span = [0.0], [tdi.duration]
    mcmc.run(jax.random.key(0), [means], [centres], [response], sources, DT, *span, [count], True)
    at_pivot = 10 ** np.array(mcmc.get_samples()["power_law_Amp"]) * 3 ** (2 / 3)
    return at_pivot[None] * (Planck18_H0 / HUBBLE) ** 2


def ours(tdi: lp.TDI, basis: str, engine: str) -> np.ndarray:
    own = lp.TDI(tdi.read(basis=basis), DT, basis=basis, arms=8.3, generation=2)
    recipe = lp.Recipe(f_min=BAND[0], f_max=BAND[1])
    baseline = lp.NoiseModel(**LINKS)
    found = lp.background(own, freedom=0, baseline=baseline, recipe=recipe, engine=engine)
    return found.omega.reshape(recipe.chains, -1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    options, rows = parser.parse_args(), {}
    year = lp.synthesise(lp.NoiseModel(**LINKS, galaxy=1.0, background=OMEGA), 365, seed=9600)
    runs = {
        "ours, Laplace": lambda: ours(year, "AE", "laplace"),
        "ours, NUTS": lambda: ours(year, "AE", "nuts"),
        "ours with T, Laplace": lambda: ours(year, "XYZ", "laplace"),
        "bahamas": lambda: peer(year, options.draws),
    }
    for name, run in runs.items():
        start = time.perf_counter()
        omega = run() / OMEGA
        seconds, effective = time.perf_counter() - start, float(effective_sample_size(omega))
        rows[name] = {
            "Ω over the truth": omega.mean(),
            "deviation": omega.std(),
            "seconds": seconds,
        }
        rows[name] |= {"effective draws": effective, "seconds for 1000": 1e3 * seconds / effective}
    print(pd.DataFrame(rows).T.round(3).to_string())
