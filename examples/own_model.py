"""Your own model: two noise levels.

`lp.prepare` deals with the gaps, glitches, lines, arms and nulls, and leaves a likelihood that JAX
can differentiate. Here the model has two numbers: the readout (OMS) noise in pm/√Hz and the
test-mass noise in fm/s²/√Hz, each the same on all six links. The matrix is linear in their squares,
so its two parts are computed once, and NumPyro's stock NUTS samples the levels.

The figure shows the posterior draws for a simulated week. The cross marks the true levels.
"""

import jax
import numpyro
from matplotlib import pyplot
from numpyro.distributions import LogUniform
from numpyro.infer import MCMC, NUTS

import lisanoise_psd as lp

numpyro.enable_x64()


def sample_levels(tdi: lp.TDI) -> MCMC:
    data = lp.prepare(tdi)
    known = {"arms": data.arms, "generation": data.generation}
    readouts = lp.NoiseModel(oms=1e-12, test_mass=1e-30, **known).spectrum(data.frequency)
    masses = lp.NoiseModel(oms=1e-30, test_mass=1e-15, **known).spectrum(data.frequency)

    def model() -> None:
        oms = numpyro.sample("oms", LogUniform(1.0, 100.0))
        test_mass = numpyro.sample("test_mass", LogUniform(0.1, 10.0))
        numpyro.factor("whittle", data.log_likelihood(oms**2 * readouts + test_mass**2 * masses))

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return mcmc


if __name__ == "__main__":
    mcmc = sample_levels(lp.synthesise(lp.NoiseModel(oms=9e-12, test_mass=3e-15), 7, seed=1))
    mcmc.print_summary()
    axes = pyplot.axes(xlabel="OMS noise (pm/√Hz)", ylabel="test-mass noise (fm/s²/√Hz)")
    axes.plot(mcmc.get_samples()["oms"], mcmc.get_samples()["test_mass"], ".", 9, 3, "kX")
    pyplot.show()
