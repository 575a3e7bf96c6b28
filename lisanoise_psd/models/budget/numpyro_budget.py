"""The budget as a NumPyro model."""

import jax
import numpy as np
import numpyro
from jaxtyping import Complex, Float
from numpyro import distributions

from lisanoise_psd.models.budget.budget_posterior import BudgetPosterior
from lisanoise_psd.models.budget.curves import linearised, link_powers, sky_powers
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
    bases = terms.bases(frequency, time)
    in_frequency, in_time = bases.curves(weights)
    centre = bases.curves(layout.mode)[0]
    powers = np.exp(centre) * linearised(in_frequency - centre)
    splits = weights[: terms.n_splits]
    links = numpyro.deterministic("link_powers", link_powers(powers, splits, terms.catalogue.sides))
    designs = (layout.design.at(layout.geometry.at(t)) for t in time.tolist())
    by_time = [whitened_parts(each, frequency, terms.catalogue) for each in designs]
    parts = share[:, None, None, None] * by_time
    reals = jax.numpy.einsum("fc,fck->fk", links, parts[:, :, OF_INSTRUMENT].sum(0))
    if terms.has_sky:
        sky = jax.numpy.einsum("tc,tfck->fk", sky_powers(in_time), parts[:, :, OF_SKY])
        reals += powers[:, -1, None].clip(0) * sky
    size = layout.n_channels
    return (reals @ hermitian_basis(size)).reshape(-1, size, size)
