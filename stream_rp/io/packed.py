"""Dataclasses that hold arrays and triggers, as MessagePack."""

from typing import TYPE_CHECKING, Any, TypeVar

import msgspec
import numpy as np

from stream_rp.search.triggers import TRIGGER

if TYPE_CHECKING:
    import h5py

T = TypeVar("T")
_ARRAY, _TRIGGER, _SHUFFLED = 1, 2, 3
"""The codes of the extension types. A shuffled array has all its values' first bytes, then their
second ones and so on, which compresses better."""
_BLOCK_BYTES = 2**20


def pack(value: object) -> bytes:
    """Return a value as bytes."""
    return msgspec.msgpack.encode(value, enc_hook=_encode)


def unpack(packed: Any, kind: type[T]) -> T:
    """Return what `pack` was given. Its arrays are read-only."""
    return msgspec.msgpack.decode(packed, type=kind, ext_hook=_decode, dec_hook=lambda _, own: own)


def put_packed(parent: "h5py.Group", name: str, value: object) -> "h5py.Dataset":
    """Store a value in HDF5, compressed and with a checksum."""
    content = np.frombuffer(pack(value), np.uint8)
    blocks = (min(len(content), _BLOCK_BYTES),)
    return parent.create_dataset(
        name, data=content, chunks=blocks, compression="gzip", compression_opts=1, fletcher32=True
    )


def _encode(value: object) -> object:
    if isinstance(value, np.ndarray):
        by_value = np.frombuffer(value.tobytes(), np.uint8).reshape(-1, value.itemsize)
        fields = value.dtype.str, value.shape, by_value.T.tobytes()
        return msgspec.msgpack.Ext(_SHUFFLED, msgspec.msgpack.encode(fields))
    if isinstance(value, np.void):
        return msgspec.msgpack.Ext(_TRIGGER, value.tobytes())
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"{type(value)} cannot be packed")


def _decode(code: int, data: memoryview) -> object:
    if code == _TRIGGER:
        return np.frombuffer(bytes(data), TRIGGER)[0]
    dtype, shape, content = msgspec.msgpack.decode(data)
    if code == _SHUFFLED:
        content = np.frombuffer(content, np.uint8).reshape(np.dtype(dtype).itemsize, -1).T.tobytes()
    return np.frombuffer(content, dtype).reshape(shape)
