"""All that a replay is given, and its stages set up to search any part of it."""

import hashlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, groupby, product

from stream_rp.bank.population import Population
from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper
from stream_rp.core.time import ALWAYS, RATE_HZ, Segment, overlap, to_sample
from stream_rp.core.version import __version__
from stream_rp.events.glitch_model import DEFAULT_GLITCH_MODEL, GlitchModel
from stream_rp.factors.model import Factors
from stream_rp.replay.archive import Archive
from stream_rp.replay.pipeline import search_strides
from stream_rp.replay.strain import StrainReader, strides_within
from stream_rp.replay.stream import DetectorStream, Spectrum, lead_in_start
from stream_rp.results.found_missed import FoundMissed
from stream_rp.results.livetime import Livetime
from stream_rp.settings import AlertSettings, SearchSettings
from stream_rp.significance.background import Background
from stream_rp.significance.judge import Judge
from stream_rp.significance.signal_times import Cut
from stream_rp.simulation.signals import Injection
from stream_rp.stages.events import Events
from stream_rp.stages.findings import Findings
from stream_rp.stages.ingest import FirstNoise
from stream_rp.stages.messages import Stride
from stream_rp.stages.refactorizer import InitialFactors, Refactorizer
from stream_rp.stages.worker import Worker

FINAL_WITHIN_S = 40
"""A candidate is final after its look-ahead and two more strides, even the longest."""
_FINAL_STRIDES, _FINAL_AFTER_S = 2, 6
"""The same for any stride. The seconds cover the look-ahead, the clustering and the slides' lag."""
_SETTLING_S = 4
"""The whitening filter is settled after this long."""
_BATCH_S = 16
"""Each stage takes so many seconds in a row, from a multiple of this in GPS time."""


