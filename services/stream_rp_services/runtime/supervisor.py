"""Runs the services as child processes, and starts again whichever dies.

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
from typing import NamedTuple

import aiohttp

from stream_rp_services.runtime.lifetime import SUPERVISED
from stream_rp_services.runtime.listener import SOCKET_VARIABLE, url_of

_log = logging.getLogger(__name__)
_REFUSAL = 2
"""The exit status that follows an `InputError`."""

# These times are choices.
_STEADY_S = 30.0
"""A process that has lived this long is not in a loop of failures."""
_SHORTEST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 30.0
"""A loop of failures then costs little, and still ends soon after its cause does."""
_STOP_S = 8.0
"""Under the 10 s after which `docker stop` kills the supervisor itself."""
_ANSWER_S = 2.0
_READINESS_POLL_S = 0.2


class ChildRefusedError(Exception):
    """A service has named, during start-up, an input that the user must correct."""


class Answer(NamedTuple):
    """What a service says on one of its routes. If it says nothing, `text` is empty."""

    good: bool
    text: str = ""


@dataclass
class Child:
    """One service. Its socket outlives its process, so its address never changes."""

    name: str
    arguments: Sequence[str]
    listener: socket.socket | None = None
    process: asyncio.subprocess.Process | None = field(default=None, init=False)
    restarts: int = field(default=0, init=False)
    starting_up: bool = field(default=True, init=False)
    """Whether a refusal would still end the daemon."""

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
        ChildRefusedError
            If it refuses its input during start-up.
        """
        pause_s = 0.0
        while True:
            began = time.monotonic()
            status = await self._run_once(environment, session)
            if status == _REFUSAL and self.starting_up:
                raise ChildRefusedError(self.name)
            self.starting_up = False
            if time.monotonic() - began > _STEADY_S:
                pause_s = _SHORTEST_PAUSE_S
            else:
                pause_s = min(2 * pause_s + _SHORTEST_PAUSE_S, _LONGEST_PAUSE_S)
            _log.error(
                "%s ended with status %d; it starts again in %.1f s", self.name, status, pause_s
            )
            self.restarts += 1
            await asyncio.sleep(pause_s)

    async def ask(self, route: str, session: aiohttp.ClientSession) -> Answer:
        """Return the answer on a route. A service without HTTP is good as long as it runs."""
        if not self.running or self.listener is None:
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
    ) -> int:
        """Start the process, and return its exit status."""
        variables = {**os.environ, **environment, SUPERVISED: "1", SOCKET_VARIABLE: ""}
        descriptors = []
        if self.listener is not None:
            descriptors.append(self.listener.fileno())
            variables[SOCKET_VARIABLE] = str(self.listener.fileno())
        command = [sys.executable, "-m", "stream_rp_services", *self.arguments]
        self.process = await asyncio.create_subprocess_exec(
            *command,
            stdin=asyncio.subprocess.PIPE,
            env=variables,
            pass_fds=descriptors,
            start_new_session=True,  # Ctrl-C is for the supervisor, which stops them in order.
        )
        _log.info("started %s as process %d", self.name, self.process.pid)
        while self.starting_up and self.running and self.listener is not None:
            await self.ask("/readyz", session)
            await asyncio.sleep(_READINESS_POLL_S)
        return await self.process.wait()
