"""The daemon's posteriors. Another process samples them one by one, and yields to the search."""

import asyncio
import logging
import os
from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path

from stream_rp.core.parallel import process_pool
from stream_rp.inference import posterior
from stream_rp.inference.sky_map import SkyMap
from stream_rp.io.layout import candidate_dir
from stream_rp.results.inference import infer_folder
from stream_rp.significance.record import Record
from stream_rp_services.runtime.lifetime import until_set

_log = logging.getLogger(__name__)
_NICENESS = 5
_MOST_WAITING = 16
"""A choice. Beyond it the oldest is given up, so that events.jsonl never lags far behind."""

Sampled = tuple[Record, SkyMap]


class Posteriors:
    """Samples the candidates in the folder `out`. `done` gets each id, and its result if any."""

    def __init__(self, out: Path, done: Callable[[str, Sampled | None], None]) -> None:
        self._out = out
        self._done = done
        self.waiting: list[str] = []
        """The first is being sampled."""
        self._queued = asyncio.Event()
        self._pool: Executor | None = None

    def add(self, candidate_id: str) -> None:
        """Queue a candidate whose excerpt is written."""
        if candidate_id not in self.waiting:
            self.waiting.append(candidate_id)
            self._queued.set()
        if len(self.waiting) > _MOST_WAITING:
            self._give_up(self.waiting[1], "too many are waiting")

    def expect(self) -> None:
        """Start the process, which takes a few seconds, since a candidate will need it."""
        if self._pool is not None and not self.waiting:
            self._pool.submit(_yield_to_search)

    async def run(self) -> None:
        """Sample each queued candidate. After a failure, the next gets a new process."""
        while True:
            with process_pool(1) as self._pool:
                await self._until_failure(self._pool)

    def give_up(self) -> None:
        """End all that wait, since the search stops."""
        for candidate_id in self.waiting.copy():
            self._give_up(candidate_id, "the search stops")

    async def _until_failure(self, pool: Executor) -> None:
        while True:
            await until_set(self._queued, 1)
            while self.waiting:
                candidate_id = self.waiting[0]
                try:
                    folder = candidate_dir(self._out, candidate_id)
                    sampled = await asyncio.wrap_future(
                        pool.submit(_sample, folder, posterior.SAMPLES)
                    )
                except Exception as error:  # No fault of one posterior may end the search.
                    self._give_up(candidate_id, f"{type(error).__name__}: {error}")
                    return
                if candidate_id in self.waiting:
                    self.waiting.remove(candidate_id)
                    self._done(candidate_id, sampled)

    def _give_up(self, candidate_id: str, cause: str) -> None:
        if candidate_id in self.waiting:
            self.waiting.remove(candidate_id)
            _log.warning(
                "%s keeps its rough source (%s); `stream-rp infer` samples it", candidate_id, cause
            )
            self._done(candidate_id, None)


def _yield_to_search() -> None:
    os.nice(max(_NICENESS - os.nice(0), 0))


def _sample(folder: Path, samples: int) -> Sampled:
    _yield_to_search()
    inferred = infer_folder(folder, samples=samples)
    return inferred.record, inferred.posterior.sky_map
