"""Noise models by name, as changes to the defaults of `NoiseModel`, each with its source."""

from typing import Any

from lisanoise_psd.tdi.conventions import SPEED_OF_LIGHT

# The mission's nominal arms, and the shapes of its requirement.
_MISSION = {"arms": 2.5e9 / SPEED_OF_LIGHT, "filters": "continuous", "test_mass_break": 8e-3}

PRESETS: dict[str, dict[str, Any]] = {
    # These two are the paper's.
    "noise4a": {},
    "noise5a": {
        "test_mass": (
            3.298721e-15,
            2.206832e-15,
            4.799588e-15,
            3.711603e-15,
            4.271679e-15,
            4.467581e-15,
        ),
        "oms": (
            13.592816e-12,
            11.705105e-12,
            11.098305e-12,
            9.415022e-12,
            10.832545e-12,
            7.680149e-12,
        ),
    },
    # The defaults of `Instrument` in lisainstrument 2.3, without the clocks' noise and the tilts'.
    "lisainstrument": {
        **_MISSION,
        "arms": (8.33242295, 8.30282196, 8.33242298, 8.33159404, 8.30446786, 8.33159402),
        "oms": 6.35e-12,
        "reference_readout": 3.32e-12,
        "test_mass_readout": 1.42e-12,
        "backlink": 3e-12,
        "flattening": 5e-5,
    },
    # The LISA Data Challenges 2a and 2b, at the nominal levels that their descriptions give.
    "sangria": {**_MISSION, "generation": 1.5},
    "spritz": {**_MISSION, "oms_knee": 0.0, "backlink": 3e-12},
    # Mojito light, as its users' analysis scripts model it.
    "mojito": {**_MISSION, "oms": 15e-12, "test_mass": 3e-15, "test_mass_relaxation": 1e-4},
}
