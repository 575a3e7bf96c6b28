"""What an engine is told: how many draws to take, and how."""

from dataclasses import dataclass

DRAW_SCHEDULE = (1000, 2000, 4000)  # per chain, when the number is left open


@dataclass(frozen=True)
class Variational:
    """SVI settings, for each factor."""

    rank: int
    steps: int
    learning_rate: float


@dataclass(frozen=True)
class Sampler:
    """How each factor is sampled."""

    chains: int
    warmup: int
    draws: int | None  # kept, per chain; None goes on until the chains have mixed
    target_accept: float
    max_tree_depth: int
    variational: Variational | None = None  # NUTS then starts from a guide, not from the pilot fit
    engine: str = "nuts"  # its name

    @property
    def schedule(self) -> tuple[int, ...]:
        """The numbers of draws, per chain, at which to see whether the chains have mixed."""
        return (self.draws,) if self.draws else DRAW_SCHEDULE
