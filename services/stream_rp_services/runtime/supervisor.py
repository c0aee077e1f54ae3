"""Runs the services as child processes, and starts again whichever dies or hangs.

One death is not followed by a restart: a refusal (exit status 2) during start-up, which says that
the operator must correct an option. A service's start-up is over as soon as it has been ready, has
been restarted, or the daemon has searched some strain. The last matters because a service that
waits for a late detector may not be ready for hours while the others are searched.
"""

import asyncio
import logging
import os
import socket
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import aiohttp

from stream_rp.errors import InputError
from stream_rp_services.runtime.lifetime import LONGEST_CAUSE, SUPERVISED
from stream_rp_services.runtime.listener import SOCKET_VARIABLE, url_of

_log = logging.getLogger(__name__)
_REFUSAL = 2
"""The exit status that follows an `InputError`."""

# These times are choices.
_STEADY_S = 30.0
"""A process that has lived this long is not in a loop of failures."""
_SHORTEST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 8.0
"""A loop of failures then costs little, and ends within the time that `events` waits."""
_STOP_S = 8.0
"""Under the 10 s after which `docker stop` kills the supervisor itself."""
_ANSWER_S = 2.0
_READINESS_POLL_S = 0.2
_HUNG_S = 12
"""Every service wakes each second. One that has not run at all for this long never will."""


class Answer(NamedTuple):
    """What a service says on one of its routes. If it says nothing, `text` is empty."""

    good: bool
    text: str = ""


@dataclass
class Child:
    """One service. Its socket outlives its process, so its address never changes."""

    name: str
    arguments: Sequence[str]
    listener: socket.socket
    speaks_http: bool = True
    process: asyncio.subprocess.Process | None = field(default=None, init=False)
    restarts: int = field(default=0, init=False)
    starting_up: bool = field(default=True, init=False)
    """Whether a refusal would still end the daemon."""

    def __post_init__(self) -> None:
        self._causes = os.pipe()
        os.set_blocking(self._causes[0], False)

    @property
    def running(self) -> bool:
        """Whether the process exists."""
        return self.process is not None and self.process.returncode is None

    async def keep_running(
        self, environment: Mapping[str, str], session: aiohttp.ClientSession
    ) -> None:
        """Start the process again and again, more slowly if it keeps dying at once.

        Raises
        ------
        InputError
            If it refuses its input during start-up.
        """
        pause_s = 0.0
        while True:
            began = time.monotonic()
            status, cause = await self._run_once(environment, session)
            if status == _REFUSAL and self.starting_up:
                raise InputError(cause or f"{self.name} ended with status 2 during start-up")
            self.starting_up = False
            if time.monotonic() - began > _STEADY_S:
                pause_s = _SHORTEST_PAUSE_S
            else:
                pause_s = min(2 * pause_s + _SHORTEST_PAUSE_S, _LONGEST_PAUSE_S)
            ending = f"status {status} ({cause})" if cause else f"status {status}"
            _log.error("%s ended with %s; it starts again in %.1f s", self.name, ending, pause_s)
            self.restarts += 1
            await asyncio.sleep(pause_s)

    async def ask(self, route: str, session: aiohttp.ClientSession) -> Answer:
        """Return the answer on a route. A service without HTTP is good as long as it runs."""
        if not (self.running and self.speaks_http):
            return Answer(good=self.running)
        url = url_of(self.listener) + route
        try:
            async with session.get(url, timeout=aiohttp.ClientTimeout(_ANSWER_S)) as response:
                answer = Answer(good=response.ok, text=await response.text())
        except (aiohttp.ClientError, TimeoutError):
            return Answer(good=False)
        # Noted here, so that whoever has been told "ready" can rely on it, whoever asked.
        if route == "/readyz" and answer.good:
            self.starting_up = False
        return answer

    async def stop(self) -> None:
        """End the process, kindly if it lets us."""
        if self.process is None or not self.running:
            return
        with suppress(ProcessLookupError):  # It may have ended just now.
            self.process.terminate()
        try:
            await asyncio.wait_for(self.process.wait(), _STOP_S)
        except TimeoutError:
            _log.error("%s did not stop within %.0f s, and is killed", self.name, _STOP_S)
            self.process.kill()
            await self.process.wait()

    async def _run_once(
        self, environment: Mapping[str, str], session: aiohttp.ClientSession
    ) -> tuple[int, str]:
        """Start the process, and return its exit status and what it gave as the cause."""
        own = {SUPERVISED: self._causes[1], SOCKET_VARIABLE: self.listener.fileno()}
        self.process = process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "stream_rp_services", *self.arguments),
            stdin=asyncio.subprocess.PIPE,
            env={**os.environ, **environment, **{name: str(fd) for name, fd in own.items()}},
            pass_fds=list(own.values()),
            start_new_session=True,  # Ctrl-C is for the supervisor, which stops them in order.
        )
        _log.info("started %s as process %d", self.name, process.pid)
        watches = [asyncio.create_task(job) for job in (self._greet(session), self._watch(process))]
        try:
            status = await process.wait()
        finally:
            for watch in watches:
                watch.cancel()
        try:
            return status, os.read(self._causes[0], LONGEST_CAUSE).decode(errors="replace")
        except BlockingIOError:  # It has given none.
            return status, ""

    async def _greet(self, session: aiohttp.ClientSession) -> None:
        """Notice when the start-up is over."""
        while self.starting_up and self.speaks_http:
            await self.ask("/readyz", session)
            await asyncio.sleep(_READINESS_POLL_S)

    async def _watch(self, process: asyncio.subprocess.Process) -> None:
        """Kill the process if it has been stopped, or is deadlocked."""
        before = None
        still_s = 0
        while still_s < _HUNG_S:
            await asyncio.sleep(1)
            now = _time_run(process.pid)
            still_s = still_s + 1 if now and now == before else 0
            before = now
        _log.error("%s has not run for %d s, and is killed", self.name, _HUNG_S)
        process.kill()


def _time_run(pid: int) -> tuple[str, ...]:
    """Return something that changes whenever a process runs, or nothing if that is not known."""
    try:
        main_thread_ns = Path(f"/proc/{pid}/schedstat").read_text().split()[0]
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return ()
    user_ticks, system_ticks = fields[11:13]
    return main_thread_ns, user_ticks, system_ticks
