"""What an engine is told: how many draws to take, and how."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Variational:
    """SVI settings, for each row."""

    rank: int
    steps: int
    learning_rate: float


@dataclass(frozen=True)
class Sampler:
    """How each row is sampled."""

    chains: int
    warmup: int
    draws: int | None  # kept, per chain; None goes on until the chains have mixed
    target_accept: float
    max_tree_depth: int
    variational: Variational | None = None  # the chains start from a guide, not from the pilot fit
    engine: str = "nuts"  # "svi" returns the guide's own draws, and "laplace" the pilot fit's
