"""Which chunks in a folder a replay can take, so that it does not search their strain again."""

import logging
import re
from bisect import bisect_left, bisect_right
from collections import deque
from pathlib import Path

from stream_rp.core.time import RATE_HZ, Segment, overlap
from stream_rp.errors import InputError
from stream_rp.io import layout
from stream_rp.io.damage import is_damage, set_aside
from stream_rp.replay.chunk_hdf import ChunkHead, read_head, require_whole
from stream_rp.replay.identity import is_short
from stream_rp.replay.job import Job
from stream_rp.replay.ranking import files_digest
from stream_rp.replay.so_far import SoFar
from stream_rp.replay.stored import Index, StoredChunk, chunk_triggers, read_index

_log = logging.getLogger(__name__)
_NAME = re.compile(r"\w{8}(?P<job>\w{16})\w{8}-(?P<gps>-?\d+)-(?P<seconds>\d+)\.hdf")
_AGAIN = "its strain is searched again"


def chunk_name(prefix: str, files: str, chunk: Segment) -> str:
    """Return the name of a chunk's file. The `prefix` is a replay's label and its job's digest."""
    start, end = (sample // RATE_HZ for sample in chunk)
    return f"{prefix}{files[:8]}-{start}-{end - start}.hdf"


def job_of(chunk: Path) -> str | None:
    """Return the digest of the job that has made a chunk's file."""
    name = _NAME.fullmatch(chunk.name)
    return name["job"] if name else None


class Earlier:
    """The whole chunks in `out` that are of the same job and strain, and reach into `needed`."""

    def __init__(self, out: Path, job: Job, needed: Segment) -> None:
        self._out = out
        self._job = job
        self._is_short = is_short(job.archive)
        self.index = earlier_index(out)
        """That of the results in the folder, which may be of another search."""
        self.indexed = {own.name: own for entry in self.index.replays for own in entry.chunks}
        self.chunks: list[StoredChunk] = []
        """In order of time. None overlaps another."""
        self.so_far: list[SoFar] = []
        self._has_lost_triggers = False

        own, others = self._named(needed)
        for segment, path in sorted(own):
            if not (self.chunks and overlap(self.chunks[-1].segment, segment)):
                self._take(segment, path)
        if others:
            _log.warning(
                "%s holds %d chunks of other input, other options or another release, which cannot "
                "be added to this replay's. They are kept for the command that made them",
                out / layout.CHUNKS,
                others,
            )

    def near(self, within: Segment) -> list[Segment]:
        """Return the segments of the chunks that reach into some times."""
        first = bisect_right(self.chunks, within.start, key=lambda own: own.segment.end)
        end = bisect_left(self.chunks, within.end, key=lambda own: own.segment.start)
        return [chunk.segment for chunk in self.chunks[first:end]]

    def _named(self, needed: Segment) -> tuple[list[tuple[Segment, Path]], int]:
        """Return the chunks that have this job's name, and count the unfinished ones of others."""
        digest = self._job.digest()
        own, others = [], 0
        for path in layout.chunk_files(self._out):
            name = _NAME.fullmatch(path.name)
            if name and name["job"] == digest:
                start = int(name["gps"]) * RATE_HZ
                segment = Segment(start, start + int(name["seconds"]) * RATE_HZ)
                if overlap(segment, needed):
                    own.append((segment, path))
            else:
                others += path.name not in self.indexed
        return own, others

    def _take(self, segment: Segment, path: Path) -> None:
        try:
            require_whole(path)
            head = read_head(path)
        except InputError as error:
            _set_aside(path, error, _AGAIN)
            return
        if self._has_the_same_strain(segment, head) and (
            chunk := self._with_triggers(segment, path)
        ):
            self.chunks.append(chunk)
            self.so_far.append(head.so_far)
            later = layout.later_details(path)
            try:
                if later.exists():
                    require_whole(later)
            except InputError as error:
                _set_aside(later, error, "its candidates are searched again")

    def _has_the_same_strain(self, segment: Segment, head: ChunkHead) -> bool:
        """Files that were touched, moved or copied are known again by their samples."""
        job = self._job
        if head.files == files_digest(job, segment) and not self._is_short:
            return True
        try:
            checksum = job.reader(segment).checksum(job.strides(job.filtered(segment)))
        except InputError:
            return False  # The search of that chunk will name the cause.
        return checksum == head.checksum

    def _with_triggers(self, segment: Segment, path: Path) -> StoredChunk | None:
        """Return a chunk if its triggers are whole, in their own file or else in the results."""
        own_file = layout.chunk_triggers(path)
        chunk = StoredChunk(path.name, segment)
        if not own_file.exists():
            # A catalogue has kept only the triggers of the times that it has taken.
            if path.name not in self.indexed or len(self.index.replays) > 1:
                return None
            chunk = self.indexed[path.name]
        try:
            deque(chunk_triggers(self._out, chunk, self.index.triggers_label), maxlen=0)
        except InputError as error:
            if chunk.rows is None:
                _set_aside(own_file, error, _AGAIN)
            elif not self._has_lost_triggers:
                self._has_lost_triggers = True
                _log.warning("%s. The chunks whose triggers are lost are searched again", error)
            return None
        return chunk


def earlier_index(out: Path) -> Index:
    """Return the index of the results that are about to be replaced. It may be empty."""
    try:
        if (out / layout.INDEX).exists():
            return read_index(out)
    except InputError as error:
        _set_aside(out / layout.INDEX, error, "a new one is made")
    return Index([], "")


def _set_aside(path: Path, error: InputError, sequel: str) -> None:
    if not is_damage(error):
        raise error
    set_aside(path, error, sequel)
