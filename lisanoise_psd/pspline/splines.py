"""Which curves exist, and on what bases."""

from dataclasses import dataclass

from lisanoise_psd.pspline.basis import SplineBasis


@dataclass(frozen=True)
class Splines:
    """The curves and their bases."""

    size: int  # basis functions of each log δ² curve
    cross_size: int  # of each θ curve; 0 leaves them out, and the matrix is diagonal
    degree: int = 3
    adaptive: bool = False  # knots follow the data, curve by curve
    refine: bool = False  # uniform knots are bisected where the residuals ask for it
    knots: tuple[float, ...] | None = None  # replace the uniform ones, in curves of `size`
    bases: list[list[SplineBasis]] | None = None  # by row and curve: settled, and placed no more
    # A frequency, a width in its logarithm, and how much more the curves may bend there.
    softening: tuple[float, float, float] | None = None
    ridge: float | None = None  # ε in the paper's prior; None gives the fixed prior on the trend
    normalise: bool = False  # divide the penalty by its largest entry
    decorrelate: bool = True  # the constant scale mixes channels; otherwise it is diagonal
