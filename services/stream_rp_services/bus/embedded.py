"""The broker that `stream-rp run` starts when none is named. It serves this machine alone."""

import asyncio
import logging

from amqtt.broker import Broker

from stream_rp_services.runtime.lifetime import stop_requested

_log = logging.getLogger(__name__)
_SHUTDOWN_S = 2
"""A choice. The broker keeps nothing, so a shutdown that drags is not waited for."""


async def serve(port: int) -> None:
    """Run until told to stop."""
    # Its warnings are about clients that come and go, which the clients report themselves.
    logging.getLogger("amqtt").setLevel(logging.ERROR)
    logging.getLogger("transitions").setLevel(logging.ERROR)
    anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    listener = {"type": "tcp", "bind": f"127.0.0.1:{port}"}
    stop = stop_requested()
    broker = Broker({"listeners": {"default": listener}, "plugins": anonymous})
    await broker.start()
    _log.info("serving mqtt://127.0.0.1:%d", port)
    await stop.wait()
    await asyncio.wait([asyncio.create_task(broker.shutdown())], timeout=_SHUTDOWN_S)
