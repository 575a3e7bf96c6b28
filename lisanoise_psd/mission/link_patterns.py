"""What each link, and the sky, adds to a store's whitened cells. All is linear in the powers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from lisanoise_psd._amounts import DAY, SINGLE_ROUNDING
from lisanoise_psd._errors import InputError
from lisanoise_psd.instrument import galaxy
from lisanoise_psd.instrument.noise_model import link_spectra
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.series.matrices import diagonal, outer, sandwich
from lisanoise_psd.series.significance import GROSS, NOTABLE
from lisanoise_psd.tdi.conventions import LINKS, amplitude_factor

# TDI hardly tells the two test masses of an arm apart, so they count as one.
TEST_MASSES = tuple(f"test_mass_{link} + test_mass_{link[::-1]}" for link in LINKS[:3])
READOUTS = tuple(f"oms_{link}" for link in LINKS)
NAMES = (*TEST_MASSES, *READOUTS)

_YEARS = 0.1, 1.0, 10.0  # of data, after which the Galaxy has the shapes that a sky is a mix of
_NODES = np.geomspace(2e-4, 1e-2, 9)  # Hz: between these, a sky may have any other shape


@dataclass(frozen=True)
class Patterns:
    """At the kept cells of some prepared data."""

    prepared: Prepared

    def __post_init__(self) -> None:
        if not self.prepared.plan.design:
            raise InputError(
                f"{self.prepared.plan.name} is not whitened, or lacks TDI's nulls, so its links "
                "cannot be followed. Give Michelson TDI, and the default recipe."
            )

    def links(self, t: float) -> Complex[np.ndarray, "9 nf p p"]:
        """Return those of `NAMES` at the design's levels and shapes, for the arms near time `t`."""
        instrument, seen = self.prepared.plan.instrument, self.prepared.observation
        assert instrument is not None
        day = round((t - seen.t0) / DAY) * bool(instrument.geometry.orbits)
        if day not in self._links:
            design = instrument.design_at(min(day * DAY, seen.n_samples * seen.dt))
            factor = amplitude_factor("Hz", design.units, design.model.laser_frequency)
            amplitudes = factor * np.sqrt(link_spectra(design.model, self._frequency))
            columns = design.response(self._frequency) * amplitudes[:, None]
            white = np.linalg.solve(design.root(self._frequency), columns)
            each = outer(np.moveaxis(white, -1, 0)[..., None])
            self._links[day] = np.concatenate([each[6:9] + each[:8:-1], each[:6]])
        return self._links[day]

    @cached_property
    def sky_shapes(self) -> Float[np.ndarray, "shapes nf"]:
        """Its power in A and in E, over the design's: the Galaxy's shapes, and then free ones."""
        design, frequency = self.prepared.plan.design, self._frequency
        assert design is not None
        white = sandwich(np.linalg.inv(design.root(frequency)), design.galaxy(frequency))
        usual = galaxy.head_on_spectrum(frequency, 1.0).clip(np.finfo(float).tiny)
        gain = diagonal(white)[:, :2].mean(1) / usual
        shapes = [gain * galaxy.head_on_spectrum(frequency, years) for years in _YEARS]
        hats = [np.interp(frequency, _NODES, row) for row in np.eye(len(_NODES))[1:-1]]
        return np.array([*shapes, *hats])

    @cached_property
    def _frequency(self) -> Float[np.ndarray, " nf"]:
        assert self.prepared.cells is not None
        return self.prepared.cells.frequency

    @cached_property
    def _links(self) -> dict[int, Complex[np.ndarray, "9 nf p p"]]:
        return {}


def sky_patterns(
    shapes: Float[np.ndarray, "shapes bands"], size: int, n_matrices: int = 4
) -> Complex[np.ndarray, "m bands p p"]:
    """Return each shape times what the orbit can change in a sky: Pauli's matrices, in A and E."""
    matrices = np.zeros((4, size, size), complex)
    matrices[:, :2, :2] = [np.eye(2), [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]]
    patterns = np.einsum("sb,mij->smbij", shapes, matrices[:n_matrices])
    return patterns.reshape(-1, *patterns.shape[2:])


def as_vectors(matrices: Complex[np.ndarray, "*n bands p p"]) -> Float[np.ndarray, "*n numbers"]:
    """Return Hermitian matrices as real numbers whose squares sum to those of their entries."""
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-3], -1)


