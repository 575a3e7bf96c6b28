"""The covariance between the channels' coefficients in each pixel."""

import numpy as np
from jaxtyping import Inexact

from lisanoise_psd._amounts import CHUNK
from lisanoise_psd._errors import check_integer
from lisanoise_psd._parallel import in_order, serial_blas
from lisanoise_psd.pixels.fitted_noise import FittedNoise
from lisanoise_psd.pixels.folding import Folding, Rows
from lisanoise_psd.pixels.lagrange import applied
from lisanoise_psd.pixels.memory import check_room
from lisanoise_psd.pixels.tiling import Tiling
from lisanoise_psd.pixels.tracking import Tracking
from lisanoise_psd.results.evaluator import in_band
from lisanoise_psd.results.state import FitState


def pixel_covariance(
    state: FitState,
    tiling: Tiling,
    *,
    draw: int | None = None,
    basis: str | None = None,
    units: str | None = None,
    component: str | None = None,
) -> Inexact[np.ndarray, "times layers q q"]:
    """`E[c cᴴ]` for the vector c of a pixel's coefficients, in the tiling's scale."""
    shown, dtype = (
        state.channels.asked(basis, units),
        np.dtype(float if tiling.atom.real else complex),
    )
    state.of(component)  # refuses one that the fit lacks
    if draw is not None:
        draw = check_integer("draw", draw, 0, state.n_draws - 1)
    check_room(tiling, dtype.itemsize * shown.size**2)
    mixing, scale = (
        state.channels.mixing(shown),
        np.where(tiling.at_edge, tiling.edge_scale, tiling.scale),
    )

    def as_asked(stacks: Inexact[np.ndarray, "n rows stack p p"], rows: Rows) -> np.ndarray:
        flat = stacks[:, :, -1].reshape(-1, mixing.shape[1] ** 2) @ np.kron(mixing, mixing).T
        mixed = flat.reshape(*stacks.shape[:2], shown.size, shown.size)
        return (mixed + mixed.conj().swapaxes(-1, -2)) * (scale[rows, None, None] / 2)

    with serial_blas():
        folding = Folding(FittedNoise(state, component, draw), tiling)
        tracking, rows = Tracking(folding), np.arange(len(tiling.layers))
        result, far = np.empty((*tiling.shape, shown.size, shown.size), dtype), None
        if tiling.atom.has_tails:
            times = [tracking.time(tick) for tick in tracking.first_nodes.tolist()]
            far = np.array(list(in_order(lambda t: folding.far(folding.everywhere(t)), times)))
        for track in tracking.tracks(
            rows, in_band(np.abs(tiling.frequency), state.frequency_range)
        ):
            values = track.values
            if far is not None:
                onto = tracking.between(tracking.first_nodes, track.nodes)
                values = values + applied(onto, far[:, track.rows])
            values, weights = (
                as_asked(values, track.rows),
                tracking.to_pixels(track.nodes, track.straight),
            )
            step = max(CHUNK // len(track.rows), 1)
            for start in range(0, len(result), step):
                result[start : start + step, track.rows] = applied(
                    weights[start : start + step], values
                )
    return result
