"""The map from frequency to the unit interval on which bins and splines live."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float


@dataclass(frozen=True)
class FrequencyAxis:
    """A blend of linear and logarithmic frequency, each scaled to [0, 1] over the band."""

    f_min: float  # Hz
    f_max: float  # Hz
    log_share: float  # 0 is linear, 1 is logarithmic

    def position(self, frequency: Float[np.ndarray, " nf"]) -> Float[np.ndarray, " nf"]:
        """Where each frequency, in Hz, lies on the axis."""
        linear = (frequency - self.f_min) / (self.f_max - self.f_min)
        logarithmic = np.log(frequency / self.f_min) / np.log(self.f_max / self.f_min)
        return np.clip((1 - self.log_share) * linear + self.log_share * logarithmic, 0.0, 1.0)

    def frequency(self, position: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The frequency, in Hz, at each position; good to about one part in 10⁵."""
        dense = np.geomspace(self.f_min, self.f_max, 4096)
        return np.interp(position, self.position(dense), dense)
