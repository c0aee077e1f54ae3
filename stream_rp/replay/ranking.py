"""Strain in, ranked chunks out. A chunk's result is the same alone as after those before it."""

import logging
import tempfile
import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper, thread_map
from stream_rp.core.time import Segment, append_segment, clip_segments, subtract
from stream_rp.core.version import __version__
from stream_rp.errors import InputError
from stream_rp.events.slides import join_slides
from stream_rp.io.triggers_hdf import TriggerWriter
from stream_rp.replay.chunk_hdf import ChunkHead, ChunkResult, writing_chunk
from stream_rp.replay.details import DetailKeeper
from stream_rp.replay.identity import text_digest
from stream_rp.replay.job import Job, Pass
from stream_rp.replay.so_far import SoFar
from stream_rp.report.recorder import Recorder
from stream_rp.results.chunk_sensitivity import SensitivityRecorder
from stream_rp.results.livetime import Livetime, count_findings
from stream_rp.significance.background import conditions
from stream_rp.stages.findings import Findings


class ChunkPaths(NamedTuple):
    """Where a chunk is to be written."""

    result: Path
    triggers: Path


Place = Callable[[Segment], AbstractContextManager[ChunkPaths]]


def rank(
    job: Job,
    chunks: Sequence[Segment],
    place: Place,
    mapper: Mapper = map,
    so_far: SoFar | None = None,
) -> Generator[int, None, None]:
    """Rank consecutive chunks in one pass. Write each, as it ends, where `place` says.

    It yields each stride's first raw sample once that is searched, the lead-in's too, and keeps
    the candidates `so_far` up to date.
    """
    search = Pass(job, Segment(chunks[0].start, chunks[-1].end), mapper)
    keeper = None if job.ranks_only else DetailKeeper(job, search)
    for start, findings in search.findings(until=chunks[0].start):
        if keeper:
            keeper.take(findings.ranked)
        for stream in search.streams.values():
            stream.take_failures()  # They are in the result of the chunk before.
        yield start

    whole_s = job.seconds(job.wanted)
    for chunk in chunks:
        with (
            place(chunk) as paths,
            writing_chunk(paths.result) as writer,
            closing(TriggerWriter(paths.triggers, search.streams)) as triggers,
        ):
            gathered = _Gathered(job, search)
            if keeper:
                keeper.begin(writer.details, job.seconds(chunk) / (whole_s or 1))
            for start, findings in search.findings(until=chunk.end):
                gathered.add(findings)
                if keeper:
                    for judged in keeper.take(findings.ranked):
                        for tally in filter(None, (gathered.so_far, so_far)):
                            tally.add(judged)
                    for name, own in findings.triggers.items():
                        triggers.add(name, own)
                yield start
            if keeper:
                keeper.finish()
            writer.finish(gathered.result(), gathered.head(chunk))
        search.reader.forget_checksums(job.filtered(Segment(chunk.end, chunk.end)).start)


class _Gathered:
    """What one chunk's strides have given."""

    def __init__(self, job: Job, search: Pass) -> None:
        self._job = job
        self._search = search
        self._recorder = Recorder(job.any_factors.settings.f_lower_hz)
        self._sensitivity = SensitivityRecorder(job.injections, job.any_factors.settings.f_lower_hz)
        self._result = ChunkResult(
            job.background.conditions,
            livetimes={name: Livetime() for name in search.streams},
            board=self._recorder.board,
            sensitivity=self._sensitivity.result,
        )
        self._searched: dict[str, list[Segment]] = {name: [] for name in search.streams}
        self._tests: dict[str, list[Array]] = defaultdict(list)
        self.so_far = SoFar()

    def add(self, findings: Findings) -> None:
        result = self._result
        result.candidates.extend(findings.ranked.final)
        if not self._job.ranks_only:
            result.slides.extend(findings.ranked.slides)
            for name, rows in findings.ranked.tests.items():
                self._tests[name].append(rows)
        count_findings(result.livetimes, findings)
        self._recorder.note_findings(findings)
        for name, stride in findings.strides.items():
            self._sensitivity.note(name, stride.block.present, self._search.spectra[name].psd)
            for segment in stride.block.searched:
                append_segment(self._searched[name], segment)
        for name, stream in self._search.streams.items():
            result.livetimes[name].failures += stream.take_failures()
        for name, spectrum in self._search.spectra.items():
            self._recorder.note_estimate(name, spectrum.estimate, spectrum.drift)

    def result(self) -> ChunkResult:
        tests = {name: np.concatenate(rows) for name, rows in self._tests.items()}
        return replace(self._result, slides=join_slides(self._result.slides), tests=tests)

    def head(self, chunk: Segment) -> ChunkHead:
        job, reader = self._job, self._search.reader
        livetimes = self._result.livetimes
        return ChunkHead(
            searched={
                name: subtract(segments, (part.segment for part in livetimes[name].unfit))
                for name, segments in self._searched.items()
            },
            hardware_injections={
                name: clip_segments(segments, chunk)
                for name, segments in reader.hardware_injections.items()
            },
            so_far=self.so_far,
            checksum=reader.checksum(job.strides(job.filtered(chunk))),
            files="" if reader.has_missed(job.filtered(chunk)) else files_digest(job, chunk),
        )


def files_digest(job: Job, chunk: Segment) -> str:
    """Return a text that changes with any file that a chunk's SNRs are made of."""
    within = job.filtered(chunk)
    timelines = sorted(job.archive.timelines.items())
    stamps = chain.from_iterable([name, *own.stamps(within)] for name, own in timelines)
    return text_digest([min(within.end, job.archive.segment.end), *stamps])


class Elsewhere(NamedTuple):
    """A chunk as it comes back from a cluster."""

    contents: list[bytes]
    """Of each of its `ChunkPaths`."""
    warnings: list[str]


def rank_elsewhere(job: Job, chunk: Segment) -> Elsewhere:
    """Rank one chunk on a cluster's worker."""
    own = conditions(job.any_factors, job.search, job.population, job.glitch_model)
    if own != job.background.conditions:
        raise InputError(
            f"a worker of the cluster has stream-rp {__version__}, whose rankings cannot be added "
            "to this one's: install the same release on all"
        )
    warnings = _Warnings()
    logging.getLogger("stream_rp").addHandler(warnings)
    try:
        with tempfile.TemporaryDirectory() as folder, thread_map(1):
            paths = ChunkPaths(*(Path(folder, name) for name in ChunkPaths._fields))
            for _ in rank(job, [chunk], lambda _: nullcontext(paths)):
                pass
            return Elsewhere([path.read_bytes() for path in paths], warnings.texts)
    finally:
        logging.getLogger("stream_rp").removeHandler(warnings)


class _Warnings(logging.Handler):
    """Keeps the warnings of the thread that has made it."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._thread = threading.get_ident()
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.texts.append(self.format(record))
