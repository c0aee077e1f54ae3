"""`stream-rp run` at work: the children, the front, and the wait for the end."""

import asyncio
import socket
from collections.abc import Mapping, Sequence

import aiohttp

from stream_rp_services.bus.address import BrokerAddress
from stream_rp_services.bus.client import Bus
from stream_rp_services.bus.messages import EventsStatus
from stream_rp_services.runtime import listener
from stream_rp_services.runtime.lifetime import cancel, stop_requested
from stream_rp_services.runtime.metrics import Metrics
from stream_rp_services.runtime.proxy import Proxy
from stream_rp_services.runtime.supervisor import Child


async def launch(
    children: Sequence[Child],
    environment: Mapping[str, str],
    http: socket.socket,
    watched: BrokerAddress | None,
) -> None:
    """Run until told to stop, or until the `watched` broker says that the data have ended."""
    stop = stop_requested()
    async with (
        aiohttp.ClientSession() as session,
        listener.serving(Proxy(children, session).app, http),
    ):
        work = [child.keep_running(environment) for child in children]
        if watched is not None:
            bus = Bus(watched, "run", Metrics("run"))
            bus.subscribe(EventsStatus, lambda status: stop.set() if status.finished else None)
            work.append(bus.run())
        tasks: list[asyncio.Task[object]] = [asyncio.create_task(w) for w in (*work, stop.wait())]
        done, _ = await asyncio.wait(tasks, return_when="FIRST_COMPLETED")
        await cancel(tasks)
        # The broker goes last, so that `events` can send its last candidates.
        for last in (False, True):
            await asyncio.gather(*(c.stop() for c in children if (c.name == "broker") == last))
        for task in done:
            task.result()
