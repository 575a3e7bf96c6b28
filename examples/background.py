"""A component of your own: a power-law background.

How loud could an isotropic background with Ω ∝ f^(2/3) be, and still hide in a week of noise? The
[budget](../docs/budget.md) gives each link's matrix, SEGWO gives the background's, and `lp.prepare`
gives the likelihood of their sum.

The answer depends on what is assumed of the links. Here the readouts share one spline in log power
and the test masses another, and the *freedom* is the prior deviation of their weights. With none,
only the levels are unknown. With more, the test masses can take the background's shape, and the
upper limit rises until T, which hardly sees it, and its cross-spectra set a bound.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import segwo.response
from matplotlib import pyplot
from numpyro.distributions import Normal, Uniform
from numpyro.infer import MCMC, NUTS, init_to_median
from pytdi import michelson
from scipy.interpolate import BSpline
from segwo.cov import construct_mixing_from_pytdi

import lisanoise_psd as lp

numpyro.enable_x64()

LINKS = "12", "23", "31", "13", "32", "21"
HUBBLE = 2.2e-18  # 1/s
UNIT = 1e-11  # of Ω at 3 mHz


def background(frequency: np.ndarray, arm: float) -> np.ndarray:
    """Its XYZ matrix in fractional frequency, for Ω of one `UNIT`."""
    angle, ltts = 2 * np.pi * np.arange(3) / 3, np.full((1, 6), arm)
    positions = 299_792_458 * arm / 3**0.5 * np.c_[np.cos(angle), np.sin(angle), 0 * angle][None]
    geometry = ltts, positions
    if hasattr(segwo.response, "Geometry"):  # from version 2
        geometry = (segwo.response.Geometry.lisa_like(positions, ltts),)
    channels = michelson.X2_ETA, michelson.Y2_ETA, michelson.Z2_ETA
    mixing = construct_mixing_from_pytdi(frequency, [f"eta_{k}" for k in LINKS], channels, ltts)
    response = segwo.response.compute_isotropic_signal_cov(
        frequency, *geometry, nside=4, mixings=mixing
    )[0]
    omega = UNIT * (frequency / 3e-3) ** (2 / 3)
    return response * (3 * HUBBLE**2 * omega / (2 * np.pi**2 * frequency**3))[:, None, None]


def upper_limits(tdi: lp.TDI, freedoms: list[float]) -> list[float]:
    """The 95% limit on Ω at 3 mHz, for each freedom."""
    data = lp.prepare(tdi, lp.Recipe(n_bins=64, f_max=0.025))
    f, budget = data.frequency, lp.fit(data, "budget", engine="laplace")
    kinds = np.array(
        [budget.spectrum(f, units="fractional", component=k) for k in ("oms", "test_mass")]
    )
    sky = background(f, float(np.mean(data.arms)))
    knots = np.pad(np.linspace(np.log(f[0]), np.log(f[-1]), 4), 3, "edge")
    splines = BSpline.design_matrix(np.log(f), knots, 3).toarray()

    def model(freedom: float) -> None:
        level = numpyro.sample("level", Normal(jnp.zeros((2, 1)), 1.0))
        weights = numpyro.sample("weights", Normal(jnp.zeros((2, splines.shape[1]))))
        power = jnp.exp(level + freedom * weights @ splines.T)
        omega = numpyro.sample("omega", Uniform(0, 30))
        matrix = jnp.einsum("kf,kfij->fij", power, kinds) + omega * sky
        numpyro.factor("whittle", data.log_likelihood(matrix, units="fractional"))

    kernel = NUTS(model, dense_mass=True, init_strategy=init_to_median, max_tree_depth=8)
    mcmc = MCMC(kernel, num_warmup=400, num_samples=600, progress_bar=False, jit_model_args=True)
    limits = []
    for freedom in freedoms:
        mcmc.run(jax.random.key(0), jnp.asarray(freedom))
        limits.append(UNIT * float(np.quantile(mcmc.get_samples()["omega"], 0.95)))
    return limits


if __name__ == "__main__":
    freedoms = [0.0, 0.1, 0.3, 1.0]
    limits = upper_limits(lp.synthesise(lp.NoiseModel.preset("noise5a"), 7, seed=1), freedoms)
    for freedom, limit in zip(freedoms, limits, strict=True):
        print(f"freedom {freedom:.1f}: Ω(3 mHz) < {limit:.1e}")
    axes = pyplot.axes(xlabel="freedom of the links' log power", ylabel="95% limit on Ω at 3 mHz")
    axes.plot(freedoms, limits, "o-")
    axes.set_ylim(bottom=0)
    pyplot.show()
