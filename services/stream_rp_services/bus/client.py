"""A connection to the broker that mends itself.

Nothing here promises delivery. What matters is asked for again by whoever misses it.
"""

import asyncio
import errno
import logging
import os
import random
import socket
import time
import uuid
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import aiomqtt
import msgspec
from aiomqtt.exceptions import MqttConnectError

from stream_rp.errors import InputError
from stream_rp_services.bus import wire
from stream_rp_services.bus.address import BrokerAddress
from stream_rp_services.bus.messages import Message, Status
from stream_rp_services.bus.protocols import UNSUPPORTED_PROTOCOL, Client, NotAuthorizedError
from stream_rp_services.bus.rivals import LISTENING_S, Rivals
from stream_rp_services.bus.wire import M, Refused
from stream_rp_services.runtime.lifetime import RateLimiter
from stream_rp_services.runtime.metrics import Metrics

_log = logging.getLogger(__name__)

# These are all choices.
_FIRST_RETRY_S = 0.1
_LONGEST_RETRY_S = 2.0
"""A broker that returns is then found within the time that `events` waits for a detector."""
_KEEPALIVE_S = 30
_ACKNOWLEDGEMENT_S = 2
_COMPLAINT_PERIOD_S = 60
_MOST_INCOMING = 4096
_MOST_OUTGOING_BYTES = 128 * 2**20
"""These two bound the memory when a handler or the broker is slow. What is beyond is dropped."""


