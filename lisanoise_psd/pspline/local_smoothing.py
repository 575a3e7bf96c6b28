"""Give a density's curves the stiffness that its data asks for, on its own knots or finer ones."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from lisanoise_psd.inference.gaussians import Gaussians
from lisanoise_psd.inference.laplace import ROUNDS
from lisanoise_psd.pspline.pilot import Pilot, Row, fit_pilot
from lisanoise_psd.pspline.roughness import roughness_of
from lisanoise_psd.pspline.splines import Splines
from lisanoise_psd.pspline.stiffness import learn_stiffness

_LINEAR = 0.7  # the change of a log variance within which the pilot's Gaussian holds


def smoothed_locally(
    splines: Splines, rows: list[Row], pilots: list[Pilot]
) -> tuple[list[Row], list[Pilot]]:
    """The rows with learned priors, and their pilot fits. `pilots` may be on any knots."""
    for _ in range(ROUNDS):
        rows, before = _with_learned_priors(splines, rows, pilots), pilots
        pilots = [fit_pilot(row, pilot.curves) for row, pilot in zip(rows, pilots, strict=True)]
        moves = [new.curves[0] - old.curves[0] for new, old in zip(pilots, before, strict=True)]
        if np.abs(moves)[:, rows[0].data.count > 0].max() < _LINEAR:
            break
    return rows, pilots


def _with_learned_priors(splines: Splines, rows: list[Row], pilots: list[Pilot]) -> list[Row]:
    sharing: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for index, row in enumerate(rows):
        for curve, prior in enumerate(row.priors):
            if prior.log_stiffness is not None:
                sharing[id(row.bases[curve])].append((index, curve))
    priors = [list(row.priors) for row in rows]
    for members in sharing.values():
        precision, linear_term, start = [], [], []
        for index, curve in members:
            row, pilot = rows[index], pilots[index]
            design, fisher = row.designs[curve], pilot.fisher[curve]
            precision.append(design.T @ (fisher[:, None] * design))
            linear_term.append((fisher * pilot.curves[curve] + pilot.gradient[curve]) @ design)
            log_phi = pilot.coordinates[curve].log_phi_centre
            start.append(row.priors[curve].log_stiffness + log_phi)
        is_cross = np.array([curve > 0 for _, curve in members])
        data = Gaussians(np.array(precision), np.array(linear_term))
        roughness = roughness_of(row.bases[curve], splines.whitened)
        logs, freedoms, n_learned = learn_stiffness(roughness, data, is_cross, np.array(start))
        for (index, curve), log, freedom in zip(members, logs, freedoms, strict=True):
            prior = splines.local_prior(roughness, log)
            priors[index][curve] = replace(prior, freedom=freedom, n_learned=n_learned)
    return [replace(row, priors=own) for row, own in zip(rows, priors, strict=True)]
