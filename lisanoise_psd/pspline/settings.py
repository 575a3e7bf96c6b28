"""What the core needs to be told: which curves exist, and how to sample them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Splines:
    """The curves and their bases."""

    size: int  # basis functions of each log δ² curve
    cross_size: int  # of each θ curve; 0 leaves them out, and the matrix is diagonal
    degree: int = 3
    adaptive: bool = False  # knots follow the data, curve by curve


@dataclass(frozen=True)
class Sampler:
    """NUTS settings, for each row."""

    chains: int
    warmup: int
    draws: int | None  # kept, per chain; None goes on until the chains have mixed
    target_accept: float
    max_tree_depth: int
