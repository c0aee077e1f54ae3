"""Messages as bytes: ``SRP``, a version, a checksum, and MessagePack."""

import struct
import zlib
from typing import TypeVar

import msgspec

from stream_rp_services.bus.messages import Message

M = TypeVar("M", bound=Message)

VERSION = 1
LARGEST_BYTES = 8 * 2**20
_MAGIC = b"SRP"
_HEADER = struct.Struct("<3sBI")


class Refused(ValueError):
    """A message cannot be used. `reason` is one word, by which such messages are counted."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def topic(prefix: str, kind: type[Message], key: str) -> str:
    """Return a topic, or with the key ``+`` the filter for all of a kind."""
    return f"{prefix}/{kind.kind}/{key}"


def encode(message: Message) -> bytes:
    """Return a message's payload."""
    body = msgspec.msgpack.encode(message)
    return _HEADER.pack(_MAGIC, VERSION, zlib.crc32(body)) + body


def require_size(payload: bytes) -> None:
    """Refuse a payload that is past the limit."""
    if len(payload) > LARGEST_BYTES:
        raise Refused("size", f"it has {len(payload)} bytes, and the most is {LARGEST_BYTES}")


def decode(kind: type[M], payload: bytes) -> M:
    """Return the message in a payload, or raise `Refused`."""
    require_size(payload)
    if len(payload) < _HEADER.size or not payload.startswith(_MAGIC):
        raise Refused("malformed", "it is not a stream-rp message")
    _, version, checksum = _HEADER.unpack_from(payload)
    if version != VERSION:
        raise Refused("version", f"it has wire format version {version}, not {VERSION}")
    body = memoryview(payload)[_HEADER.size :]
    if zlib.crc32(body) != checksum:
        raise Refused("malformed", "its checksum is wrong")
    try:
        return msgspec.msgpack.decode(body, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Refused("invalid", str(error)[:200]) from error
