"""The budget's parts: each one's baseline matrix, whitened like the data."""

from dataclasses import replace
from functools import cache

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact

from lisanoise_psd._amounts import DOUBLE_ROUNDING
from lisanoise_psd.instrument.catalogue import Catalogue
from lisanoise_psd.instrument.component import copy_powers, own_matrix
from lisanoise_psd.instrument.design import Design
from lisanoise_psd.instrument.further_noises import further_roots
from lisanoise_psd.instrument.isotropic import link_covariance, link_stretches
from lisanoise_psd.instrument.noise_model import NoiseModel, filters_of, link_spectra
from lisanoise_psd.instrument.shapes import DISPLACEMENT
from lisanoise_psd.series.matrices import outer, sandwich
from lisanoise_psd.tdi.conventions import XYZ_TO_AET, amplitude_factor

# The parts are the noises of a catalogue, what else the design holds, such as aliases, and then the
# sky: as A sees it, as E does, their cross-term, and what only T sees.
OF_SKY = slice(-4, None)
OF_INSTRUMENT = slice(OF_SKY.start)
OF_NOISES = slice(OF_SKY.start - 1)


def parts_of(component: str | None, catalogue: Catalogue) -> Bool[np.ndarray, " parts"]:
    """Say which parts a `component` sums. None is the whole."""
    chosen = np.pad(catalogue.members(component or ""), (0, -OF_NOISES.stop))
    chosen[OF_INSTRUMENT] |= component in (None, "instrument")
    chosen[OF_SKY] = component in (None, "sky")
    return chosen


def baseline_strain(frequency: Float[np.ndarray, " nf"]) -> Float[np.ndarray, " nf"]:
    """The sky's baseline in 1/Hz: inspiralling binaries, about as loud as the Galaxy's."""
    return 1e-44 * frequency ** (-7 / 3)


def whitened_parts(
    design: Design, frequency: Float[np.ndarray, " nf"], catalogue: Catalogue
) -> Float[np.ndarray, "nf parts k"]:
    """Return each part's matrix `L⁻¹ S L⁻ᴴ`, as `to_reals` gives it.

    With the default baseline, the links' and the design's other noise sum to the identity.
    """
    model, response = design.model, design.response(frequency)
    root, spectra = replace(design, diagonal=False).root(frequency), link_spectra(model, frequency)
    white = np.linalg.solve(root, response)
    from_hertz, from_strain = (
        amplitude_factor(units, design.units, model.laser_frequency)
        for units in ("Hz", "fractional")
    )
    columns = (white * from_hertz * np.sqrt(spectra)[:, None]).swapaxes(1, 2)
    links = to_reals(_dyad(columns, columns))
    other = to_reals(np.eye(design.n_channels)) - links.sum(1, keepdims=True)
    links *= (link_spectra(_declared(catalogue, model), frequency) / spectra)[..., None]
    filters, added = filters_of(_declared(catalogue, model), frequency), []
    for noise in catalogue.added:
        if noise.enters:
            matrix = outer(further_roots([noise], filters, white))
        else:
            to_white = np.linalg.solve(root, XYZ_TO_AET[: design.n_channels] + 0 * root[..., :1])
            matrix = sandwich(to_white, own_matrix(noise, filters))
        added.append(from_hertz**2 * to_reals(matrix)[:, None])

    # A wave enters each link as its readout's noise does.
    arm, power = float(np.mean(model.arms)), from_strain**2 * baseline_strain(frequency)
    readouts, unseen, seen = white[..., :6], link_covariance(frequency, arm), []
    if design.sky_by_link and len(set(model.arms)) > 1:
        readouts = readouts * link_stretches(frequency, model.arms)[:, None]
        # The waves are those that A and E would see with equal arms, so that they do not turn.
        response = design.at((arm,) * 6).response(frequency)
    for channel in response[:, :2, :6].swapaxes(0, 1):
        shared = np.einsum("fij,fj->fi", unseen, channel.conj())
        shared /= np.sqrt(np.einsum("fi,fi->f", channel, shared).real.clip(1e-300))[:, None]
        unseen = unseen - _dyad(shared, shared)
        seen.append(np.einsum("fpi,fi->fp", readouts, shared))
    a, e = seen
    rest = readouts @ unseen @ readouts.conj().swapaxes(1, 2)
    sky = np.stack([_dyad(a, a), _dyad(e, e), _dyad(a, e) + _dyad(e, a), rest], 1)
    return np.concatenate([links, *added, other, power[:, None, None] * to_reals(sky)], 1)


def white_displacements(
    catalogue: Catalogue, frequency: Float[np.ndarray, " nf"]
) -> Float[np.ndarray, "nf instrument"]:
    """Return a white displacement at the baseline's mean readout level, over each part's spectrum.

    It is zero for the parts that enter no link.
    """
    filters = filters_of(catalogue.links, frequency)
    white = np.mean(np.square(catalogue.baseline.oms)) * filters.white(DISPLACEMENT)
    spectra = [link_spectra(catalogue.links, frequency)]
    for noise in catalogue.added:
        own = copy_powers(noise, filters) if noise.enters else np.full(white.shape, np.inf)
        spectra.append(np.maximum(own.mean(1, keepdims=True), DOUBLE_ROUNDING**3 * white))
    return np.pad(white / np.hstack(spectra), ((0, 0), (0, 1)))


def _declared(catalogue: Catalogue, model: NoiseModel) -> NoiseModel:
    """Return the baseline, for the laser of the design's `model`."""
    links, laser = catalogue.links, model.laser_frequency
    return links if links.laser_frequency == laser else replace(links, laser_frequency=laser)


@cache
def hermitian_basis(size: int) -> Complex[np.ndarray, "k k"]:
    """Orthonormal matrices, each flattened to a row.

    They are the diagonal's, then those of the lower triangle's real parts and imaginary parts.
    """
    unit = np.eye(size * size).reshape(size, size, -1)
    lower, upper = unit[np.tril_indices(size, -1)], unit[np.tril_indices(size, -1)[::-1]]
    crosses = np.vstack([lower + upper, 1j * (lower - upper)]) / np.sqrt(2)
    return np.vstack([unit[np.diag_indices(size)], crosses])


def to_reals(matrices: Inexact[np.ndarray, "*n p p"]) -> Float[np.ndarray, "*n k"]:
    """The k = p² coordinates of Hermitian matrices, in which `tr(A B)` is a dot product."""
    basis = hermitian_basis(matrices.shape[-1])
    flat = np.ascontiguousarray(matrices, complex).reshape(-1, len(basis))
    return (flat.view(float) @ basis.view(float).T).reshape(*matrices.shape[:-2], len(basis))


def to_matrices(reals: Float[np.ndarray, "*n k"]) -> Complex[np.ndarray, "*n p p"]:
    """The inverse of `to_reals`."""
    size = round(reals.shape[-1] ** 0.5)
    flat = reals.reshape(-1, size * size) @ hermitian_basis(size).view(float)
    return flat.view(complex).reshape(*reals.shape[:-1], size, size)


def _dyad(
    left: Complex[np.ndarray, "*n p"], right: Complex[np.ndarray, "*n p"]
) -> Complex[np.ndarray, "*n p p"]:
    return left[..., :, None] * right[..., None, :].conj()
