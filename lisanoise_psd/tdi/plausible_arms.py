"""Refuse arms that no constellation has, or that are a known one's in another unit."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.tdi.conventions import MISSION_ARMS, SPEED_OF_LIGHT, round_trips

_SHORTEST = 1e-3  # s, or 300 km
_MISSIONS = {**MISSION_ARMS, "the first LISA": 16.678}  # s
_UNITS = {"Gm": SPEED_OF_LIGHT / 1e9, "ms": 1e3, "au": SPEED_OF_LIGHT / 1.496e11}  # in a second
_ALIKE = 0.025  # relative
_NULL_DEPTH = 0.1  # of the power on either side


def check_arms(
    arms: tuple[float, ...], dt: float, probe: Callable[[], Float[np.ndarray, "n p"]] | None
) -> None:
    """`probe` gives some of the samples. Without it, arms need only be possible."""
    sides = np.sort(round_trips(arms)) / 2
    if min(arms) < _SHORTEST or sides[2] > sides[0] + sides[1]:
        raise InputError(
            f"arms of {min(arms):g} to {max(arms):g} s are those of no constellation. "
            "Give light travel times, all in seconds."
        )
    if probe is None:
        return
    arm = float(sides.mean())
    for mission, seconds in _MISSIONS.items():
        for unit, factor in _UNITS.items():
            if abs(arm / (seconds * factor) - 1) < _ALIKE and not _has_null(probe(), dt, arm):
                raise InputError(
                    f"arms of {arm:g} look like {mission}'s in {unit}, and the data shows no null "
                    f"of theirs. Give seconds ({seconds:.3g} for {mission}), or insist with "
                    "--trust-arms (trust_arms=)."
                )


def _has_null(samples: Float[np.ndarray, "n p"], dt: float, arm: float) -> bool:
    """At 1/(2 arm), where both generations have one, or at 1/(4 arm), where TDI 2 does."""
    if not len(samples):
        return False
    power = np.sum(np.abs(np.fft.rfft(samples.T * np.blackman(len(samples)))) ** 2, axis=0)
    for null in (0.5 / arm, 0.25 / arm):
        distance = np.abs(np.fft.rfftfreq(len(samples), dt) / null - 1)
        inside, beside = power[distance < 0.01], power[(distance > 0.05) & (distance < 0.15)]
        if len(inside) > 8 and np.median(inside) < _NULL_DEPTH * np.median(beside):
            return True
    return False
