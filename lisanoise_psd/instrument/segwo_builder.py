"""The same spectral matrix as `analytic`, built by SEGWO from PyTDI's combinations."""

import warnings

import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd.instrument.analytic import N_LINK_NOISES, patterns
from lisanoise_psd.tdi.conventions import LINKS


def spectrum(
    frequency: Float[np.ndarray, " nf"],
    link_spectra: Float[np.ndarray, "nf noises"],
    arms: tuple[float, ...],
    generation: float,
    axes: Float[np.ndarray, "2 2"] | None = None,
    shared: Float[np.ndarray, "nf 12 12"] | None = None,
) -> Complex[np.ndarray, "nf 3 3"]:
    """The XYZ spectral matrix, in the units of `link_spectra` (ordered as in `analytic.mixing`)."""
    # Imported on use, as SEGWO takes seconds to load.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lisaconstants")  # about constants not used here
        from pytdi import LISATDICombination, michelson
        from segwo import cov

    noises = [f"{kind}_{link}" for kind in ("oms", "tm") for link in LINKS]
    waves = ["plus_00", "cross_00"][: link_spectra.shape[1] - N_LINK_NOISES]
    etas = [
        LISATDICombination(
            {
                f"oms_{link}": [(1, [])],
                f"tm_{link}": [(1, [])],
                f"tm_{link[::-1]}": [(1, [f"D_{link}"])],
                **{
                    wave: [(share / 2, [f"D_{link}"]), (-share / 2, [])]
                    for wave, share in zip(waves, shares, strict=False)
                },
            }
        )
        for link, shares in zip(LINKS, patterns(axes).tolist(), strict=True)
    ]
    channels = [getattr(michelson, f"{name}{int(generation)}_ETA") for name in "XYZ"]
    travel_times = np.array([arms])
    mixings = [
        cov.construct_mixing_from_pytdi(frequency, noises + waves, etas, travel_times),
        cov.construct_mixing_from_pytdi(
            frequency, [f"eta_{link}" for link in LINKS], channels, travel_times
        ),
    ]
    covariance = cov.construct_covariance_from_psds(list(link_spectra.T))
    if shared is not None:
        covariance[..., :N_LINK_NOISES, :N_LINK_NOISES] += shared
    return cov.project_covariance(covariance, mixings)[0]
