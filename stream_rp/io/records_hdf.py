"""Dataclasses of arrays in HDF5.

Each field of all records lies in one plain dataset, so that a reader maps it and copies nothing.
"""

import zlib
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.errors import InputError

_WRITTEN_AT_ONCE = 2**22
"""About so many bytes. Each call of h5py takes as long as writing a tenth of that."""


def create_file(path: Path) -> h5py.File:
    """Open a new file whose datasets begin at cache lines."""
    return h5py.File(path, "w", libver="v110", alignment_interval=64)


def map_file(file: Path | BinaryIO) -> Array:
    """Return a file's bytes, which are read only when they are used."""
    return np.asarray(np.memmap(file, mode="c"))


def put_records(parent: h5py.Group, items: Sequence[Any], *left_out: str) -> None:
    """Store dataclasses of one kind, field by field."""
    for field in (own for own in fields(items[0]) if own.name not in left_out):
        values = [getattr(item, field.name) for item in items]
        if is_dataclass(values[0]):
            put_records(parent.create_group(field.name), values)
        elif isinstance(values[0], np.ndarray):
            _put_arrays(parent, field.name, values)
        else:
            parent.create_dataset(field.name, data=values, fletcher32=True)


def _put_arrays(parent: h5py.Group, name: str, arrays: Sequence[Array]) -> None:
    """Store arrays end to end. HDF5's own checksum needs chunks, and those cannot be mapped."""
    parent.create_dataset(f"{name}_shapes", data=[array.shape for array in arrays], fletcher32=True)
    joined = parent.create_dataset(name, sum(array.size for array in arrays), arrays[0].dtype)
    written = 0
    checksum = 0
    together = max(len(arrays) * _WRITTEN_AT_ONCE // max(joined.nbytes, 1), 1)
    for first in range(0, len(arrays), together):
        flat = np.concatenate(arrays[first : first + together], axis=None, dtype=joined.dtype)
        joined[written : written + len(flat)] = flat
        written += len(flat)
        checksum = zlib.crc32(flat.data, checksum)
    joined.attrs["crc32"] = checksum


def get_records(parent: h5py.Group, kind: Any, content: Array, **given: list[Any]) -> list[Any]:
    """Return what `put_records` stored. The arrays are views of the file's `content`."""
    columns = []
    for field in fields(kind):
        if field.name in given:
            columns.append(given[field.name])
        elif is_dataclass(field.type):
            columns.append(get_records(parent[field.name], field.type, content))
        elif f"{field.name}_shapes" in parent:
            columns.append(get_arrays(parent, field.name, content))
        else:
            columns.append(parent[field.name][()].tolist())
    return [kind(*values) for values in zip(*columns, strict=True)]


def get_arrays(parent: h5py.Group, name: str, content: Array) -> list[Array]:
    """Return one field of all records, which holds arrays."""
    dataset = parent[name]
    if dataset.chunks:
        raise InputError(
            f"{dataset.name} was repacked, and cannot be mapped; use the original file"
        )
    stored = content[dataset.id.get_offset() :][: dataset.nbytes]
    if zlib.crc32(stored.data) != dataset.attrs["crc32"]:
        raise InputError(f"the file is damaged: the checksum of {dataset.name} is wrong")
    shapes = parent[f"{name}_shapes"][()]
    ends = np.cumsum(shapes.prod(axis=1))
    parts = np.split(stored.view(dataset.dtype), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