def band_means(
    values: Inexact[np.ndarray, "k nf ..."],
    weights: Float[np.ndarray, " nf"],
    starts: Int[np.ndarray, " bands"],
) -> Inexact[np.ndarray, "k bands ..."]:
    """Average the cells of each band."""
    shape = -1, *[1] * (values.ndim - 2)
    sums = np.add.reduceat(values * weights.reshape(shape), starts, 1)
    return sums / np.add.reduceat(weights, starts).reshape(shape)


def rough_levels(
    mean: Complex[np.ndarray, "bands p p"],
    gain: Complex[np.ndarray, "bands p p"],
    links: Complex[np.ndarray, "9 bands p p"],
    sky_shapes: Float[np.ndarray, "shapes bands"],
) -> tuple[Float[np.ndarray, " 9"], Float[np.ndarray, " bands"], Float[np.ndarray, " bands"]]:
    """Return the links' powers, the sky's and a filter's that come nearest to a `mean` matrix.

    The `gain` makes its errors unit normals. The filter acts on all links, above the sky's band.
    """
    above = np.arange(len(mean)) > np.flatnonzero(sky_shapes[len(_YEARS) :].any(0)).max(initial=0)
    filtered = np.ones(len(mean))
    if above.any():
        power = diagonal(np.linalg.solve(links.sum(0), mean)).mean(1)
        filtered[above] = power[above] / power[above][0]
        levels = _nearest(mean, gain, filtered[:, None, None] * links, sky_shapes)[0]
        model = np.tensordot(levels + NOTABLE**2 * levels.mean(), links, 1)
        power = diagonal(np.linalg.solve(model, mean)).mean(1)
        filtered[above] = power[above] / power[above][0]
    return *_nearest(mean, gain, filtered[:, None, None] * links, sky_shapes), filtered


def measured_levels(
    mean: Complex[np.ndarray, "bands p p"],
    gain: Complex[np.ndarray, "bands p p"],
    links: Complex[np.ndarray, "9 bands p p"],
    sky_shapes: Float[np.ndarray, "shapes bands"],
) -> Float[np.ndarray, "2 9"]:
    """Return the links' powers by least squares, beside any sky, and their standard errors.

    They are linear in the `mean`, so a shape that the design lacks shifts all days alike.
    """
    columns, target, scale = _regression(mean, gain, links, sky_shapes, n_matrices=4)
    inverse = np.linalg.pinv(columns, rcond=SINGLE_ROUNDING)[: len(links)]
    return np.array([inverse @ target, np.linalg.norm(inverse, axis=1)]) / scale[: len(links)]


def _nearest(
    mean: Complex[np.ndarray, "bands p p"],
    gain: Complex[np.ndarray, "bands p p"],
    links: Complex[np.ndarray, "9 bands p p"],
    sky_shapes: Float[np.ndarray, "shapes bands"],
) -> tuple[Float[np.ndarray, " 9"], Float[np.ndarray, " bands"]]:
    """No power may be negative."""
    from scipy import optimize  # slow to load

    columns, target, scale = _regression(mean, gain, links, sky_shapes, n_matrices=1)
    found = optimize.nnls(columns, target, maxiter=100 * len(scale))[0] / scale
    return found[: len(links)], found[len(links) :] @ sky_shapes


def _regression(
    mean: Complex[np.ndarray, "bands p p"],
    gain: Complex[np.ndarray, "bands p p"],
    links: Complex[np.ndarray, "9 bands p p"],
    sky_shapes: Float[np.ndarray, "shapes bands"],
    n_matrices: int,
) -> tuple[Float[np.ndarray, "rows k"], Float[np.ndarray, " rows"], Float[np.ndarray, " k"]]:
    """Return unit columns for the links and the skies, their target, and their former lengths."""
    skies = sky_patterns(sky_shapes, mean.shape[-1], n_matrices)
    columns = as_vectors(sandwich(gain, np.concatenate([links, skies]))).T
    # The free shapes get a prior, or they would take the test masses' power too.
    free = sky_shapes[len(_YEARS) :]
    power = free @ diagonal(mean)[:, :2].mean(1) / free.sum(1).clip(np.finfo(float).tiny)
    weights = np.repeat(1 / (GROSS * np.where(power > 0, power, 1.0)), n_matrices)
    prior = np.pad(np.diag(weights), ((0, 0), (columns.shape[1] - len(weights), 0)))
    columns = np.vstack([columns, prior])
    target = np.append(as_vectors(sandwich(gain, mean)), 0 * weights)
    scale = np.linalg.norm(columns, axis=0).clip(np.finfo(float).tiny ** 0.5)
    return columns / scale, target, scale