@dataclass(frozen=True)
class Job:
    """What every chunk of a replay shares. It travels to a cluster's workers."""

    archive: Archive
    injections: Sequence[Injection]
    search: SearchSettings
    population: Population
    alerts: AlertSettings
    factors: Mapping[str, Factors]
    first_noises: Mapping[str, FirstNoise | None]
    """What each detector that is searched has at the beginning of the archive."""
    given_psds: Collection[str]
    """The detectors whose first PSD is not from their strain."""
    background: Background
    """What the significance step starts from. No ranking depends on it."""
    glitch_model: GlitchModel = DEFAULT_GLITCH_MODEL
    wanted: Segment = ALWAYS
    """The times that give results. The archive's strain outside them is a margin."""
    left_out: Mapping[str, Livetime] = field(default_factory=dict)
    """What is known of the strain of detectors that got no factors."""
    ranks_only: bool = False
    """Whether chunks keep only candidates and livetime, and no slides, details or triggers."""

    @property
    def any_factors(self) -> Factors:
        """One detector's factors, for what all have in common: bank, groups and settings."""
        return next(iter(self.factors.values()))

    @cached_property
    def stretches(self) -> list[range]:
        """The first raw samples of all strides."""
        return self.reader().stretches(self.any_factors)

    @cached_property
    def injected_ns(self) -> dict[Cut, Array]:
        """The times at which each cut's templates see the injections."""
        return FoundMissed(self.injections).trigger_times_ns(self.any_factors.settings)

    def reader(self, needed: Segment = ALWAYS) -> StrainReader:
        """Return a new reader of the strain."""
        f_lower_hz = self.any_factors.settings.f_lower_hz
        needed = overlap(needed, self.wanted) or needed
        return StrainReader(self.archive, self.injections, f_lower_hz, self.search, needed)

    def judge(self) -> Judge:
        """Return the significance step, as it stands before the first chunk."""
        return Judge(self.background.copy(), self.search, self.injected_ns)

    @cached_property
    def advance(self) -> int:
        """The most samples by which a template's trigger comes before its merger."""
        return to_sample(self.any_factors.templates.advance_ns.max())

    def chunks(self, length_s: int) -> list[Segment]:
        """Cut the strides, by their first raw samples, at the GPS multiples of a length.

        The first and the last reach as far as it takes for all that is `wanted`, and no further.
        """
        length, stride = length_s * RATE_HZ, self.stretches[0].step
        start = (self.wanted.start - self.advance) // stride * stride - stride
        end = self.wanted.end + _FINAL_STRIDES * stride + _FINAL_AFTER_S * RATE_HZ
        inner = Segment(self.wanted.start, min(self.wanted.end, self.archive.segment.end))
        numbers = {
            number
            for own in strides_within(self.stretches, inner) or self.stretches[-1:]
            for number in range(own[0] // length, own[-1] // length + 1)
        }
        chunks = [Segment(number * length, (number + 1) * length) for number in sorted(numbers)]
        if self.wanted.start > self.archive.segment.start:
            chunks[0] = chunks[0]._replace(start=start // RATE_HZ * RATE_HZ)
        end = min(end, self.stretches[-1].stop)
        chunks[-1] = chunks[-1]._replace(end=-(-end // RATE_HZ) * RATE_HZ)
        return chunks

    def strides(self, segment: Segment) -> Iterator[int]:
        """Yield the first raw samples of the strides that begin in a segment."""
        return chain.from_iterable(strides_within(self.stretches, segment))

    def seconds(self, segment: Segment) -> float:
        """Return how long the strides are that begin in a segment."""
        return sum(map(len, strides_within(self.stretches, segment))) * self.search.stride_s

    def filtered(self, chunk: Segment) -> Segment:
        """Return the strain that a chunk's SNRs are made of. The lead-in before only teaches."""
        history = int(self.any_factors.history_s + _SETTLING_S) * RATE_HZ
        return Segment(chunk.start - history, chunk.end)

    def digest(self) -> str:
        """Return a text that differs between replays whose chunks of the same strain do."""
        versions = __version__, self.background.conditions, self.ranks_only
        # What is published is decided afterwards.
        search = replace(self.search, far_threshold_hz=1, ranking_threshold=0)
        inputs = (
            versions,
            self.archive.segment.start,
            self.wanted,
            search,
            self.injections,
            self.population,
        )
        digest = hashlib.sha256(repr(inputs).encode())
        for name, own in self.factors.items():
            digest.update(f"{name} {name in self.given_psds} {own.settings}".encode())
            digest.update(own.whitening.taps.tobytes())
        return digest.hexdigest()[:16]


class Pass:
    """One pass of the four stages through a part of a replay, and the lead-in before it."""

    def __init__(self, job: Job, part: Segment, mapper: Mapper = map) -> None:
        reader = self.reader = job.reader(Segment(part.start, ALWAYS.end))
        first = lead_in_start(reader, job.stretches, part.start)
        self._stretches = strides_within(job.stretches, Segment(first, part.end))
        self._reached = first
        self._last_strides = {stretch[-1] for stretch in job.stretches}
        refactorizer = Refactorizer(InitialFactors.of(job.any_factors), job.search, mapper)
        self.streams = {
            name: DetectorStream(
                name,
                reader,
                refactorizer,
                stretches=job.stretches,
                factors=factors,
                first_noise=job.first_noises[name],
                has_given_psd=name in job.given_psds,
            )
            for name, factors in sorted(job.factors.items())
        }
        self.spectra: dict[str, Spectrum] = {}
        """At the stride whose findings came last. The streams are ahead of that."""
        self._worker = Worker(job.search, mapper)
        self.events = Events(
            job.any_factors, job.search, job.population, glitch_model=job.glitch_model
        )

    def findings(self, until: int = ALWAYS.end) -> Iterator[tuple[int, Findings]]:
        """Search on, through the strides that begin before a raw sample.

        Yield each one's first raw sample and findings, and those of each stretch's end.
        """
        stretches = strides_within(self._stretches, Segment(self._reached, until))
        self._reached = until
        batch = _BATCH_S * RATE_HZ
        for _, together in groupby(chain.from_iterable(stretches), lambda start: start // batch):
            starts = list(together)
            by_detector: dict[str, list[Stride | None]] = {name: [] for name in self.streams}
            spectra: dict[int, dict[str, Spectrum]] = {start: {} for start in starts}
            for (name, stream), start in product(self.streams.items(), starts):
                by_detector[name].append(stream.stride(start))
                spectra[start][name] = stream.spectrum()
            searched = search_strides(by_detector, self._worker, self.events)
            for start, findings in zip(starts, searched, strict=True):
                self.spectra = spectra[start]
                yield start, findings
                if start in self._last_strides:
                    yield start, self.events.flush()
