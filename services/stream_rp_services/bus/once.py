"""One message from a command, which does not stay connected."""

import asyncio
import time

import aiomqtt

from stream_rp.errors import InputError
from stream_rp_services.bus.address import BrokerAddress
from stream_rp_services.bus.client import Bus
from stream_rp_services.runtime.metrics import Metrics

_PATIENCE_S = 5.0


async def publish_once(address: BrokerAddress, topic: str, payload: bytes) -> None:
    """Return when the broker has acknowledged a payload."""
    bus = Bus(address, "command", Metrics("command"))
    bus.protocol = aiomqtt.ProtocolVersion.V5
    connection = asyncio.create_task(bus.run())
    deadline = time.monotonic() + _PATIENCE_S
    try:
        while not await bus.publish_acknowledged(topic, payload):
            if bus.refusal or time.monotonic() > deadline:
                cause = bus.refusal or f"{address} has not answered"
                raise InputError(f"nothing was sent: {cause}. Check --broker, and try again")
            await asyncio.sleep(0.05)
    finally:
        connection.cancel()
