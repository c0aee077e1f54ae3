"""What the events stage gives out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from stream_rp.core.arrays import Array
from stream_rp.events.candidate import Description
from stream_rp.events.ranker import Ranked
from stream_rp.events.snapshot import Snapshot
from stream_rp.inference.excerpt import Excerpt
from stream_rp.inference.observation import Observation
from stream_rp.inference.posterior import Posterior, sample_posterior
from stream_rp.inference.sky_map import SkyMap
from stream_rp.inference.source import Source
from stream_rp.search.gates import LoudGate
from stream_rp.stages.messages import Stride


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
    description: Description | None = None
    """The template at the posterior's peak, and its triggers."""
    source: Source | None = None
    """It is a first guess, unless there is a `posterior`."""
    excerpt: Excerpt | None = None
    posterior: Posterior | None = None

    def sampled(self) -> "Details":
        """Return these details with their posterior. That takes seconds."""
        assert self.excerpt is not None
        posterior = sample_posterior(self.excerpt)
        return replace(self, source=Source.of(posterior), posterior=posterior)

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
