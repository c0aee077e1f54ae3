"""What passes between the stages, besides the blocks of strain and the PSD estimates of `noise`.

    StrainBlock -> ingest -> WhitenedBlock -> (Stride) -> worker -> TriggerBatch -> events
                     |                           ^                                    |
                PsdEstimate -> refactorizer -> Epoch                               Findings

A replay hands these on by function calls, and the services send them over the bus.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from stream_rp.core.arrays import Array
from stream_rp.events.ranker import Ranked
from stream_rp.events.snapshot import Snapshot
from stream_rp.factors.model import Factors
from stream_rp.inference.observation import Observation
from stream_rp.inference.sky_map import SkyMap
from stream_rp.inference.source import Source
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.search.gates import LoudGate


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


@dataclass(frozen=True)
class Findings:
    """What the events stage made of one stride."""

    strides: Mapping[str, Stride] = field(default_factory=dict)
    triggers: Mapping[str, Array] = field(default_factory=dict)
    """All workers' triggers by detector, as trigger files hold them."""
    ranked: Ranked = field(default_factory=Ranked)
    loud_gates: Sequence[LoudGate] = ()


@dataclass(frozen=True)
class Details:
    """What only the strain can tell of a final candidate, whatever its significance."""

    snapshots: Mapping[str, Snapshot] = field(default_factory=dict)
    source: Source | None = None
    is_rough: bool = False
    """Whether the source is only a first guess, as in a first alert."""

    @property
    def sky_map(self) -> SkyMap | None:
        """That of its source."""
        return self.source.sky_map if self.source else None

    @property
    def has_strain(self) -> bool:
        """Whether the snapshots can be plotted. A minor candidate of a replay keeps too little."""
        return all(own.strain.size for own in self.snapshots.values())


@dataclass(frozen=True)
class Capture:
    """A final candidate's series, and what its source can be inferred from at any later time."""

    snapshots: Mapping[int, Mapping[str, Snapshot]]
    """By the id of each template that inference may choose, and by detector."""
    observation: Observation | None
    """It is None if a restart has lost the strain."""
