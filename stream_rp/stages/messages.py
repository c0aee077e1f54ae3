"""How a refactorization ended, as summary.json lists it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Refactorization:
    """One update. Each loss is the worst group's, to drift, rank and projection together."""

    gps_time: float
    seconds: float
    loss_before: float
    loss_after: float
    surrogates: int
    rebuilt_groups: int


@dataclass(frozen=True)
class FailedRefactorization:
    """An update that did not finish, after which the old factors stayed in use."""

    gps_time: float
    error: str
