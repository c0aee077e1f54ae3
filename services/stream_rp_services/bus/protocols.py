"""An MQTT client that notices a refused message, which only MQTT 5 can report."""

from typing import Any

import aiomqtt

UNSUPPORTED_PROTOCOL = 0x84
"""The reason that paho gives when a broker speaks no MQTT 5."""


class NotAuthorizedError(aiomqtt.MqttError):
    """The broker has answered a message, and will not pass it on."""


class Client(aiomqtt.Client):
    """aiomqtt takes any answer for an acknowledgement. This one reads the answer's reason."""

    _refusal = ""

    def _on_publish(self, client: Any, userdata: Any, mid: int, reason: Any, rest: Any) -> None:
        if reason.is_failure:
            self._refusal = str(reason)
        super()._on_publish(client, userdata, mid, reason, rest)

    async def publish_checked(self, topic: str, payload: bytes, longest_s: float) -> None:
        """Send a message at QoS 1, and wait for the answer. Only one may be under way."""
        self._refusal = ""
        await self.publish(topic, payload, qos=1, timeout=longest_s)
        if self._refusal:
            raise NotAuthorizedError(self._refusal)
