"""What is known of the transfer function: the arms, and the design spectrum on them."""

from dataclasses import dataclass

import numpy as np

from lisanoise_psd.instrument.design import Design
from lisanoise_psd.instrument.noise_model import NoiseModel
from lisanoise_psd.tdi.arms import Geometry
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.wishart.exposure import MAX_EPOCHS


@dataclass(frozen=True)
class Instrument:
    """What is known of the transfer function. Times are on the input's clock."""

    geometry: Geometry
    design: Design  # for the mean arms, with its cross-terms
    t0: float  # s

    @classmethod
    def of(cls, geometry: Geometry, channels: Channels, t0: float) -> "Instrument":
        """Baseline noise on the data's arms."""
        assert channels.units and channels.laser_frequency
        model = NoiseModel(
            arms=geometry.arms,
            generation=geometry.generation,
            filters="continuous",
            laser_frequency=channels.laser_frequency,
        )
        design = Design(model, channels.units, diagonal=False, n_channels=channels.size)
        return cls(geometry, design, t0)

    def most_unequal(self, duration: float) -> Design:
        """The design at the time when the arms differ most, so that T is loudest."""
        designs = map(self.design_at, np.linspace(0, duration, MAX_EPOCHS))
        return max(designs, key=lambda design: np.ptp(design.model.arms))

    def design_at(self, seconds: float) -> Design:
        """The design that long after the first sample."""
        return self.design.at(self.geometry.at(self.t0 + seconds))
