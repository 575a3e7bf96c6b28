"""What a model's noises besides the links' add to its matrix, and to its samples."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.instrument.component import Component, copy_powers, own_matrix, routing
from lisanoise_psd.instrument.shapes import Filters


def further_matrices(
    noises: Sequence[Component], filters: Filters
) -> tuple[Float[np.ndarray, "nf 12 12"] | None, Complex[np.ndarray, "nf 3 3"] | float]:
    """Return their covariance in the twelve inputs, and what they add to X, Y and Z directly."""
    shared = [
        routing(noise).T * copy_powers(noise, filters)[:, None] @ routing(noise)
        for noise in noises
        if noise.enters
    ]
    own = sum((own_matrix(noise, filters) for noise in noises if not noise.enters), 0.0)
    return np.sum(shared, 0) if shared else None, own


def further_roots(
    noises: Sequence[Component], filters: Filters, links: Complex[np.ndarray, "nf p 12"]
) -> Complex[np.ndarray, "nf p copies"]:
    """Return the transfer from unit white noises, in Hz/√Hz, given that of the `links`."""
    roots = []
    for noise in noises:
        if noise.enters:
            roots.append(links @ routing(noise).T * np.sqrt(copy_powers(noise, filters))[:, None])
        else:  # the Hermitian root, which is smooth in frequency where others are not
            values, vectors = np.linalg.eigh(own_matrix(noise, filters))
            scaled = vectors * np.sqrt(values.clip(0))[:, None]
            roots.append(scaled @ vectors.conj().swapaxes(1, 2))
    return np.concatenate(roots, 2)