class Bus:
    """Hands valid messages to handlers, and sends without making the sender wait."""

    def __init__(
        self,
        address: BrokerAddress,
        name: str,
        metrics: Metrics,
        environment: Mapping[str, str] = os.environ,
    ) -> None:
        self.address = address
        self._metrics = metrics
        self.client_id = f"{name}-{uuid.uuid4().hex[:8]}"
        self.connected_at: float | None = None
        """When the present connection was made, on the monotonic clock."""
        self.connections = 0
        self.rivals = Rivals(name, address.prefix, environment)
        self.protocol = aiomqtt.ProtocolVersion.V311
        """Whoever must know of refused messages sets MQTT 5, which is used if the broker has it."""
        self.refusal = ""
        """Why the broker refused the last message that it had to acknowledge, if it did."""
        self._client: Client | None = None
        self._handlers: dict[str, Callable[[str, bytes], None]] = {}
        self._outgoing: deque[tuple[str, bytes]] = deque()
        self._outgoing_bytes = 0
        self._pending = asyncio.Event()
        self._complaints = RateLimiter(_COMPLAINT_PERIOD_S)

    def subscribe(self, kind: type[M], handler: Callable[[M], None], key: str = "+") -> None:
        """Have `handler` called with each message of a kind. It may raise `Refused`."""
        topic = wire.topic(self.address.prefix, kind, key)
        self._handlers[topic] = partial(self._deliver, kind, handler)

    def watch_for_twins(self, status: Status) -> None:
        """Hear the heartbeats that have the name of this one, unless all of its kind are heard."""
        if wire.topic(self.address.prefix, type(status), "+") not in self._handlers:
            self.subscribe(type(status), lambda _: None, status.key)

    def subscribe_bytes(self, topic: str, handler: Callable[[bytes], None]) -> None:
        """Have `handler` called with each payload on a topic."""
        self._handlers[topic] = lambda _, payload: handler(payload) if self._client else None

    def publish(self, message: Message) -> None:
        """Send a message if that can be done soon. If not, count it."""
        if self._client is None or self._outgoing_bytes > _MOST_OUTGOING_BYTES:
            self._metrics.unsent.inc()
            return
        payload = wire.encode(msgspec.structs.replace(message, search=self.rivals.search))
        topic = wire.topic(self.address.prefix, type(message), message.key)
        self._outgoing.append((topic, payload))
        self._outgoing_bytes += len(payload)
        self._pending.set()

    async def publish_acknowledged(self, topic: str, payload: bytes) -> bool:
        """Send a payload, and tell whether the broker took it."""
        if self._client is None:
            return False
        try:
            await self._client.publish_checked(topic, payload, _ACKNOWLEDGEMENT_S)
        except NotAuthorizedError as error:
            self.refusal = f"{self.address} refuses messages on {topic} ({error})"
            if self._complaints.due(self.refusal):
                _log.error("%s; they wait in the outbox", self.refusal)
            return False
        except aiomqtt.MqttError as error:
            _log.warning("the broker did not take a message on %s (%s)", topic, error)
            return False
        self.refusal = ""
        return True

    async def drain(self) -> None:
        """Wait until what was published has left, or cannot."""
        while self._outgoing and self._client is not None:
            await asyncio.sleep(0.005)

    async def run(self) -> None:
        """Stay connected until cancelled, or until an older search is heard on these topics."""
        asyncio.get_running_loop().set_exception_handler(_on_loop_error)
        retry_s = _FIRST_RETRY_S
        while True:
            began = time.monotonic()
            try:
                await self._converse()
            except* aiomqtt.MqttError as group:
                cause = group.exceptions[0]
                if isinstance(cause, MqttConnectError) and cause.rc == UNSUPPORTED_PROTOCOL:
                    _log.info(
                        "%s speaks MQTT 3.1.1, which cannot report a refused message", self.address
                    )
                    self.protocol = aiomqtt.ProtocolVersion.V311
                elif self._complaints.due(str(cause)):
                    _log.warning("no connection to %s (%s); trying again", self.address, cause)
            finally:
                self._client = None
                self.connected_at = None
                self._metrics.connected.set(0)
            if self.rivals.refusal:
                raise InputError(self.rivals.refusal)
            steady = time.monotonic() - began > _LONGEST_RETRY_S
            retry_s = _FIRST_RETRY_S if steady else min(2 * retry_s, _LONGEST_RETRY_S)
            # At random, so that the services do not all return at the same moment.
            await asyncio.sleep(retry_s * random.uniform(0.5, 1))

    async def _converse(self) -> None:
        """Connect, and then send and receive until the connection fails."""
        address = self.address
        options: list[Any] = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
        client = Client(
            address.host,
            address.port,
            username=address.username,
            password=address.password,
            identifier=self.client_id,
            protocol=self.protocol,
            tls_context=address.tls,
            keepalive=_KEEPALIVE_S,
            max_queued_incoming_messages=_MOST_INCOMING,
            socket_options=options,
        )
        async with client:
            if self._handlers:
                await client.subscribe([(topic, 0) for topic in self._handlers])
            async with asyncio.TaskGroup() as tasks:
                sending = tasks.create_task(self._send(client))
                async for message in client.messages:
                    self._receive(message.topic.value, bytes(message.payload))
                    if self.rivals.refusal:
                        sending.cancel()
                        return

    def _on_connection(self, client: Client) -> None:
        # What the last connection left unsent is stale.
        self._outgoing.clear()
        self._outgoing_bytes = 0
        self._client = client
        self.connected_at = time.monotonic()
        self._metrics.connected.set(1)
        if self.connections:
            self._metrics.reconnects.inc()
        self.connections += 1
        _log.info("connected to %s", self.address)

    async def _send(self, client: Client) -> None:
        if not self.connections:
            await asyncio.sleep(LISTENING_S)
        self._on_connection(client)
        while True:
            await self._pending.wait()
            self._pending.clear()
            while self._outgoing:
                topic, payload = self._outgoing[0]
                await client.publish(topic, payload, timeout=_KEEPALIVE_S)
                # Only now does it leave the queue, which `drain` watches.
                self._outgoing.popleft()
                self._outgoing_bytes -= len(payload)

    def _receive(self, topic: str, payload: bytes) -> None:
        parent, _, _ = topic.rpartition("/")
        handler = self._handlers.get(topic) or self._handlers.get(f"{parent}/+")
        try:
            wire.require_size(payload)
            if handler is None:
                raise Refused("invalid", "nothing is expected there")
            handler(topic, payload)
        except Refused as refusal:
            self._metrics.refused.labels(refusal.reason).inc()
            if self._complaints.due(refusal.reason):
                _log.warning("refused a message on %r: %r", topic[:80], str(refusal))

    def _deliver(
        self, kind: type[M], handler: Callable[[M], None], topic: str, payload: bytes
    ) -> None:
        message = wire.decode(kind, payload)
        if topic != wire.topic(self.address.prefix, kind, message.key):
            raise Refused("invalid", "it belongs to another topic")
        if isinstance(message, Status):
            self.rivals.check(message)
        if self.rivals.is_foreign(message):
            raise Refused("foreign", "it is from another search with the same --topic-prefix")
        if self._client is not None:
            handler(message)


def _on_loop_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Report in one line that aiomqtt went to write to a connection that had just been lost."""
    error = context.get("exception")
    if getattr(error, "errno", None) == errno.EBADF and "add_writer" in context["message"]:
        _log.info("a message was left unsent when the connection ended")
    else:
        loop.default_exception_handler(context)
