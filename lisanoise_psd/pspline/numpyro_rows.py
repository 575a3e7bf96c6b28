"""The Cholesky rows as a NumPyro model.

The prior (Eqs. 32 to 34) and the likelihood (Eq. 20) are the paper's. Each variable is only shifted
and scaled before it is sampled, so that its posterior is close to a unit normal.

The sites are declared as that normal, and factors put the prior in its place. NumPyro takes its
starting points from the declared distributions, and the prior's lie thousands of deviations away.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Complex, Float
from numpyro import distributions

from lisanoise_psd.pspline.cholesky import curve_names, log_likelihood
from lisanoise_psd.pspline.coordinates import RoundCoordinates
from lisanoise_psd.pspline.pilot import Pilot, Row


def sampled_spectra(
    rows: Sequence[Row],
    pilots: Sequence[Pilot],
    scale: Complex[np.ndarray, "p p"],
    designs: list[list[Float[np.ndarray, "nf _"]]],
) -> Complex[jax.Array, "nf p p"]:
    """Sample every curve, add each row's likelihood, and give `S = scale · T⁻¹ D T⁻ᴴ · scaleᴴ`.

    `designs` are the curves' bases at the frequencies that are wanted.
    """
    root: list[Complex[jax.Array, "nf p"]] = []  # the rows of T⁻¹ D^½
    for index, (row, pilot) in enumerate(zip(rows, pilots, strict=True)):
        weights = list(map(_sampled_weights, curve_names(index), pilot.coordinates))
        fitted, shown = (
            jnp.stack([design @ w for design, w in zip(each, weights, strict=True)])
            for each in (row.designs, designs[index])
        )
        numpyro.factor(f"likelihood_{index}", log_likelihood(row.data, fitted[0], fitted[1:])[0])
        own = jnp.exp(shown[0] / 2)[:, None] * np.eye(len(designs), dtype=complex)[index]
        theta = shown[1::2] + 1j * shown[2::2]
        root.append(sum((t[:, None] * before for t, before in zip(theta, root, strict=False)), own))
    scaled = scale @ jnp.stack(root, 1)
    return scaled @ scaled.conj().swapaxes(1, 2)


def _sampled_weights(name: str, curve: RoundCoordinates) -> Float[jax.Array, " size"]:
    unit, size = distributions.Normal(), len(curve.roughness)
    centre, slope = curve.log_phi_centre, curve.log_phi_slope
    offset = numpyro.sample(f"round_log_phi_{name}", unit)
    log_phi = numpyro.deterministic(f"log_phi_{name}", centre + slope * offset)
    # With ν integrated out, p(φ) = 1 / (1 + φ)², so log φ is standard logistic.
    declared = distributions.Normal(centre, slope).log_prob(log_phi)
    numpyro.factor(f"prior_log_phi_{name}", distributions.Logistic().log_prob(log_phi) - declared)

    penalty = jnp.exp(log_phi) * curve.roughness
    deviation = (curve.information + penalty) ** -0.5
    mean = curve.linear_term * deviation**2
    amplitude = mean + deviation * numpyro.sample(
        f"round_weights_{name}", unit.expand([size]).to_event()
    )
    # The modes' amplitudes are normal about zero, with the precision diag(penalty) + fixed.
    log_det = curve.rank * log_phi + np.linalg.slogdet(np.diag(curve.roughness) + curve.fixed)[1]
    quadratic = penalty @ amplitude**2 + amplitude @ curve.fixed @ amplitude
    prior = (log_det - quadratic - size * np.log(2 * np.pi)) / 2
    declared = distributions.Normal(mean, deviation).log_prob(amplitude).sum()
    numpyro.factor(f"prior_weights_{name}", prior - declared)
    return numpyro.deterministic(f"weights_{name}", curve.modes @ amplitude)
