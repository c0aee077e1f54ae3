"""How far a replay has come: for the log, for the progress bar, and in progress.json."""

import json
import logging
import time
import traceback
from dataclasses import asdict, dataclass
from pathlib import Path

from stream_rp.core.progress import roughly
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.errors import InputError
from stream_rp.io import layout
from stream_rp.io.atomic import atomic_path
from stream_rp.replay.so_far import SoFar

_log = logging.getLogger(__name__)
SCHEMA = 1
_REWRITTEN_S = 10.0
"""A choice: how often the file is written while a chunk is searched."""


@dataclass(frozen=True)
class Failure:
    """A chunk that could not be searched."""

    gps_start: int
    gps_end: int
    cause: str
    traceback: str
    """It is empty if the cause is in the input."""

    @classmethod
    def of(cls, chunk: Segment, error: BaseException) -> "Failure":
        """Describe an exception."""
        times = chunk.start // RATE_HZ, chunk.end // RATE_HZ
        if isinstance(error, InputError):
            return cls(*times, str(error), "")
        cause = f"{type(error).__name__}: {error}"
        return cls(*times, cause, "".join(traceback.format_exception(error)))

    def __str__(self) -> str:
        return f"GPS {self.gps_start} to {self.gps_end} ({self.cause})"


class Status:
    """Counts the chunks, whose seconds of strain are `lengths_s`, as they are stored or fail."""

    def __init__(self, out: Path, lengths_s: dict[Segment, float]) -> None:
        self._path = out / layout.PROGRESS
        self._lengths_s = lengths_s
        self._whole_s = sum(lengths_s.values())
        self._began = self._written = time.monotonic()
        self._stored = 0
        self._done_s = 0.0
        self._lost_s = 0.0
        self._into_chunk_s = 0.0
        self.earlier_s = 0.0
        """What was stored before this process began."""
        self.so_far = SoFar()
        self.failures: list[Failure] = []

    def add_earlier(self, chunk: Segment, so_far: SoFar) -> None:
        """Note a chunk that was stored before."""
        self._stored += 1
        self.earlier_s += self._lengths_s[chunk]
        self.so_far.extend(so_far)

    def add_seconds(self, seconds: float) -> None:
        """Note strain of a chunk that has yet to end."""
        self._into_chunk_s += seconds
        if time.monotonic() > self._written + _REWRITTEN_S:
            self.write()

    def add_stored(self, chunk: Segment) -> None:
        """Note a chunk that has just been stored, whose candidates are among those `so_far`."""
        self._stored += 1
        self._done_s += self._lengths_s[chunk]
        self._into_chunk_s = 0.0
        if len(self._lengths_s) > 1:
            count = f"{self._stored} of {len(self._lengths_s)} chunks are stored"
            _log.info("%s (%.0f%%), %s", count, 100 * self._share_done(), self.news())
            self.write()

    def add_failure(self, chunk: Segment, error: BaseException) -> None:
        """Note a chunk that has failed."""
        self.failures.append(Failure.of(chunk, error))
        self._lost_s += self._lengths_s[chunk]
        self._into_chunk_s = 0.0
        _log.warning("a chunk has failed, and the others go on: %s", self.failures[-1])
        self.write()

    def news(self) -> str:
        """Return the time left and the candidates so far, in words."""
        left_s = self._left_s()
        return f"about {roughly(left_s)} left, {self.so_far}" if left_s else str(self.so_far)

    def write(self) -> None:
        """Write progress.json."""
        self._written = time.monotonic()
        left_s = self._left_s()
        content = {
            "schema": SCHEMA,
            "written_unix": round(time.time()),
            "share_done": round(self._share_done(), 4),
            "seconds_left": left_s and round(left_s),
            "chunks": len(self._lengths_s),
            "stored_chunks": self._stored,
            "failed_chunks": list(map(asdict, self.failures)),
            **asdict(self.so_far),
        }
        with atomic_path(self._path) as path:
            path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")

    def remove(self) -> None:
        """Delete the file, since all chunks are stored."""
        self._path.unlink(missing_ok=True)

    def _share_done(self) -> float:
        return min((self.earlier_s + self._done_s + self._into_chunk_s) / self._whole_s, 1.0)

    def _left_s(self) -> float | None:
        if not (done_s := self._done_s + self._into_chunk_s):
            return None
        to_do_s = max(self._whole_s - self.earlier_s - self._lost_s - done_s, 0.0)
        return (time.monotonic() - self._began) * to_do_s / done_s
