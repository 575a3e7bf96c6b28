"""The noise model that a lisainstrument file's own metadata describes."""

from pathlib import Path
from typing import Any

import numpy as np

from lisanoise_psd._errors import InputError, check_number, prefixed
from lisanoise_psd._files import open_hdf5
from lisanoise_psd.instrument.entries import MOSA_ANGLE
from lisanoise_psd.tdi.conventions import LINKS
from lisanoise_psd.tdi.measurements import settings_in

_NEGLIGIBLE = 1e-30  # the level of a link's noise that was switched off, as a model needs one


def model_fields(path: Path, tilt: bool) -> dict[str, Any]:
    """Return the fields of a `NoiseModel`, but for its arms and generation."""
    with open_hdf5(path) as file:
        settings = settings_in(file)

    def each(*names: str) -> tuple[float, ...]:
        """Return these settings end to end, by link or by spacecraft."""
        found: list[float] = []
        for name in names:
            if name not in settings:
                raise InputError(
                    f"its metadata has no {name}. Give measurements from lisainstrument 2, or "
                    "write the model as a TOML file."
                )
            value, keys = settings[name], "123" if name.startswith("sc_") else LINKS
            by_key = value if isinstance(value, dict) else dict.fromkeys(keys, value)
            found += (check_number(name, by_key.get(key)) for key in keys)
        return tuple(found)

    with prefixed(path):
        relaxed = str(settings.get("testmass_shape")).startswith("lowfreq-relax")
        fields: dict[str, Any] = {
            "test_mass": np.maximum(each("testmass_asds"), _NEGLIGIBLE),
            "oms": np.maximum(each("oms_sci_carrier_asds"), _NEGLIGIBLE),
            "reference_readout": each("oms_ref_carrier_asds"),
            "test_mass_readout": each("oms_tmi_carrier_asds"),
            "backlink": each("backlink_asds"),
            "test_mass_knee": each("testmass_fknees"),
            "test_mass_break": each("testmass_fbreak"),
            "test_mass_relaxation": each("testmass_frelax") if relaxed else 0.0,
            "oms_knee": each("oms_fknees"),
            "backlink_knee": each("backlink_fknees"),
            "flattening": each("noises_f_min_hz")[0],
            "fs": each("physics_fs")[0],
            "laser_frequency": each("central_freq")[0],
        }
        if not tilt:
            return fields
        jitters = [f"mosa_jitter_{axis}" for axis in ("phi", "eta")]
        jitters += [f"sc_jitter_{axis}" for axis in ("phi", "eta", "theta")]
        levels, knees = (
            np.array(each(*(f"{name}_{kind}" for name in jitters))) for kind in ("asds", "fknees")
        )
        couplings = np.reshape(
            [each(f"ttl_coeffs_{e}_{a}") for a in ("phis", "etas") for e in ("local", "distant")],
            (4, len(LINKS)),
        )
        if not (levels.any() and couplings.any()):
            return fields
        usual_angles = (MOSA_ANGLE,) * 3 + (-MOSA_ANGLE,) * 3
        if np.ptp(knees[levels > 0]) or each("mosa_angles") != usual_angles:
            raise InputError(
                "its jitters have several knees, or its MOSAs unusual angles, which a noise model "
                "cannot hold. Take the tilts out with --clean, or tilt=False."
            )
        return fields | {
            "mosa_jitter": levels[: 2 * len(LINKS)],
            "spacecraft_jitter": levels[2 * len(LINKS) :],
            "jitter_knee": knees[levels > 0][0],
            "tilt_couplings": couplings,
        }
