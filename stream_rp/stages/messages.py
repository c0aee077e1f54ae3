"""What passes between the stages, besides the blocks of strain and the PSD estimates of `noise`.

    StrainBlock -> ingest -> WhitenedBlock -> (Stride) -> worker -> TriggerBatch -> events
                     |                           ^                                    |
                PsdEstimate -> refactorizer -> Epoch                               Findings

A replay hands these on by function calls, and the services send them over the bus. This module
imports no kernel, which spares the ingest and the dashboard the memory of the compiler.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from stream_rp.core.arrays import Array
from stream_rp.factors.model import Factors
from stream_rp.noise.blocks import WhitenedBlock


@dataclass(frozen=True)
class Refactorization:
    """One update. Each loss is the worst group's, to drift and the factorization together."""

    gps_time: float
    seconds: float
    loss_before: float
    loss_after: float
    surrogates: int
    rebuilt_groups: int


@dataclass(frozen=True)
class FailedRefactorization:
    """A build or update that did not finish. The old factors, if there are any, stay in use."""

    gps_time: float
    error: str


@dataclass(frozen=True)
class Epoch:
    """One detector's factors, with their PSD and whitening filter."""

    id: int
    """The number by which whitened blocks name the filter that made them."""
    factors: Factors
    outcome: Refactorization | None = None
    """The update that made the factors, unless they are the first."""
    costs: Sequence[float] = ()
    """What each group costs to search. Several workers divide the groups by it."""


@dataclass(frozen=True)
class Refill:
    """What a sliding buffer needs to start, or to change its epoch."""

    epoch: Epoch
    past: Sequence[WhitenedBlock]
    """The strides before, as that epoch whitens them."""


@dataclass(frozen=True)
class Stride:
    """One detector's next whitened block, and the refill that has to come before it, if any."""

    block: WhitenedBlock
    refill: Refill | None = None


@dataclass(frozen=True)
class TriggerBatch:
    """One worker's triggers in one stride of one detector."""

    triggers: Array
    groups: Array
    """The numbers of the groups that the worker searched."""
    variance: Array
    """The SNR variance by which the triggers of each of those groups were normalized."""
    capped_groups: int = 0
    """In how many groups something loud made more triggers than are kept."""
