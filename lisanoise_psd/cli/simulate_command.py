"""The work of `simulate`, and the first half of `demo`."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from lisanoise_psd._errors import InputError
from lisanoise_psd.instrument.noise_model import named_model
from lisanoise_psd.simulation import simulator
from lisanoise_psd.simulation.simulated_file import is_simulated, simulate_file
from lisanoise_psd.tdi.orbits import named_orbits

_LOGGER = logging.getLogger(__name__)


def simulate(
    path: Path,
    model: str,
    days: float,
    seed: int,
    fast: bool,
    orbits: str | None = None,
    foreground: float | None = None,
    layout: str | None = None,
    galaxy: float | None = None,
    background: float | None = None,
    background_slope: float | None = None,
    **added: Any,
) -> None:
    """Simulate a preset or a TOML file's model, as the flags amend it."""
    noise = named_model(model)
    if orbits:
        noise = replace(noise, orbits=named_orbits(orbits, days))
    sky: dict[str, Any] = {
        "foreground": foreground,
        "galaxy": galaxy,
        "background": background,
        "background_slope": background_slope,
    }
    noise = replace(noise, **{name: value for name, value in sky.items() if value is not None})
    simulate_file(path, noise, days, seed, fast, layout, **added)
    if added.get("noises") == "all":
        _LOGGER.info("Clock noise is taken out of X, Y and Z; the other noises are in them")
    written = filter(None, [path, added.get("measurements")])
    _LOGGER.info("Wrote %s", " and ".join(map(str, written)))


def simulate_demo(folder: Path, days: float, seed: int, fast: bool) -> Path:
    """Simulate noise5a with the best simulator at hand, and return the file."""
    path = folder / "demo-tdi.h5"
    if path.exists() and not is_simulated(path):
        raise InputError(f"{path} exists, and is not a simulation of ours. Choose another --out.")
    if not fast and not simulator.is_installed():
        _LOGGER.info("The extra [sim] is not installed, so the fast synthesiser makes the data")
        fast = True
    simulate(path, "noise5a", days, seed, fast)
    return path
