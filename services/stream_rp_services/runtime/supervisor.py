"""Runs the services as child processes, and starts again whichever dies."""

import asyncio
import logging
import os
import socket
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from stream_rp_services.runtime.lifetime import SUPERVISED
from stream_rp_services.runtime.listener import SOCKET_VARIABLE

_log = logging.getLogger(__name__)
_STEADY_S, _LONGEST_PAUSE_S = 30.0, 30.0
_STOP_S = 8.0
_BAD_INPUT = 2


class ChildRefusedError(Exception):
    """A service has named an input that the user must correct."""


@dataclass
class Child:
    """One service. Its socket outlives its process, so its address never changes."""

    name: str
    arguments: Sequence[str]
    listener: socket.socket | None = None
    process: asyncio.subprocess.Process | None = field(default=None, init=False)
    restarts: int = field(default=0, init=False)

    @property
    def running(self) -> bool:
        """Whether the process exists."""
        return self.process is not None and self.process.returncode is None

    async def keep_running(self, environment: Mapping[str, str]) -> None:
        """Start the process again and again, more slowly if it keeps dying at once."""
        descriptors = [self.listener.fileno()] if self.listener else []
        variables = {**os.environ, **environment, SUPERVISED: "1"}
        variables[SOCKET_VARIABLE] = "".join(map(str, descriptors))
        pause_s = 0.0
        while True:
            began = time.monotonic()
            self.process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-m", "stream_rp_services", *self.arguments),
                stdin=asyncio.subprocess.PIPE,
                env=variables,
                pass_fds=descriptors,
                start_new_session=True,  # Ctrl-C is for the supervisor, which stops them in order.
            )
            _log.info("started %s as process %d", self.name, self.process.pid)
            status = await self.process.wait()
            if status == _BAD_INPUT and self.restarts == 0:
                raise ChildRefusedError(self.name)
            steady = time.monotonic() - began > _STEADY_S
            pause_s = 0.1 if steady else min(2 * pause_s + 0.1, _LONGEST_PAUSE_S)
            _log.error(
                "%s ended with status %d; it starts again in %.1f s", self.name, status, pause_s
            )
            self.restarts += 1
            await asyncio.sleep(pause_s)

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
