"""The folder of a replay's ranked chunks, from which it goes on after an interruption."""

import logging
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import groupby
from pathlib import Path

from stream_rp.core.parallel import Mapper
from stream_rp.core.progress import Progress, Work, silent
from stream_rp.core.time import RATE_HZ, Segment, subtract
from stream_rp.errors import ChunkError, InputError
from stream_rp.io import layout
from stream_rp.io.atomic import UnwritableError, atomic_path, remove_partials
from stream_rp.replay.chunk_hdf import read_head
from stream_rp.replay.cluster import Cluster
from stream_rp.replay.job import Job
from stream_rp.replay.ranking import ChunkPaths, files_digest, rank, rank_elsewhere
from stream_rp.replay.resuming import Earlier, chunk_name, job_of
from stream_rp.replay.status import Status
from stream_rp.replay.stored import StoredChunk
from stream_rp.replay.stream import LEAD_IN_S

_log = logging.getLogger(__name__)
_NAMED_FAILURES = 3
"""A choice: so many fit in one message. The log and progress.json have all."""


class ChunkStore:
    """One file for each chunk, named by all that its result depends on.

    Chunks that are stored are taken whatever their length. The rest gets chunks of `length_s`.
    """

    def __init__(self, out: Path, job: Job, length_s: int, label: str = "") -> None:
        self._out = out
        self._job = job
        self._prefix = f"{label or '0' * 8}{job.digest()}"
        wanted = job.chunks(length_s)
        self.earlier = Earlier(out, job, Segment(wanted[0].start, wanted[-1].end))
        self._stored = {chunk.segment: chunk for chunk in self.earlier.chunks}
        rest = (part for own in wanted for part in subtract([own], self.earlier.near(own)))
        self._chunks = sorted([*self._stored, *filter(job.seconds, rest)])
        self._status = Status(out, {chunk: job.seconds(chunk) for chunk in self._chunks})
        for chunk, so_far in zip(self._stored, self.earlier.so_far, strict=True):
            self._status.add_earlier(chunk, so_far)
        if self._stored:
            _log.info("%d of %d chunks are stored already", len(self._stored), len(self._chunks))
        self._errors: list[BaseException] = []

    @property
    def chunks(self) -> list[StoredChunk]:
        """All of them in order of time, once they are ranked."""
        return [self._stored[chunk] for chunk in self._chunks]

    def rank(self, mapper: Mapper = map, progress: Progress = silent) -> None:
        """Rank the chunks that are not stored: on a cluster each alone, and else in one pass.

        Raises
        ------
        ChunkError
            If some have failed, once all others are stored.
        """
        self._job.archive.keep_for(self._undone())
        remove_partials(self._out / layout.CHUNKS)
        if undone := self._undone():
            if len(self._chunks) > 1:
                self._status.write()
            if isinstance(mapper, Cluster):
                self._rank_on(mapper, undone, progress)
            else:
                self._rank_here(mapper, progress)
        if self._errors:
            raise self._failure() from self._errors[0]
        self._status.remove()

    def remove_superseded(self) -> None:
        """Delete this replay's chunks of strain that has been mended since."""
        names = {chunk.name for chunk in self._stored.values()}
        digest = self._job.digest()
        for path in layout.chunk_files(self._out):
            if job_of(path) == digest and path.name not in names:
                remove_chunk(path)

    def discard(self) -> None:
        """Delete the chunks that are not part of earlier results."""
        for chunk in self._stored.values():
            if chunk.name not in self.earlier.indexed:
                remove_chunk(self._out / layout.CHUNKS / chunk.name)

    def _undone(self) -> list[Segment]:
        return [chunk for chunk in self._chunks if chunk not in self._stored]

    def _rank_here(self, mapper: Mapper, progress: Progress) -> None:
        """Consecutive chunks need only one lead-in."""
        groups = groupby(self._chunks, self._stored.__contains__)
        runs = [list(chunks) for is_stored, chunks in groups if not is_stored]
        seconds = sum(self._job.seconds(_with_lead_in(run)) for run in runs)
        steps = round(seconds / self._job.search.stride_s)
        status = self._status
        note = str if self._job.ranks_only else status.so_far.__str__
        work = Work("searching", steps, "s of strain", seconds, earlier=status.earlier_s, note=note)
        with closing(self._steps(runs, mapper)) as strides:
            deque(progress(strides, work), maxlen=0)

    def _steps(self, runs: list[list[Segment]], mapper: Mapper) -> Generator[int, None, None]:
        """Yield each stride of some runs of chunks once. After a failure, a new pass begins."""
        job, status = self._job, self._status
        for run in runs:
            shown = _with_lead_in(run).start - 1
            while run:
                try:
                    with closing(rank(job, run, self._place, mapper, status.so_far)) as starts:
                        for start in starts:
                            if start > shown:
                                shown = start
                                status.add_seconds(job.search.stride_s * (start >= run[0].start))
                                yield start
                    run = []
                except UnwritableError:
                    raise
                except Exception as error:
                    _raise_any_interrupt(error)
                    failed, *run = (chunk for chunk in run if chunk not in self._stored)
                    self._fail(failed, error)
                    yield from job.strides(Segment(shown + 1, failed.end))
                    shown = failed.end - 1

    def _rank_on(self, cluster: Cluster, undone: list[Segment], progress: Progress) -> None:
        status = self._status
        earlier = len(self._stored)
        work = Work(
            "searching", len(undone), "chunks", is_even=False, earlier=earlier, note=status.news
        )
        told: set[str] = set()
        ended = cluster.each(partial(rank_elsewhere, self._job), undone)
        for chunk, outcome in progress(ended, work):
            if isinstance(outcome, BaseException):
                self._fail(chunk, outcome)
                continue
            for text in outcome.warnings:
                if text not in told:
                    told.add(text)
                    _log.warning("%s", text)
            with self._place(chunk) as paths:
                for path, content in zip(paths, outcome.contents, strict=True):
                    path.write_bytes(content)
                status.so_far.extend(read_head(paths.result).so_far)

    @contextmanager
    def _place(self, chunk: Segment) -> Iterator[ChunkPaths]:
        name = chunk_name(self._prefix, files_digest(self._job, chunk), chunk)
        path = self._out / layout.CHUNKS / name
        # The result comes last, so it is never there without its triggers.
        with atomic_path(path) as result, atomic_path(layout.chunk_triggers(path)) as triggers:
            yield ChunkPaths(result, triggers)
        self._stored[chunk] = StoredChunk(name, chunk)
        self._status.add_stored(chunk)
        self._job.archive.keep_for(self._undone())

    def _fail(self, chunk: Segment, error: BaseException) -> None:
        if len(self._chunks) == 1:
            self._status.remove()
            raise error
        self._errors.append(error)
        self._status.add_failure(chunk, error)

    def _failure(self) -> InputError:
        failures = self._status.failures
        named = [str(failure) for failure in failures[:_NAMED_FAILURES]]
        named += [f"see {self._out / layout.PROGRESS}"] * (len(failures) > _NAMED_FAILURES)
        return ChunkError(
            f"{len(failures)} of {len(self._chunks)} chunks failed: {'; '.join(named)}. "
            f"{len(self._stored)} are stored, and the same command searches only the rest"
        )


def remove_chunk(path: Path) -> None:
    """Delete a chunk's files."""
    for own in (path, layout.chunk_triggers(path), layout.later_details(path)):
        own.unlink(missing_ok=True)


def _raise_any_interrupt(error: BaseException) -> None:
    """Ctrl-C within a compiled kernel comes out as the cause of a `SystemError`."""
    while error.__cause__ is not None:
        error = error.__cause__
    if not isinstance(error, Exception):
        raise error from None


def _with_lead_in(run: Sequence[Segment]) -> Segment:
    return Segment(run[0].start - LEAD_IN_S * RATE_HZ, run[-1].end)
