"""The budget as a NumPyro model."""

import jax
import numpy as np
import numpyro
from jaxtyping import Complex, Float
from numpyro import distributions

from lisanoise_psd.models.budget.budget_posterior import BudgetPosterior
from lisanoise_psd.models.budget.parts import OF_INSTRUMENT, OF_SKY, hermitian_basis, whitened_parts
from lisanoise_psd.models.budget.round_budget import BudgetFactor


def sampled_spectra(
    factor: BudgetFactor, layout: BudgetPosterior, frequency: Float[np.ndarray, " nf"]
) -> Complex[jax.Array, "nf p p"]:
    """Sample the weights, and give the whitened matrix as `layout` would, which needs no draws."""
    target, terms, unit = factor.target(), layout.terms, distributions.Normal()
    point = numpyro.sample("round_weights", unit.expand([target.dimension]).to_event())
    numpyro.factor("posterior", -target.potential(point) - unit.log_prob(point).sum())
    weights = target.coordinates.weights(point)[0]
    for name, own in zip(terms.names, terms.slices, strict=True):
        numpyro.deterministic(f"weights_{name}", weights[own])

    time, share = np.transpose(layout.epochs)
    expansion = layout.expansion(frequency, time)
    links, sky_power, modulation = expansion.amplitudes(weights)
    excess = expansion.bases.excess(weights)
    numpyro.deterministic("link_powers", links + excess.clip(0))  # as if there were the least break
    links = links + excess
    designs = (layout.design.at(layout.geometry.at(t)) for t in time.tolist())
    by_time = [whitened_parts(each, frequency, terms.catalogue) for each in designs]
    parts = share[:, None, None, None] * by_time
    reals = jax.numpy.einsum("fc,fck->fk", links, parts[:, :, OF_INSTRUMENT].sum(0))
    if terms.has_sky:
        sky = jax.numpy.einsum("tc,tfck->fk", modulation, parts[:, :, OF_SKY])
        reals += sky_power[:, None].clip(0) * sky
    size = layout.n_channels
    return (reals @ hermitian_basis(size)).reshape(-1, size, size)
