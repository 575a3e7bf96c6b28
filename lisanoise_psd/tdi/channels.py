"""What the columns of a record, or the rows of a spectral matrix, stand for."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from lisanoise_psd._errors import InputError
from lisanoise_psd.tdi.conventions import amplitude_factor, rotation


@dataclass(frozen=True)
class Channels:
    """TDI channels in some basis and units or, without those, the columns of a plain series."""

    size: int
    basis: str | None = None  # "XYZ", "AET" or "AE"
    units: str | None = None
    laser_frequency: float | None = None  # Hz

    @property
    def is_tdi(self) -> bool:
        """Whether the channels have a basis and units."""
        return self.basis is not None

    @property
    def names(self) -> tuple[str, ...]:
        """Letters for TDI, and numbers from 0 for a series."""
        return tuple(self.basis or map(str, range(self.size)))

    @property
    def listed(self) -> str:
        """The names in words, such as "A, E and T"."""
        *first, last = self.names
        return f"{', '.join(first)} and {last}" if first else last

    @property
    def bases(self) -> tuple[str, ...]:
        """Those that hold all of these channels, the one that users get by default first."""
        if not self.is_tdi:
            return ()
        return ("XYZ", "AET") if self.size == 3 else ("AE",)

    @property
    def orthogonal(self) -> "Channels":
        """In A, E and any T, where the quiet channel stands apart and keeps its precision."""
        return replace(self, basis=self.bases[-1]) if self.is_tdi else self

    def asked(self, basis: str | None = None, units: str | None = None) -> "Channels":
        """What a user's `basis=` and `units=` mean. Ones that cannot be had are refused."""
        if not self.is_tdi:
            if basis or units:
                raise InputError(
                    "This is a fit of a series, not of TDI. Leave out basis and units."
                )
            return self
        target = replace(self, basis=basis or self.bases[0], units=units or self.units)
        return replace(target, size=len(self.mixing(target)))

    def mixing(self, target: "Channels") -> Float[np.ndarray, "q p"]:
        """The matrix that turns a vector of these channels into one of `target`."""
        if not (self.basis and self.units and target.basis and target.units):
            return np.eye(self.size)
        assert target.laser_frequency is not None
        factor = amplitude_factor(self.units, target.units, target.laser_frequency)
        return factor * rotation(self.basis, target.basis)
